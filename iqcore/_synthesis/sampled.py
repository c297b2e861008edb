"""Design for a sampled loop: on the plant as the samples see it, and then the true analysis."""

from __future__ import annotations

from collections.abc import Callable

import attrs
import numpy as np

from iqcore._analysis.analyze import analysis_of
from iqcore._analysis.selection import Selection
from iqcore._analysis.task import Task
from iqcore._errors import InputError
from iqcore._iqc.inequality import claimed_loop
from iqcore._iqc.sampled import mean_form
from iqcore._linear.arrays import Array, spans
from iqcore._linear.time_domain import zero_order_hold
from iqcore._model.measures import MEASURES
from iqcore._model.plant import MatrixPlant
from iqcore._model.problem import Problem
from iqcore._model.result import Result
from iqcore._model.sampled import period_of
from iqcore._search.budget import Budget
from iqcore._synthesis.finish import hopeless

_SHARE_FOR_DESIGN = 0.6


def sampled_design(
    problem: Problem,
    selection: Selection,
    budget: Budget,
    design: Callable[[Problem, Budget], Result],
) -> Result:
    """What `design` makes of the discrete problem is only a proposal, and so are its failures."""
    claimed_loop(problem)  # refuses at once what the analysis would
    if result := hopeless(problem):
        return result
    try:
        held = held_problem(problem)
    except InputError as error:
        raise InputError(
            f"controller.sample_time: the design works on the discretised plant, which does not "
            f"exist here ({error}). Design in continuous time, and analyse the discretised result."
        ) from None
    proposal = design(held, budget.part(_SHARE_FOR_DESIGN))
    if proposal.status != "certified":
        message = f"No design was found for the discretised plant. About that: {proposal.message}"
        return Result(status="not_certified", message=message, problem=problem)
    closed = attrs.evolve(problem, controller=proposal.controller)
    found = analysis_of(Task.of(closed, selection, budget))
    origin = "The controller was designed on the discretised plant."
    if found.status == "certified":
        posed = attrs.evolve(problem, controller=proposal.problem.controller)
        return attrs.evolve(found, problem=posed, message=f"{found.message} {origin}")
    message = f"{origin} It has no proof between the samples: {found.message}"
    return Result(status="not_certified", message=message, problem=problem)


def held_problem(problem: Problem) -> Problem:
    """The discrete problem in which every input is held. Energies are those of the true signals."""
    G, h, measure = problem.plant, period_of(problem), MEASURES[problem.objective.measure]
    measured = problem.design.measurement, problem.controller and problem.controller.measurement
    if "output" in measured and (G.Dyu.any() or G.Dyp.any()):
        raise InputError("y reads u or p directly")
    n, unit = G.size("x"), 1.0 if measure.disturbance == "peak" else h**-0.5
    rate = np.hstack([G.A, G.Bp, G.Bd * unit, G.Bu])
    generator = np.pad(rate, ((0, rate.shape[1] - n), (0, 0))) * h
    e: Array = np.hstack([G.Ce, G.Dep, G.Ded * unit, G.Deu])
    if measure.name == "l2" and e.any():
        energies, directions = np.linalg.eigh(mean_form(e.T @ e * h, generator))
        kept = energies > 1e-12 * energies[-1]
        e = (directions[:, kept] * np.sqrt(energies[kept])).T
    parts = spans([n, *map(G.size, "pdu")])
    step = zero_order_hold(rate, h)
    A, Bp, Bd, Bu = (step[:n, at] for at in parts)
    Ce, Dep, Ded, Deu = (e[:, at] for at in parts)
    plant = MatrixPlant(
        A, Bp=Bp, Bd=Bd, Bu=Bu, Cq=G.Cq, Dqp=G.Dqp, Dqd=G.Dqd * unit, Dqu=G.Dqu,
        Ce=Ce, Dep=Dep, Ded=Ded, Deu=Deu, Cy=G.Cy, Dyd=G.Dyd * unit, sample_time=h,
    )  # fmt: skip
    return attrs.evolve(problem, plant=plant)
