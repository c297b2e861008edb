"""Filter banks, and a rational stand-in for a delay."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from iqcore._errors import InputError
from iqcore._linear.statespace import StateSpace


def low_pass_bank(rates: Iterable[float]) -> StateSpace:
    """The column of filters a/(s + a), one for each rate a > 0.

    Each has a positive impulse response with integral one.
    """
    a = np.array(list(rates), dtype=float)
    if not (a > 0).all():
        raise InputError(f"rates: must be positive, found {a.tolist()}")
    return StateSpace(np.diag(-a), a[:, None], np.eye(len(a)), np.zeros((len(a), 1)))


def low_pass_chain(rates: Iterable[float]) -> StateSpace:
    """The outputs along a cascade of the filters a/(s + a), with the fastest first.

    Each has a positive impulse response with integral one. Their averages include each a/(s + a)
    alone, and a repeated rate gives a response near a delay's.
    """
    bank = low_pass_bank(sorted(rates, reverse=True))
    A = bank.A + bank.B * np.eye(bank.order, k=-1)
    return StateSpace(A, bank.B * np.eye(bank.order, 1), bank.C, bank.D)


def filter_basis(poles: Iterable[complex]) -> StateSpace:
    """A column [1, b₁(s), b₂(s), ...] that spans the proper functions with these poles.

    A complex pole brings its conjugate, and so two entries. The entries come from a cascade of
    all-pass sections, which keeps them orthogonal even when poles repeat, and each has a peak
    gain near one. Outputs after the first are the states.
    """
    chain = StateSpace.static(1.0)
    for pole in map(complex, poles):
        decay, size = -pole.real, abs(pole)
        if not decay > 0:
            raise InputError(f"poles: must have negative real parts, found {pole}")
        if pole.imag == 0:
            section = StateSpace(-decay, decay, -2.0, 1.0)
        else:
            A = [[-2 * decay, -size], [size, 0]]
            section = StateSpace(A, [[2 * decay], [0]], [[-2.0, 0]], 1.0)
        chain = section @ chain
    n = chain.order
    return StateSpace(chain.A, chain.B, np.eye(n + 1, n, -1), np.eye(n + 1, 1))


def pade(delay: float, order: int) -> StateSpace:
    """The all-pass Padé approximation of exp(-s delay), in ladder form for good conditioning."""
    if delay == 0:
        return StateSpace.static(1.0)
    # tanh(x) has the continued fraction 1/(1/x + 1/(3/x + ...)); exp(-2x) = (1 - tanh)/(1 + tanh).
    odd = 2.0 * np.arange(order) + 1
    coupling = 1 / np.sqrt(odd[:-1] * odd[1:])
    first = np.eye(order, 1)
    inverse = np.linalg.inv(np.diag(coupling, 1) - np.diag(coupling, -1) - first @ first.T)
    rate = 2 / delay
    B, C = rate * inverse @ first, 2 * first.T @ inverse
    return StateSpace(rate * inverse, B, C, 1 + 2 * first.T @ inverse @ first)
