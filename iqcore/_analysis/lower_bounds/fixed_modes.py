"""Modes of the nominal plant that no controller moves: unreachable ones, and unseen ones."""

from __future__ import annotations

import attrs
import numpy as np

from iqcore._analysis.lower_bounds.disproof import has_centre
from iqcore._analysis.lower_bounds.marginal import (
    hidden_mode_advice,
    pole_text,
    states_of,
    undamped_poles,
    visible_pole,
)
from iqcore._linear.rational import Rational
from iqcore._model.problem import Problem, asks_gain
from iqcore._model.result import Result, Status
from iqcore._verifier.exact_modes import is_not_stable, unreachable_parts
from iqcore._verifier.loop_equations import LoopEquations, exact_nominal
from iqcore._verifier.stability import missed_limit


def against_fixed_modes(problem: Problem) -> Result | None:
    """The result of a design for which a mode has to move and cannot, if there is such a mode.

    The measurements count too if the problem's design is for output feedback. A marginal mode
    that does not show between d and e disproves no gain, so it gets advice.
    """
    if not has_centre(problem):
        return None
    alone = attrs.evolve(problem, controller=None)
    if (nominal := exact_nominal(alone, from_u_to_y=True)) is None:
        return None
    A, B, C = nominal
    sides = [(A, B, "no actuator reaches it")]
    if problem.design.measurement == "output":
        sides.append((A.T, C.T, "no measurement sees it"))
    found: dict[Status, str] = {}
    for dynamics, inputs, cause in sides:
        for part in unreachable_parts(dynamics, inputs):
            if fault := _fault(alone, part):
                pole, what, marginal = fault
                where = pole_text(pole, problem._time)
                states = states_of(alone, dynamics.rounded().T, pole, inputs.rounded().T)
                if (
                    marginal
                    and asks_gain(alone)
                    and visible_pole(alone, [pole], A.rounded()) is None
                ):
                    found["not_certified"] = hidden_mode_advice(where, states)
                else:
                    said = f"The plant's mode at {where} {what}, and {cause}."
                    found.setdefault("impossible", f"{said} It lies in {states}.")
    if not found:
        return None
    status: Status = "impossible" if "impossible" in found else "not_certified"
    return Result(status=status, message=found[status], problem=problem)


def _fault(problem: Problem, A: Rational) -> tuple[complex, str, bool] | None:
    """A pole of A that may not stay, what is wrong with it, and whether it is only marginal."""
    if not len(A):
        return None
    equations, goal = LoopEquations.of_matrix(A, problem._time), problem.objective
    poles = problem._time.exponents(np.linalg.eigvals(A.rounded())).tolist()
    for pole in sorted(poles, key=lambda pole: -pole.real):
        if pole.real > 0 and equations.has_pole_outside(pole):
            return pole, "is not stable", False
        if (name := missed_limit(pole, goal)) and equations.has_pole_outside(pole, goal):
            return pole, f"misses {name}", False
    undamped = undamped_poles(problem, A.rounded())
    if undamped and is_not_stable(A, problem._time):
        return undamped[0], "is not stable", not undamped[0].real
    return None
