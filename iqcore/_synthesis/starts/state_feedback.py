"""The designs of state feedback, and the order in which they are tried."""

from __future__ import annotations

import math

from iqcore._errors import InputError
from iqcore._model.augmented import is_augmented
from iqcore._model.problem import Problem
from iqcore._synthesis.bandwidth import Bandwidth
from iqcore._synthesis.incumbent import AFFORDABLE, Incumbent
from iqcore._synthesis.starts.convex import lmi_cost
from iqcore._synthesis.starts.damping import DampingInjection
from iqcore._synthesis.starts.lmi import LMIDesign
from iqcore._synthesis.starts.riccati import RiccatiDesign


def design_state_feedback(incumbent: Incumbent, method: str, alpha: float | None) -> None:
    """Run the cheap designs until one is near the optimum, and a dear one if none has a proof."""
    problem, budget = incumbent.problem, incumbent.budget
    if method == "theorem1" and (is_augmented(problem) or problem.objective.measure != "l2"):
        raise InputError(
            "method: 'theorem1' is for the L2 gain, without rate limits or dead times; leave it out"
        )
    bandwidth = Bandwidth.of(problem)
    by_lmi = LMIDesign(incumbent, bandwidth, alpha or bandwidth.omega)
    if method == "theorem1":
        by_lmi.theorem1()
        return
    route = "lmi" if budget.lmi_only else budget.settings.route
    designs = by_lmi, RiccatiDesign(incumbent, bandwidth), DampingInjection(incumbent, bandwidth)
    priced = [(design.cost(), design) for design in designs if route in design.routes]
    for cost, design in sorted(priced, key=lambda entry: entry[0] > AFFORDABLE):
        if incumbent.is_near_optimum(incumbent.cost):
            return
        if cost <= AFFORDABLE or (cost < math.inf and not incumbent.proven):
            design.run()


def has_cheap_lmi(problem: Problem) -> bool:
    return lmi_cost(problem) <= AFFORDABLE
