"""Which of the starts a design gets. One that is optimal as it stands is offered at once."""

from __future__ import annotations

from collections.abc import Callable

import attrs
import numpy as np

from iqcore._linear.statespace import StateSpace
from iqcore._model.controller import Controller
from iqcore._model.measures import STABILITY, H2Norm, L2Gain, PeakToPeak
from iqcore._model.problem import Problem, asks_gain, is_regional
from iqcore._model.saturation import has_rate
from iqcore._synthesis.costs.scaled import scaled_ports
from iqcore._synthesis.feedback_loop import OpenLoop
from iqcore._synthesis.incumbent import Incumbent
from iqcore._synthesis.starts.generalized import Closed, GeneralizedPlant
from iqcore._synthesis.starts.hinfinity import hinfinity_design
from iqcore._synthesis.starts.linearizing import LARGEST_ORDER, linearizing_design
from iqcore._synthesis.starts.lqg import lqg_designs
from iqcore._synthesis.starts.reduced import Reductions, with_fewer_states
from iqcore._synthesis.structures import controller_of, system_of, tunable
from iqcore._synthesis.tuner.signals import with_stand_in_gain

_LEAST_SLACK = 1e-3
"""An optimum itself is often reached only by an unbounded gain."""
_GENTLER = (0.1, 0.5)
"""Shares by which further nominal designs lie above the optimum."""
_ROOMY_ORDER = 10
"""A free order goes beyond this only as far as the nominal design needs."""


def has_figure(problem: Problem) -> bool:
    """Whether the claim has something to lower, and not only stability."""
    sized = is_regional(problem) and problem.objective.region_vertices is not None
    return problem._measure is not STABILITY or sized


