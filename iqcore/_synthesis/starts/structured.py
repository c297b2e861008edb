"""Regional state feedback and static anti-windup by the LMI in Q, solved in O(n³) a step."""

from __future__ import annotations

import attrs
import numpy as np

from iqcore._analysis.dual.dead_zone import regional_sector_of
from iqcore._analysis.dual.guarantee import DualPoint
from iqcore._analysis.dual.inverse_multipliers import is_static
from iqcore._analysis.dual.model import DualModel, dual_model
from iqcore._analysis.methods.regional.lmi import Start
from iqcore._analysis.methods.regional.path_following import has_riccati_form
from iqcore._analysis.methods.regional.riccati import newton_cost
from iqcore._analysis.methods.regional.structured import completed, program_cost
from iqcore._analysis.methods.regional.structured_dual import has_kyp_form, lowest_cost_by_kyp
from iqcore._analysis.proof import Failure, Proof
from iqcore._linear.scaling import eigenvalue_scales
from iqcore._model.controller import Controller
from iqcore._model.loop import SATURATION
from iqcore._model.multiplier import Context
from iqcore._model.problem import Problem, is_regional
from iqcore._sdp import Effort
from iqcore._synthesis.incumbent import Candidate, Incumbent
from iqcore._synthesis.starts.augmentation import Augmentation, static_feedback
from iqcore._synthesis.starts.convex import ConvexDesign
from iqcore._verifier.stability import has_pole_region


def has_structured_design(problem: Problem) -> bool:
    """Whether one structured LMI states the claim. A weight exp(αt) would need a search."""
    return is_regional(problem) and has_kyp_form(problem) and not problem._measure.weighted


def prefers_kyp(problem: Problem) -> bool:
    """Whether the program states the claim, and Newton's search does not or would be slower."""
    if not has_structured_design(problem):
        return False
    if not has_riccati_form(problem):
        return not (problem._measure.is_peak and problem.plant.Deu.any())
    size = problem.plant.size
    sizes = size("x"), size("q") + size("e"), size("u"), size("q")
    cheaper = program_cost(problem, *sizes) < newton_cost(*sizes)
    return cheaper and not has_pole_region(problem.objective)


def design_by_kyp(incumbent: Incumbent) -> tuple[Candidate, Proof] | None:
    """A gain u = Fx that keeps within the limits, and its proof, with the dead zone's IQC last.

    Every uncertainty needs a static multiplier. The program knows no pole region.
    """
    problem, form = incumbent.problem, static_feedback(incumbent.problem)
    iqcs, skipped = form.iqcs(incumbent.selection, Context())
    if (base := regional_sector_of(iqcs)) is None:
        return None
    static = [iqc for iqc in iqcs if iqc.port.key != SATURATION and is_static(iqc)]
    model = dual_model(form.loop, form.controls, static, ((base, 1.0),))
    if len(model.families) < len(problem.uncertainty):
        return None
    if not (len(model.families) or len(model.e)):
        model = _in_modal_units(model)
    point = lowest_cost_by_kyp(model, problem, _effort(incumbent))
    if not isinstance(point, DualPoint):
        incumbent.record(None, Failure(point.status, skipped=tuple(skipped)))
        return None
    if (start := Start.from_dual(point, problem)) is None:
        return None
    if (candidate := incumbent.candidate(Controller(D=start.G))) is None:
        return None
    start = attrs.evolve(start, weights=None).in_basis(candidate.task.response.loop.basis)
    proof = completed(candidate.task, [*static, base.iqc], start)
    if isinstance(proof, Failure):
        incumbent.record(None, proof)
        return None
    return attrs.evolve(candidate, start=Start.of(proof)), proof.skipping(skipped)


def compensator_by_kyp(incumbent: Incumbent, form: Augmentation) -> None:
    """Offer the best static compensator for the regional sector condition.

    A block without a static multiplier is at its centre in the program, though not in the proof.
    """
    problem, (iqcs, _) = incumbent.problem, form.iqcs(incumbent.selection, Context())
    if (base := regional_sector_of(iqcs)) is None:
        return
    incumbent.budget.report("design for the best guarantee")
    design = ConvexDesign(form, [x for x in iqcs if x.port.key != SATURATION], ((base, 1.0),))
    point = lowest_cost_by_kyp(design.model, problem, _effort(incumbent), form.from_w)
    if isinstance(point, DualPoint):
        incumbent.offer(design.candidate(incumbent, point), point.cost)
    else:
        incumbent.record(None, Failure(point.status))


def _effort(incumbent: Incumbent) -> Effort:
    """The program ends within the slack, well inside its feasible set, where gains are moderate."""
    return incumbent.budget.effort(min(max(incumbent.problem.objective.slack, 1e-3), 0.1))


def _in_modal_units(model: DualModel) -> DualModel:
    """Where no output balances it, scaling by reachability alone can leave A far from normal."""
    n, units = model.order, np.diag(model.to_user)
    scales = eigenvalue_scales(units[:n, None] * model.change[:, :n] / units[:n]) / units[:n]
    return model.in_coordinates(np.diag(np.r_[scales, np.ones(len(units) - n)]))
