"""The plant together with what stands between it and its blocks or its controller.

That is the lag of an actuator with a rate limit, and the known dynamics that a block's
`expansion` parts from it. Analysis, design, simulation and the verifier all get them from here.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from iqcore._errors import InputError
from iqcore._linear.arithmetic import Entries
from iqcore._linear.arrays import Array, selectors
from iqcore._linear.statespace import StateSpace, from_rows
from iqcore._model.plant import MatrixPlant
from iqcore._model.problem import Problem
from iqcore._model.saturation import Saturation, has_rate
from iqcore._model.uncertainty import Uncertainty


def is_augmented(problem: Problem) -> bool:
    """Whether the loop has states that are neither the plant's nor the controller's."""
    return has_rate(problem.saturation) or any(x.expansion() for x in problem.uncertainty)


def augmented_plant(
    problem: Problem, measurement: str, entries: Entries = np.asarray, *, expanded: bool = True
) -> tuple[StateSpace, tuple[Uncertainty, ...]]:
    """The system from (p, d, sat(u)) to (q, e, y), and the uncertainty blocks around it.

    Its state is the plant's, then the actuators' positions, then that of each expansion. The dead
    zones of the rates end p and q. If `expanded`, each block's rest stands in its place.
    """
    plant, limits = problem.plant, problem.saturation
    system = plant_system(plant, measurement, entries)
    if limits is not None and has_rate(limits):
        system = _behind_actuator(system, plant, limits, entries)
    blocks, q, p = [], 0, 0
    for index, block in enumerate(problem.uncertainty):
        if expanded and (expansion := block.expansion()) is not None:
            known, rest = expansion
            _check_expansion(problem, index, known, rest)
            system, block = _expanded(system, (p, q), block.shape, known, entries), rest
        blocks.append(block)
        p, q = p + block.shape[0], q + block.shape[1]
    return system, tuple(blocks)


def plant_system(P: MatrixPlant, measurement: str, m: Entries = np.asarray) -> StateSpace:
    """The plant alone, from (p, d, sat(u)) to (q, e, y)."""
    rate = np.hstack([P.A, P.Bp, P.Bd, P.Bu])
    y = np.eye(*rate.shape) if measurement == "state" else np.hstack([P.Cy, P.Dyp, P.Dyd, P.Dyu])
    outputs = np.block([[P.Cq, P.Dqp, P.Dqd, P.Dqu], [P.Ce, P.Dep, P.Ded, P.Deu], [y]])
    return from_rows(m(rate), m(outputs))


def _on(system: StateSpace, *signals: Any) -> tuple[Any, Any]:
    """The rate and the outputs of a system whose state and inputs are these signals."""
    read = np.vstack(signals)
    return np.hstack([system.A, system.B]) @ read, np.hstack([system.C, system.D]) @ read


def _behind_actuator(
    system: StateSpace, plant: MatrixPlant, limits: Saturation, m: Entries
) -> StateSpace:
    """dv/dt = a - w, where w is the dead zone of the rate a = bandwidth (sat(u) - v)."""
    nu, nq = plant.size("u"), plant.size("q")
    x, v, p, w, d, limited = selectors(system.order, nu, plant.size("p"), nu, plant.size("d"), nu)
    rate, outputs = _on(system, x, p, d, v)
    asked = np.diag(np.asarray(limits.bandwidth)) @ (limited - v)
    motion = m(asked - w)
    if plant.sample_time is not None:
        _check_step(np.asarray(limits.bandwidth), plant.sample_time)
        motion = m(v) + motion * plant.sample_time
    return from_rows(np.vstack([rate, motion]), np.vstack([outputs[:nq], m(asked), outputs[nq:]]))


def _check_step(bandwidth: Array, step: float) -> None:
    if bandwidth.max() * step > 1 + 1e-15:
        raise InputError(
            f"saturation.bandwidth: must be at most 1/sample_time = {1 / step:g}, at which the "
            f"actuator reaches its command in one step; found {bandwidth.max():g}"
        )


def _expanded(
    system: StateSpace, at: tuple[int, int], shape: tuple[int, int], known: StateSpace, m: Entries
) -> StateSpace:
    """Put `known`, from (q, p̃) to (p, q̃), on the channels of p and q that start `at` these."""
    computed, (rows, columns) = getattr(m, "computed", m), shape
    known = from_rows(
        *(computed(half) for half in _on(known, np.eye(known.order + known.shape[1])))
    )
    later = system.shape[1] - at[0] - rows
    x, own, before, rest, after = selectors(
        system.order, known.order, at[0], known.shape[1] - columns, later
    )
    p = _on(known, own, np.zeros((columns, x.shape[1])), rest)[1][:rows]
    rate, outputs = _on(system, x, before, p, after)
    q = slice(at[1], at[1] + columns)
    own_rate, own_outputs = _on(known, own, outputs[q], rest)
    outputs = np.vstack([outputs[: q.start], own_outputs[rows:], outputs[q.stop :]])
    return from_rows(np.vstack([rate, own_rate]), outputs)


def _check_expansion(problem: Problem, index: int, known: StateSpace, rest: Uncertainty) -> None:
    (rows, columns), goal = problem.uncertainty[index].shape, problem.objective
    shape = (rows + rest.shape[1], columns + rest.shape[0])
    if known.shape != shape or known.D[:rows, :columns].any():
        raise InputError(
            f"uncertainty[{index}]: its expansion needs a system of shape {shape}, with no "
            "feedthrough from q to p"
        )
    for name in ("min_decay", "min_damping", "max_frequency"):
        if getattr(goal, name):
            raise InputError(
                f"objective.{name}: the nominal loop holds uncertainty[{index}], whose poles a "
                'finite model does not give; ask for measure = "decay_rate"'
            )
