"""Norms of a stable linear system other than H∞, in either time domain."""

from __future__ import annotations

import math
from itertools import accumulate

import numpy as np

from iqcore._linear.arrays import Array
from iqcore._linear.scaling import eigenvalue_scales, rescaled
from iqcore._linear.statespace import StateSpace
from iqcore._linear.time_domain import TimeDomain, zero_order_hold

_LIFETIMES = 16
"""After so many time constants, a mode no longer counts."""
_MOST_STEPS = 1 << 15
_STRETCH = 64
"""So many steps are taken at once."""


def output_covariance(system: StateSpace, time: TimeDomain) -> Array | None:
    """Of the output under unit white noise; None if it is infinite."""
    if time.step is None and system.D.any():
        return None
    G = rescaled(system, eigenvalue_scales(system.A))
    return G.C @ time.lyapunov(G.A.T, G.B @ G.B.T) @ G.C.T + G.D @ G.D.T


def h2_norm(system: StateSpace, time: TimeDomain) -> float:
    covariance = output_covariance(system, time)
    return math.inf if covariance is None else math.sqrt(max(np.trace(covariance), 0))


def energy_to_peak_norm(system: StateSpace, time: TimeDomain) -> float:
    covariance = output_covariance(system, time)
    return math.inf if covariance is None else math.sqrt(np.linalg.norm(covariance, 2))


def peak_to_peak_gain(system: StateSpace, time: TimeDomain) -> float:
    return worst_peak(system, time)[0]


def worst_peak(system: StateSpace, time: TimeDomain) -> tuple[float, Array]:
    """What a piecewise constant input attains, and the output's direction, by power iteration."""
    pulses, best = pulse_responses(system, time), (0.0, np.ones(system.shape[0]))
    wide = pulses.swapaxes(0, 1).reshape(system.shape[0], -1)
    for direction in np.linalg.svd(wide, full_matrices=False)[0].T[:4]:
        for _ in range(20 if len(wide) > 1 else 1):
            pushes = direction @ pulses
            inputs = pushes / np.linalg.norm(pushes, axis=1, keepdims=True).clip(1e-300)
            output = np.einsum("kij,kj->i", pulses, inputs)
            size = float(np.linalg.norm(output))
            direction = output / (size or 1.0)
            best = (size, direction) if size > best[0] else best
    return best


def pulse_responses(system: StateSpace, time: TimeDomain) -> Array:
    """The feedthrough, and the integral of the impulse response over each step of a grid.

    In continuous time the steps double in length as the fast modes die out.
    """
    G = rescaled(system, eigenvalue_scales(system.A))
    poles, n = time.exponents(G.poles()), G.order
    lives = _LIFETIMES / np.abs(poles.real).clip(1e-300)
    step = time.step or 0.02 / np.abs(poles).max(initial=1e-300)
    A, B = G.A, G.B
    if time.step is None and n:
        held = zero_order_hold(np.hstack([A, B]), step)
        A, B = held[:n, :n], held[:n, n:]
    pulses, C, now, end = [G.D[None]], G.C, 0.0, lives.max(initial=0.0) + n * step
    leap, moved = np.linalg.matrix_power(A, _STRETCH), _powers_on(A, B)
    while now < end and len(pulses) <= _MOST_STEPS // _STRETCH:
        pulses.append(C @ moved)
        C, now = C @ leap, now + _STRETCH * step
        fastest = np.abs(poles[lives > now]).max(initial=0.0)
        if time.step is None and fastest * step < 0.01:
            A, B, leap, step = A @ A, B + A @ B, leap @ leap, 2 * step
            moved = _powers_on(A, B)
    return np.concatenate(pulses)


def _powers_on(A: Array, B: Array) -> Array:
    """B, AB, A²B and so on, for one stretch."""
    return np.array(list(accumulate(range(_STRETCH - 1), lambda X, _: A @ X, initial=B)))
