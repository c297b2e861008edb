"""How far the uncertainty or the sample time may grow before stability is lost, from both sides."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Literal, final

import attrs
import numpy as np

from iqcore._analysis.analyze import analysis_of
from iqcore._analysis.lower_bounds.disproof import (
    against_any_controller,
    against_frozen_loops,
    against_nominal_loop,
)
from iqcore._analysis.selection import select
from iqcore._analysis.task import Task
from iqcore._errors import InputError
from iqcore._falsify.experiments import is_searched, named
from iqcore._falsify.instability import examine_stability
from iqcore._falsify.lpv import inverse_tustin, tustin
from iqcore._iqc.balancing import conditioned_response
from iqcore._linear.arrays import real_number, whole_number
from iqcore._linear.scaling import frequency_range
from iqcore._linear.statespace import StateSpace
from iqcore._model.controller import Controller
from iqcore._model.fields import require_word
from iqcore._model.multiplier import Multipliers
from iqcore._model.naming import parameters_of
from iqcore._model.parameters import range_in_words
from iqcore._model.plant import without_errors
from iqcore._model.problem import Objective, Problem, is_regional, is_sampled
from iqcore._model.result import Result
from iqcore._model.settings import Settings
from iqcore._model.summary import rounded_down, rounded_up, sentence
from iqcore._registry import Registry
from iqcore._search.bisection import Bisection
from iqcore._search.budget import budgeted

__all__ = ["Margin", "margin"]


@final
@attrs.frozen(kw_only=True)
class Margin:
    """Two factors on the uncertainty, between which the true stability margin lies.

    For a margin of the sample time, they are sample times.

    Attributes
    ----------
    certified
        The largest factor at which stability was certified; None if there was none.
    unstable
        The smallest factor at which an admissible loop was shown unstable; None if there was none.
    result
        The certificate at the factor `certified`, whose problem holds the scaled blocks. If there
        is none, the failure at the smallest factor that was tried.
    instability
        What goes wrong at the factor `unstable`, in words.
    message
        Both sides in words, and whether a limit cut the search short.
    """

    certified: float | None
    unstable: float | None
    result: Result = attrs.field(repr=False)
    instability: str | None = attrs.field(repr=False)
    message: str = attrs.field(repr=False)

    def __str__(self) -> str:
        return self.message


def margin(
    problem: Problem,
    multipliers: Multipliers = None,
    *,
    of: Literal["uncertainty", "sample_time"] = "uncertainty",
    blocks: int | Iterable[int] | None = None,
    tolerance: float = 0.01,
    limit: float = 1000.0,
    settings: Settings | None = None,
    registry: Registry | None = None,
) -> Margin:
    """The largest factor on the uncertainty that is certified stable, and the least shown unstable.

    The factor multiplies each block's bound, slope or delay. The question is stability alone, so
    e, `max_gamma` and the pole region are left out; a regional objective stays regional.

    Parameters
    ----------
    problem, multipliers, registry
        As for `analyze`.
    of
        With ``"sample_time"``, the uncertainty stays and the controller is sampled ever more
        slowly. A controller with states keeps the continuous law that Tustin's rule gives it.
    blocks
        The indices of the blocks to scale, by default all. The others keep their size.
    tolerance
        The relative precision to which each of the two factors is sought.
    limit
        Factors are sought between 1/limit and limit; sample times, that far around the first.
    settings
        As for `analyze`, with one time limit for the whole search.

    Examples
    --------
    dx/dt = -x(t - τ) is stable for delays up to π/2.

    >>> from iqcore import Controller, Problem, UncertainPlant
    >>> import math
    >>> plant = UncertainPlant(0, Bu=1).with_input_delay(1.0)
    >>> found = margin(Problem(plant, controller=Controller(D=-1)))
    >>> 1.5 < found.certified < math.pi / 2 < found.unstable < 1.6
    True
    """
    selection = select(problem, multipliers, registry)
    step = 1 + real_number(tolerance, "tolerance", at_least=1e-6)
    limit = real_number(limit, "limit", above=1)
    require_word(of, ("uncertainty", "sample_time"), "of")
    if of == "uncertainty":
        first, noun = 1.0, "factor"
        scaled = _scaling(_stability_alone(problem), _indices(problem, blocks))
    elif blocks is not None:
        raise InputError("blocks: a margin of the sample time scales no block")
    else:
        noun, (first, scaled) = "sample time", _sampling(_stability_alone(problem))
    limits = (first / limit, first * limit)
    with budgeted(settings) as budget:
        fine = step**0.25  # as these trials cost next to nothing
        frozen = Bisection(lambda f: _frozen_instability(scaled(f)), bool, fine, limits, budget)
        frozen.close(first)

        def prove(factor: float) -> Result:
            budget.report(f"analysis at the {noun} {factor:.4g}")
            quiet = attrs.evolve(budget, settings=attrs.evolve(budget.settings, progress=None))
            return analysis_of(Task.of(scaled(factor), selection, quiet))

        def vary(factor: float) -> str | None:
            budget.report(f"search for instability at the {noun} {factor:.4g}")
            loop = scaled(factor)
            witness = named(loop, examine_stability(loop, budget).witness)
            return sentence(witness.description) if witness else None

        proofs = Bisection(prove, lambda r: r.status != "certified", step, limits, budget)
        proofs.high = frozen.high
        proofs.close(first if frozen.high is None else max(frozen.high / step, limits[0]))
        moving = Bisection(vary, bool, step, limits, budget)
        moving.low, moving.high = proofs.low, frozen.high
        mobile = any(block.mobility or not is_searched(block) for block in problem.uncertainty)
        if mobile and proofs.high is not None and proofs.high != frozen.high and not budget.spent:
            moving.close(proofs.high)
        return _concluded(proofs, {**frozen.found, **moving.found}, noun)


def _indices(problem: Problem, blocks: int | Iterable[int] | None) -> set[int]:
    count = len(problem.uncertainty)
    if not count:
        hint = '; of="sample_time" finds the longest period' * is_sampled(problem)
        raise InputError(
            f"uncertainty: the problem has no block, so there is nothing to scale{hint}"
        )
    listed = range(count) if blocks is None else blocks
    entries = list(listed) if isinstance(listed, Iterable) else [listed]
    indices = {whole_number(index, "blocks", at_least=0) for index in entries}
    if not indices or max(indices) >= count:
        raise InputError(f"blocks: needs some indices below {count}, found {sorted(indices)}")
    return indices


def _stability_alone(problem: Problem) -> Problem:
    """A bound on the peak of d has a meaning only with its measure, which then stays."""
    goal = problem.objective
    region = Objective(disturbance_norm=goal.disturbance_norm, region_vertices=goal.region_vertices)
    if is_regional(problem) and problem._measure.disturbance == "peak":
        return attrs.evolve(problem, objective=attrs.evolve(region, measure=goal.measure))
    return attrs.evolve(problem, plant=without_errors(problem.plant), objective=region)


def _sampling(problem: Problem) -> tuple[float, Callable[[float], Problem]]:
    """A sample time to start from, and the problem at any other."""
    K = problem.controller
    if K is None or problem.plant.sample_time is not None:
        raise InputError(
            "of: a margin of the sample time needs a continuous plant and a controller"
        )
    law = StateSpace(K.A, np.hstack([K.B, K.Bw]), K.C, np.hstack([K.D, K.Dw]))
    first = K.sample_time or 0.1 / frequency_range(conditioned_response(problem).poles)[1]
    if K.sample_time:
        if np.isclose(law.poles(), -1).any():
            raise InputError("controller: has a pole at -1, so it has no continuous law")
        law = inverse_tustin(law, first)

    def sampled(period: float) -> Problem:
        if period == K.sample_time:
            return problem
        try:
            S, y = tustin(law, period), K.D.shape[1]
            return attrs.evolve(problem, controller=Controller(
                A=S.A, B=S.B[:, :y], Bw=S.B[:, y:], C=S.C, D=S.D[:, :y], Dw=S.D[:, y:],
                measurement=K.measurement, sample_time=period,
            ))  # fmt: skip
        except (InputError, np.linalg.LinAlgError) as error:
            raise InputError(
                f"limit: the controller cannot be sampled every {period:.4g} ({error}); lower it"
            ) from None

    return first, sampled


def _scaling(problem: Problem, indices: set[int]) -> Callable[[float], Problem]:
    def scaled(factor: float) -> Problem:
        blocks = [
            b.scaled(factor) if i in indices else b for i, b in enumerate(problem.uncertainty)
        ]
        return attrs.evolve(problem, uncertainty=blocks)

    return scaled


def _frozen_instability(problem: Problem) -> str | None:
    response = conditioned_response(problem)
    return (
        against_nominal_loop(problem, response)
        or against_any_controller(problem)
        or against_frozen_loops(problem, response)
    )


def _concluded(proofs: Bisection[Result], seen: dict[float, str | None], noun: str) -> Margin:
    seen = seen | {f: r.message for f, r in proofs.found.items() if r.status == "impossible"}
    unstable = min((factor for factor, reason in seen.items() if reason), default=None)
    result = proofs.found[min(proofs.found) if proofs.low is None else proofs.low]
    if proofs.low is None:
        said = [f"No {noun} down to {min(proofs.found):.4g} was certified stable."]
        said += [result.message] * (result.status != "impossible")
    else:
        # A smaller set lies within a larger one, but a shorter period makes another loop.
        where = "up to" if noun == "factor" else "at"
        said = [f"Certified stable {where} the {noun} {rounded_down(proofs.low, 4)}."]
        if noun == "factor" and (covered := parameters_of(result.problem).values()):
            said.append(f"That covers {', '.join(map(range_in_words, covered))}.")
    if unstable is None:
        said.append(f"No instability was found up to the {noun} {max(seen):.4g}.")
    else:
        said.append(f"Unstable at the {noun} {rounded_up(unstable, 4)}: {seen[unstable]}")
    if proofs.budget.spent:
        said.append("The time limit ended the search, so the two may be further apart than needed.")
    return Margin(
        certified=proofs.low,
        unstable=unstable,
        result=result,
        instability=None if unstable is None else seen[unstable],
        message=" ".join(said),
    )
