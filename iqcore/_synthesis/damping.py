"""Gains that add damping to a stable plant, from a proof about the plant alone.

With u = -k BᵀPx, the actuators can only lower V = xᵀPx, however they saturate. So if u reaches
neither e nor q directly, the open loop's guarantee survives every k. Finding this costs no more
than one analysis, which makes it the design for large plants.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from iqcore._analysis.claim import Proof
from iqcore._model.controller import Controller
from iqcore._model.problem import Problem
from iqcore._synthesis.plan import Draft
from iqcore._synthesis.structure import nominal_plant

_STEPS = 7


def damping_drafts(problem: Problem, idle: Proof, radius: float) -> Iterator[Draft]:
    """Ever lower gains, from one that moves a pole about half way to the radius."""
    plant, n = nominal_plant(problem), problem.plant.size("x")
    F = -plant.B.T @ idle.certificate.P[:n, :n]
    if idle.result.gamma is not None:
        F -= problem.plant.Deu.T @ problem.plant.Ce / idle.result.gamma**2
    own = np.abs(np.diag(F @ plant.B))
    F = F / np.where(own > 0, own, np.inf)[:, None]
    speed = np.abs(np.linalg.eigvals(F @ plant.B)).max(initial=0.0)
    for step in range(_STEPS if speed else 0):
        yield Draft(Controller(D=F * radius / (2 * speed * 4**step)))
