"""Gains that add damping to a stable plant, from a proof about the plant alone.

This is the damping law of Jurdjević and Quinn. With u = -k BᵀPx, the actuators can only lower
V = xᵀPx, however they saturate. So if u reaches neither e nor q directly, the open loop's guarantee
survives every k. In discrete time that holds nearly, for u = -k BᵀPAx and small k. Finding this
costs no more than one analysis, which makes it the global design for large plants.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import final

import numpy as np

from iqcore._analysis.dual.guarantee import has_cost
from iqcore._analysis.lower_bounds.disproof import against_nominal_loop
from iqcore._analysis.lower_bounds.frozen import open_loop_floor
from iqcore._analysis.proof import Failure, Proof
from iqcore._analysis.search import Search
from iqcore._analysis.task import Task
from iqcore._model.augmented import is_augmented
from iqcore._model.controller import Controller
from iqcore._model.problem import Problem, without_pole_region
from iqcore._synthesis.incumbent import RUNGS
from iqcore._synthesis.starts.augmentation import nominal_plant
from iqcore._synthesis.starts.design import FeedbackDesign

_STEPS = 12
_MOST_ANALYSES = 4


@final
class DampingInjection(FeedbackDesign):
    """Where doing nothing may have the best guarantee, it holds that one with a useful gain."""

    routes = ("auto", "lmi", "riccati")

    def cost(self) -> float:
        problem = self.incumbent.problem
        return math.inf if problem._measure.weighted or is_augmented(problem) else 0.0

    def run(self) -> None:
        incumbent = self.incumbent
        problem, goal = incumbent.problem, incumbent.problem.objective
        alone = without_pole_region(problem)
        task = Task.of(alone, incumbent.selection, incumbent.budget)
        if incumbent.budget.spent or against_nominal_loop(alone, task.response):
            return
        floor = open_loop_floor(problem)
        lowest = floor.value if floor else 0.0 if has_cost(problem) else 1.0
        if incumbent.cost <= (goal.max_gamma or lowest * (1 + goal.slack)):
            return
        rungs = RUNGS if incumbent.proven else None
        plain = Search(task, lowest, ceiling=incumbent.cost, rungs=rungs).unpruned()
        if isinstance(plain, Failure) or incumbent.cost <= plain.cost * (1 + goal.slack):
            return
        idle = incumbent.candidate(Controller(D=np.zeros(problem.plant.Bu.T.shape)))
        incumbent.aim = min(incumbent.aim, plain.cost) if idle else incumbent.aim
        gains = _gains(problem, plain, self.bandwidth.radius)
        useful = [
            c for c in map(incumbent.candidate, gains) if c and not (idle and idle.merit <= c.merit)
        ]
        useful.sort(key=lambda candidate: candidate.merit)
        spread = np.linspace(0, len(useful) - 1, min(len(useful), _MOST_ANALYSES)).astype(int)
        if not any(incumbent.offer(useful[k], plain.cost) for k in spread):
            incumbent.offer(idle, plain.cost)


def _gains(problem: Problem, plain: Proof, radius: float) -> Iterator[Controller]:
    """Ever lower gains, from one that moves a pole about half way to the radius."""
    plant, n = nominal_plant(problem), problem.plant.size("x")
    step = problem._time.step
    F = -plant.B.T @ plain.certificate.P[:n, :n] @ (plant.A if step else np.eye(n))
    radius = min(radius * step, 2.0) if step else radius
    if plain.result.gamma is not None:
        F -= problem.plant.Deu.T @ problem.plant.Ce / plain.result.gamma**2
    own = np.abs(np.diag(F @ plant.B))
    F = F / np.where(own > 0, own, np.inf)[:, None]
    speed = np.abs(np.linalg.eigvals(F @ plant.B)).max(initial=0.0)
    for halvings in range(_STEPS if speed else 0):
        yield Controller(D=F * radius / (speed * 2 ** (halvings + 1)))
