"""Drive an unstable plant to where no input within the limits can bring it back.

For a mode λ with left eigenvector v, z = v x obeys dz/dt = λ z + v Bu sat(u) + v Bd d. Once
Re λ |z| exceeds all that the actuators and the rest of d can take off, |z| grows for ever.
In discrete time, |λ| - 1 takes the place of Re λ.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import final

import attrs
import numpy as np
from scipy import linalg

from iqcore._analysis.lower_bounds.disproof import growing_mode
from iqcore._analysis.lower_bounds.frozen import open_loop
from iqcore._analysis.lower_bounds.marginal import pole_text
from iqcore._falsify.bursts import Peak, worst_bursts
from iqcore._falsify.experiments import TOLERANCES, drawn_members, frozen_at, rerun, time_scale
from iqcore._falsify.lpv import lpv_model, nyquist, unsaturated
from iqcore._linear.arrays import Array, largest
from iqcore._linear.statespace import StateSpace, close_first, side_by_side
from iqcore._model.linear_witness import rational
from iqcore._model.operators import Operator
from iqcore._model.problem import Problem
from iqcore._search.budget import Budget
from iqcore._simulation.witness import Member, Witness


@final
@attrs.frozen(eq=False)
class Mode:
    """An unstable mode of the plant under constant `members`: z = `row` x, and v Bd.

    Beyond |z| = `edge`, which bounds the controllable region, there is no way back. `pole`
    is the exponent, and `beyond` says all this in words.
    """

    members: tuple[Operator, ...]
    pole: complex
    row: Array
    from_d: Array
    edge: float
    beyond: str


def escape_by_disturbance(problem: Problem, budget: Budget) -> Witness | None:
    """A disturbance within the objective's norm that sends the state from rest over the edge."""
    norm, measure = problem.objective.disturbance_norm, problem._measure
    if norm is None:
        return None
    highest = nyquist(problem._time)
    size = "peak" if measure.disturbance == "peak" else "norm"
    for mode in _unstable_modes(problem, budget):
        if not mode.from_d.any():
            continue
        frequency, direction = min(abs(mode.pole), highest), mode.from_d.conj()
        peak = Peak(frequency, direction, frequency / (2 * np.pi * mode.pole.real))
        peaks = [peak, attrs.evolve(peak, frequency=min(4 * frequency, highest))]
        lpv = lpv_model(problem, mode.members)
        lpv = attrs.evolve(lpv, system=_watching(lpv.system, lpv.actuators, mode))
        for burst in worst_bursts(lpv, [(peak, norm) for peak in peaks], budget):
            # Going over the edge makes z far larger than this.
            lasts = 1 / mode.pole.real / (problem.plant.sample_time or 1.0)
            if burst.gain * norm < mode.edge * (1 if measure.is_peak else np.sqrt(lasts)) / 10:
                continue
            witness = burst.witness()
            if _goes_over(problem, witness, mode, budget):
                return attrs.evolve(
                    witness,
                    description=f"a disturbance of {size} {norm:.4g} drives {mode.beyond}",
                    duration=witness.duration + 40 / mode.pole.real,
                )
    return None


def escape_from_region(problem: Problem, scale: float, budget: Budget) -> Witness | None:
    """A start at a scaled vertex from which the state goes over the edge, or diverges."""
    vertices, rng = problem.objective.region_vertices, budget.rng()
    if vertices is None:
        return None
    starts = scale * np.vstack([vertices, -vertices])

    def start(members: Sequence[Member], state: Array, duration: float, end: str) -> Witness:
        description = f"a start at {scale:.6g} times a vertex {end}"
        return Witness(
            description=description, members=tuple(members), initial_state=state, duration=duration
        )

    for mode in _unstable_modes(problem, budget):
        for state in starts[np.argsort(-np.abs(starts @ mode.row))[: budget.count(8, least=2)]]:
            witness = start(mode.members, state, 40 / mode.pole.real, f"takes {mode.beyond}")
            if _goes_over(problem, witness, mode, budget):
                return witness
    for _ in range(budget.count(8) if problem.uncertainty else 0):
        lasts = time_scale(unsaturated(problem), rng)
        members = drawn_members(problem, rng, lasts)
        witness = start(members, rng.choice(starts), 100 * lasts, "diverges")
        if all(rerun(problem, witness, tolerance, budget).diverged for tolerance in TOLERANCES):
            return witness
    return None


def _goes_over(problem: Problem, witness: Witness, mode: Mode, budget: Budget) -> bool:
    """Whether runs at both tolerances end well beyond the edge."""
    ends = (rerun(problem, witness, tolerance, budget).x[-1:] for tolerance in TOLERANCES)
    return all(len(end) and abs(end[0] @ mode.row) > 2 * mode.edge for end in ends)


def _watching(G: StateSpace, actuators: int, mode: Mode) -> StateSpace:
    """The system from (w, d) to (u, z)."""
    z = np.pad([mode.row.real, mode.row.imag], ((0, 0), (0, G.order - len(mode.row))))
    D = np.pad(G.D[:actuators], ((0, 2), (0, 0)))
    return StateSpace(G.A, G.B, np.vstack([G.C[:actuators], z]), D)


def _unstable_modes(problem: Problem, budget: Budget) -> Iterator[Mode]:
    """Those of the most unstable constant gains found, the fastest first."""
    plant, limits = problem.plant, problem.saturation
    if limits is None or problem.controller is None:
        return
    alone = attrs.evolve(problem, controller=None)
    found = growing_mode(
        alone, open_loop(problem), seed=budget.seed, effort=budget.count(60, least=12)
    )
    if found is None or (fallbacks := frozen_at(problem, 0.0)) is None:
        return
    members = tuple(map(_without_memory, found.members, fallbacks))
    gains = rational(members, problem.uncertainty)
    if any(gain.order for gain in gains):
        return
    D = np.hstack([plant.Dqp, plant.Dqu, plant.Dqd])
    G = StateSpace(plant.A, np.hstack([plant.Bp, plant.Bu, plant.Bd]), plant.Cq, D)
    G = close_first(G, side_by_side(*gains))
    values, left = linalg.eig(G.A, left=True, right=False)
    poles, step = problem._time.exponents(values), plant.sample_time
    rates = np.abs(values) - 1 if step else poles.real
    clear = (rates > 1e-4 * largest(values - bool(step))) & (poles.imag >= 0)
    for i in [i for i in np.argsort(-poles.real) if clear[i]][: budget.count(3)]:
        row, rate = left[:, i].conj(), rates[i]
        from_u, from_d = np.split(row @ G.B, [plant.size("u")])
        held = np.abs(from_u) @ np.maximum(limits.upper, -limits.lower) / rate
        pushed = np.linalg.norm(from_d) * (problem.objective.disturbance_norm or 0)
        edge = float(held + pushed / np.sqrt(2 * rate))
        where = pole_text(poles[i], problem._time)
        beyond = f"the plant's unstable mode at {where} to where the actuators cannot bring it back"
        yield Mode(members, complex(poles[i]), row, from_d, edge, beyond)


def _without_memory(member: Operator, fallback: Operator) -> Operator:
    """The argument needs the whole state in x, so a member with memory gives way to another."""
    return member if isinstance(member, StateSpace) and not member.order else fallback
