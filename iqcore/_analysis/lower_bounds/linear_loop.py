"""A loop with one frozen member in each block: its response, its poles and its measure."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from iqcore._iqc.frequency_response import FrequencyResponse
from iqcore._linear.arrays import Array, largest
from iqcore._linear.statespace import StateSpace, close_first, side_by_side
from iqcore._model.linear_witness import Choices, Members, members_of, rational
from iqcore._model.loop import Loop, Port
from iqcore._model.operators import PureDelay
from iqcore._model.sampled import owner_of


def uncertain_ports(loop: Loop) -> list[Port]:
    return [port for port in loop.ports if isinstance(port.key, int)]


def members_at(loop: Loop, choices: Choices) -> Members | None:
    return members_of([port.block for port in uncertain_ports(loop)], choices, loop.time)


def _at_ports(loop: Loop, members: Sequence[Any]) -> list[tuple[Port, Any]]:
    """A sampled loop may have a block at two ports. The dead zones come after all of them."""
    owners = ((port, owner_of(port.key)) for port in loop.ports)
    return [(port, members[owner]) for port, owner in owners if isinstance(owner, int)]


def deviation(loop: Loop, members: Members, s: Array) -> Array:
    """Δ - Δ₀ for the signals exp(st), with nothing saturated."""
    total = np.tile(-loop.centre().astype(complex), (len(s), 1, 1))
    for port, member in _at_ports(loop, members):
        if isinstance(member, PureDelay):
            value = np.exp(-member.delay * s)[:, None, None] * np.eye(port.block.shape[0])
        else:
            value = member.D
            if member.order:
                resolvent = (
                    loop.time.point(-1j * s)[:, None, None] * np.eye(member.order) - member.A
                )
                value = value + member.C @ np.linalg.solve(resolvent, member.B[None])
        total[:, port.p, port.q] += value
    return total


def closed_response(
    response: FrequencyResponse, members: Members, omegas: Array, samples: Array | None = None
) -> Array:
    """The transfer matrix from d to e at each frequency, and zero at a pole."""
    loop, G = response.loop, response(omegas) if samples is None else samples
    q, p = slice(loop.e.start), slice(loop.d.start)
    far = 1e9 * (largest(response.poles) or 1.0)
    delta = deviation(loop, members, 1j * loop.time.frequency(np.minimum(omegas, far)))
    gap = np.eye(loop.d.start) - delta @ G[:, q, p]
    regular = (np.linalg.slogdet(gap).sign != 0)[:, None, None]
    fed = np.linalg.solve(np.where(regular, gap, np.eye(loop.d.start)), delta @ G[:, q, loop.d])
    return regular * (G[:, loop.e, loop.d] + G[:, loop.e, p] @ fed)


def frozen_system(loop: Loop, members: Members) -> StateSpace:
    """The unsaturated loop from d to e with these members, in the loop's own time domain.

    In continuous time, a Padé approximant stands for a delay.
    """
    systems = rational(members, [port.block for port in uncertain_ports(loop)], time=loop.time)
    systems = [system for _, system in _at_ports(loop, systems)]
    dead_zone = [np.zeros(port.block.shape) for port in loop.ports[len(systems) :]]
    return close_first(loop.system, side_by_side(np.zeros((0, 0)), *systems, *dead_zone))


def frozen_poles(loop: Loop, members: Members) -> Array:
    """The exponents of the modes."""
    try:
        return loop.time.exponents(frozen_system(loop, members).poles())
    except np.linalg.LinAlgError:
        return np.zeros(0, complex)


def slowest_pole(loop: Loop, members: Members) -> complex | None:
    pole = max(frozen_poles(loop, members).tolist(), key=lambda pole: pole.real, default=None)
    approximate = not loop.time.step and any(isinstance(m, PureDelay) for m in members)
    return _true_pole(loop, members, pole) if pole and approximate else pole


def _true_pole(loop: Loop, members: Members, guess: complex) -> complex | None:
    """The root of the characteristic equation with true delays, by the secant method."""
    system, p, q = loop.system, slice(loop.d.start), slice(loop.e.start)

    def nearest(s: complex) -> complex:
        delta = deviation(loop, members, np.array([s]))[0] + loop.centre()
        fed = np.linalg.solve(np.eye(len(delta)) - delta @ system.D[q, p], delta @ system.C[q])
        gaps = np.linalg.eigvals(system.A + system.B[:, p] @ fed) - s
        return complex(gaps[np.argmin(np.abs(gaps))])

    before, now = guess * (1 + 1e-6), guess
    for _ in range(20):
        if now.real < guess.real - abs(guess) or (miss := nearest(now)) == nearest(before):
            break
        if abs(miss) <= 1e-11 * abs(now):
            return now
        before, now = now, now - miss * (now - before) / (miss - nearest(before))
    return None


def frozen_value(loop: Loop, members: Members) -> float:
    """The value of the loop's measure. A decay rate says nothing of a member's own states."""
    if not loop.measure.has_gain and any(getattr(member, "order", 0) for member in members):
        return -np.inf
    try:
        system = frozen_system(loop, members)
    except np.linalg.LinAlgError:
        return -np.inf
    if loop.measure.has_gain and not loop.time.is_stable(system.A):
        return np.inf
    return loop.measure.value(system, loop.time)