@attrs.define(eq=False)
class Starts:
    """Controllers of at most this `order`, from y or from y and w.

    The `nonlinear` ones were made with every block in mind, so the bound may be finite there. If
    the incumbent is `optimal`, nothing is left to tune, though it may be `reducible`.
    """

    order: int
    linear: list[StateSpace] = attrs.field(factory=list)
    nonlinear: list[StateSpace] = attrs.field(factory=list)
    optimal: bool = False
    reducible: bool = False

    @classmethod
    def of(cls, incumbent: Incumbent, problem: Problem, given: Controller | None) -> Starts:
        """The `problem` is the incumbent's, or a model of it."""
        design = problem.design
        posed = problem if asks_gain(problem) else with_stand_in_gain(problem)
        plant = GeneralizedPlant.nominal(posed, design.measurement)
        full = (plant.system.order + 2 * len(scaled_ports(posed))) * (
            design.measurement == "output"
        )
        starts = cls(full if design.order is None else design.order)
        if given is not None and _allows(problem, given):
            incumbent.offer(incumbent.candidate(given), 0.0)
            starts.nonlinear.append(system_of(given))
            starts.order = max(starts.order, given.order)
        if design.structure is None and (gain := starts._riccati(incumbent, plant)) is not None:
            starts._scaled(incumbent, posed, gain)
            starts._convex(incumbent, problem, plant)
        starts.optimal |= bool(incumbent.proven) and not has_figure(problem)
        return starts

    def _riccati(self, incumbent: Incumbent, plant: GeneralizedPlant) -> float | None:
        """The nominal design. Gives its gain, if it is not the answer already."""
        problem, design = incumbent.problem, incumbent.problem.design
        slack = max(problem.objective.slack, _LEAST_SLACK) if asks_gain(problem) else 0.2
        if (found := _nominal_design(plant, incumbent.budget.deadline)) is None:
            return None
        optimum, within = found
        central = within(slack / 2)
        reductions = Reductions.of(plant, central.controller)
        whole = design.pattern is None and self.order >= central.controller.order
        has_lmi = problem.saturation is not None and plant.system.order <= LARGEST_ORDER
        exact = isinstance(problem._measure, L2Gain | H2Norm) or not has_figure(problem)
        exact &= not (plant.measures_state and plant.time.step and problem._measure.name == "l2")
        if whole and exact and not (problem.uncertainty or has_lmi):
            smallest = reductions.smallest(optimum * (1 + 0.9 * slack)) or central
            for closed in (smallest, central)[: 1 + (problem.saturation is None)]:
                candidate = incumbent.candidate(controller_of(closed.controller, problem))
                incumbent.offer(candidate, closed.gain)
                limit = optimum * (1 + 2 * slack) if has_figure(problem) else 1e300
                if incumbent.cost <= limit:
                    self.optimal = True
                    return None
        if design.order is None and self.order > _ROOMY_ORDER:
            needed = (reductions.smallest(optimum * (1 + slack)) or central).controller.order
            self.order = max(_ROOMY_ORDER, needed, *(K.order for K in self.nonlinear))
        if self.order < reductions.order:
            # Near the optimum every state counts. A gentler controller loses less by reduction.
            gentler = (Reductions.of(plant, within(share).controller) for share in _GENTLER)
            self.linear += [K for each in gentler for K in _reduced(each, self.order)[:1]]
        self.linear += _reduced(reductions, self.order)
        return optimum

    def _scaled(self, incumbent: Incumbent, posed: Problem, gain: float) -> None:
        """The H∞ design that takes unmodelled dynamics as further channels of d and e."""
        if not (ports := scaled_ports(posed)):
            return
        opened = OpenLoop.of(posed, posed.design.measurement).frozen(None, ports)
        whole, system = (
            GeneralizedPlant.opened(posed, posed.design.measurement),
            opened.plant.system,
        )
        sizes = np.ones(opened.plant.errors + whole.measurements)
        sizes[: opened.plant.errors] = 1 / (2 * gain or 1.0)
        for port in opened.ports:
            sizes[port.q] = port.block.properties.norm_bound
        plant = attrs.evolve(whole, system=np.diag(sizes) @ system[: len(sizes), :])
        if found := _nominal_design(plant, incumbent.budget.deadline):
            self.linear += _reduced(Reductions.of(plant, found[1](0.05).controller), self.order)

    def _convex(self, incumbent: Incumbent, problem: Problem, plant: GeneralizedPlant) -> None:
        """The LMI design with its anti-windup gains. Where it is exact, its cost is the aim."""
        whole = problem.design.pattern is None and self.order >= plant.system.order
        if problem.saturation is None and not (whole and problem.uncertainty):
            return
        share = max(problem.objective.slack, _LEAST_SLACK) / 2
        found = linearizing_design(problem, incumbent.selection, incumbent.budget, share)
        if found is None:
            return
        self.nonlinear += with_fewer_states(plant, found.controller, self.order)
        if not whole:
            return
        exact = isinstance(problem._measure, L2Gain) or problem._measure is STABILITY
        incumbent.offer(incumbent.candidate(found.controller), found.cost * exact)
        if exact and not (problem.uncertainty or has_rate(problem.saturation)):
            incumbent.aim = found.cost / (1 + share)
            self.optimal = self.reducible = incumbent.cost <= max(
                incumbent.limit(), incumbent.aim * (1 + _LEAST_SLACK)
            )


def _allows(problem: Problem, K: Controller) -> bool:
    """Whether a controller has the form that the design asks for."""
    order = problem.design.order
    structure = tunable(problem, K.order)
    with_own_Dw = attrs.evolve(structure, fixed=attrs.evolve(structure.fixed, Dw=K.Dw))
    return (order is None or K.order <= order) and with_own_Dw.holds(K)


def _nominal_design(
    plant: GeneralizedPlant, deadline: float
) -> tuple[float, Callable[[float], Closed]] | None:
    """The lowest gain that Riccati equations give, and a controller within any share of it."""
    discrete_state = plant.measures_state and plant.time.step is not None
    if isinstance(plant.measure, L2Gain | PeakToPeak) and not discrete_state:
        design = hinfinity_design(attrs.evolve(plant, measure=L2Gain()), deadline=deadline)
        return None if design is None else (design.optimum, design.central)
    if not (found := lqg_designs(plant)):
        return None
    optimum = min(closed.gain for closed in found)
    return optimum, lambda share: next(x for x in found if x.gain <= optimum * (1 + share))


def _reduced(reductions: Reductions, order: int) -> list[StateSpace]:
    found = [closed.controller for closed in reductions.at(min(order, reductions.order))]
    return found[: 1 + (order < reductions.order)]
