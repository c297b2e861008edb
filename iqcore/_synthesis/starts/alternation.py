"""Anti-windup for a global gain: the multipliers and the compensator in turn, on frequencies.

Each step is convex and lowers the bound, as in D-K iteration. A design step keeps only the shape of
the multipliers, and their weights stay free. No step solves for P until the end.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence

import attrs

from iqcore._analysis.bases import ladder
from iqcore._analysis.dual.dead_zone import products_of, sector_of
from iqcore._analysis.dual.inverse_multipliers import InverseFamily, inverse_family, is_static
from iqcore._analysis.lower_bounds.disproof import undamped_when_saturated
from iqcore._analysis.methods.cutting_planes import Candidate as Settled
from iqcore._analysis.methods.cutting_planes import Cuts
from iqcore._analysis.methods.kyp import KYP
from iqcore._analysis.methods.method import sdp_cost
from iqcore._analysis.proof import Proof, left_out
from iqcore._analysis.search import TOLERANCE, Search
from iqcore._analysis.task import Task
from iqcore._iqc.terms import IQC
from iqcore._linear.arrays import Array
from iqcore._linear.response import Response
from iqcore._model.controller import Controller
from iqcore._model.loop import SATURATION, BlockKey
from iqcore._model.multiplier import Context
from iqcore._model.problem import Problem, is_regional
from iqcore._model.result import Skipped
from iqcore._synthesis.bandwidth import Bandwidth
from iqcore._synthesis.incumbent import AFFORDABLE, RUNGS, SPENT, Candidate, Incumbent
from iqcore._synthesis.starts.augmentation import nominal_plant
from iqcore._synthesis.starts.static_compensator import (
    CompensatedLoop,
    FixedMultiplier,
    StaticDesign,
)

_GAP = 2e-3
"""Of each program, on the squared gain."""
_WORTH = 3e-3
"""The share of the bound that a richer basis, or a further family of filters, must gain."""
_STEPS, _SHARE_OF_TIME = 8, 0.5
_SMALLER = 0.8
"""The slack is spent only if it shrinks the compensator to this share."""
_AMPLE = 1e-2
"""A slack that keeps the smaller compensator clear of the edge of its program."""
_BACK_OFF = (1.2, 2.0, 5.0)


@attrs.frozen(eq=False)
class Iterate:
    """A controller, and multipliers with which the frequency inequality holds on a grid."""

    candidate: Candidate
    rung: int
    iqcs: Sequence[IQC]
    thetas: Sequence[Array]
    cost: float

    @property
    def controller(self) -> Controller:
        K = self.candidate.task.problem.controller
        assert K is not None
        return K

    def on(self, key: BlockKey) -> FixedMultiplier:
        parts = zip(self.iqcs, self.thetas, strict=True)
        return FixedMultiplier([part for part in parts if part[0].port.key == key])


def has_frequency_form(task: Task) -> bool:
    """Whether the claim is a frequency inequality alone, and the settings allow that route."""
    problem = task.problem
    plain = not (is_regional(problem) or problem._measure.weighted or task.needs_storage)
    return plain and not task.budget.lmi_only


class Alternation:
    """The search for Bw and Dw. `lowest` is a lower bound on the gain."""

    def __init__(self, incumbent: Incumbent, lowest: float) -> None:
        self._incumbent, self._lowest, problem = incumbent, lowest, incumbent.problem
        self._budget = incumbent.budget.part(_SHARE_OF_TIME)
        # The controller hides the plant's resonances, which return while the actuators saturate.
        self._resonances = Response(problem._time.continuous(nominal_plant(problem))).grid(1)
        self._loop = CompensatedLoop.of(problem, self._resonances)
        form = self._loop.form
        self._static, skipped = form.iqcs(incumbent.selection, Context())
        richer, _ = form.iqcs(incumbent.selection, Context([-1.0]))
        self._dynamic = {iqc.port.key for iqc in richer if not is_static(iqc)} - {SATURATION}
        self._has_choice = len(richer) > len(form.loop.ports) or not all(map(is_static, richer))
        self._sector = sector_of(products_of(self._static, Bandwidth.of(problem).omega))
        if self._sector is None:
            incumbent.record_uncovered(skipped)
        ports = form.loop.ports[:-1]
        every = [inverse_family(p, [x for x in self._static if x.port is p]) for p in ports]
        self._families = {family.port.key: family for family in every if family is not None}
        self._is_static = len(self._families) == len(ports)
        self._critical: list[float] = []
        self._bases: list[Context] = []
        self._known: dict[object, list[IQC]] = {}
        self._selection, self._idle = incumbent.selection, list[Skipped]()

    def static(self, starts: Iterable[Controller]) -> None:
        """Design for the sector condition, and go on from that or from a better start."""
        incumbent, designed = self._incumbent, []
        incumbent.budget.report("design for the best guarantee")
        whole = self._for_sector(list(self._families.values()))
        if whole is not None and not incumbent.problem._measure.has_gain:
            incumbent.offer(self._candidate(whole.smallest(1.0, self._budget.effort(1e-2))), 0.0)
        elif whole is not None and (best := whole.best_guarantee(self._budget.effort(_GAP))):
            designed.append(best[0])
            if self._is_static and (self._is_low(best[1]) or not self._has_choice):
                K = self._smallest(whole, best[1])
                if any(incumbent.offer(self._candidate(x)) for x in (K, best[0])):
                    return
        if incumbent.problem._measure.has_gain:
            self.improve([*designed, *starts, *self._for_centres(found=bool(designed))])

    def improve(self, starts: Sequence[Controller]) -> None:
        """Offer what the best of these becomes, with ever richer bases. They may add states."""
        if (best := self._best_start(starts)) is None:
            return
        if best.controller.order != self._loop.form.fixed.order:
            self._loop = CompensatedLoop.of(best.candidate.task.problem, self._resonances)
        path, idle = [best, *self._steps(best)], 0
        for rung in range(best.rung + 1, len(self._bases)):
            before = path[-1]
            if idle == 2 or self._is_low(before.cost) or self._budget.spent:
                break
            richer = self._analysed(before.candidate, rung, before.cost * (1 - _WORTH))
            idle = 0 if richer else idle + 1
            if richer:
                path.append(richer if before.rung else self._leaner(richer))
                path += self._steps(path[-1])
        self._offer(path[::-1])

    @property
    def _moves(self) -> bool:
        """Whether the gains are few enough for a design step."""
        gains, outputs = int(self._loop.form.from_w.sum()), len(self._loop.units[1])
        return _STEPS * sdp_cost(gains, 2 * outputs, gains) <= AFFORDABLE

    def _is_low(self, cost: float) -> bool:
        return cost <= self._lowest * (1 + _GAP + TOLERANCE)

    def _candidate(self, K: Controller | None) -> Candidate | None:
        """All candidates share their critical frequencies."""
        if K is None or (candidate := self._incumbent.candidate(K)) is None:
            return None
        return attrs.evolve(candidate, task=attrs.evolve(candidate.task, critical=self._critical))

    def _for_sector(self, blocks: Sequence[InverseFamily]) -> StaticDesign | None:
        if (sector := self._sector) is None:
            return None
        return StaticDesign(self._loop, FixedMultiplier([(sector.iqc, sector.theta)]), blocks)

    def _for_centres(self, *, found: bool) -> Iterator[Controller]:
        """Where static multipliers serve blocks badly: ever gentler designs without those."""
        kept = [
            family
            for key, family in self._families.items()
            if key not in self._dynamic or (found and not family.lopsided)
        ]
        if self._is_static and len(kept) == len(self._families):
            return
        design = self._for_sector(kept)
        if design is not None and (best := design.best_guarantee(self._budget.effort(_GAP))):
            effort = self._budget.effort(1e-2)
            yield from filter(None, (design.smallest(best[1] * x, effort) for x in _BACK_OFF))

    def _best_start(self, starts: Sequence[Controller]) -> Iterate | None:
        """They are compared with the poorest basis that gives any of them a bound."""
        every = filter(None, map(self._candidate, starts))
        candidates = [x for x in every if not undamped_when_saturated(x.task.problem)]
        if not candidates:
            return None
        self._bases, best = ladder(candidates[0].task.response), None
        for rung in range(bool(self._dynamic), RUNGS):
            for candidate in candidates:
                ceiling = math.inf if best is None else best.cost * (1 - TOLERANCE)
                if not (best and (self._is_low(best.cost) or self._budget.spent)):
                    best = self._analysed(candidate, rung, ceiling) or best
            if best is not None:
                self._bases = self._bases if rung else ladder(best.candidate.task.response)
                return self._leaner(best) if rung else best
        return None

    def _analysed(self, candidate: Candidate, rung: int, ceiling: float) -> Iterate | None:
        """The best multipliers of this basis, if they bring the bound under the ceiling."""
        task = candidate.task
        iqcs = self._iqcs(task.problem, self._bases[rung])
        bare = {port.key for port in task.response.loop.ports} - {iqc.port.key for iqc in iqcs}
        if bare or (seconds := KYP().cost(task, iqcs)) == math.inf:
            return None
        if ceiling < math.inf and seconds > AFFORDABLE:
            return None
        task.budget.report(f"analysis with {len(self._bases[rung].poles)} filter poles")
        space = task.parameters(iqcs)
        cuts = Cuts(task, task.inequality(iqcs), space)
        cuts.extend(self._resonances)
        found = cuts.settle(task.budget.effort(_GAP), ceiling, minimise=True)
        if not isinstance(found, Settled):
            return None
        cost = math.sqrt(found.t * (1 - _GAP) / found.share)
        # Below the lower bound, the solver has lived on rounding errors.
        if not self._lowest * (1 - _WORTH) <= cost <= ceiling:
            return None
        return Iterate(candidate, rung, iqcs, space.thetas(found.y), cost)

    def _iqcs(self, problem: Problem, context: Context) -> list[IQC]:
        """Of all that a compensator changes, only the zeros of Dw decide which of them apply."""
        looped = problem.controller and (problem.controller.Dw != 0).tobytes()
        if (key := (self._selection, context.poles, looped)) not in self._known:
            self._known[key], _ = self._selection.essential_iqcs(problem, context, regional=False)
        return self._known[key]

    def _leaner(self, best: Iterate) -> Iterate:
        """Of the dead zone's families of filters, drop the largest while the others do as well."""
        filtered = [iqc for iqc, _ in best.on(SATURATION).parts if iqc.factorization.filter.order]
        limit = best.cost * (1 + _WORTH)
        for iqc in sorted(filtered, key=lambda iqc: len(iqc.middle))[:0:-1]:
            selection, choice = self._selection, self._selection.choice(iqc)
            if choice.requested:
                continue
            rest = tuple(other for other in selection.choices[SATURATION] if other is not choice)
            self._selection = attrs.evolve(
                selection, choices={**selection.choices, SATURATION: rest}
            )
            if lean := self._analysed(best.candidate, best.rung, limit):
                best = lean
                self._idle += left_out([iqc])
            else:
                self._selection = selection
        return best

    def _design(self, at: Iterate) -> StaticDesign:
        blocks: list[InverseFamily | FixedMultiplier] = []
        for port in self._loop.form.loop.ports[:-1]:
            fixed = at.on(port.key)
            static = port.key in self._families and all(is_static(x) for x, _ in fixed.parts)
            blocks.append(self._families[port.key] if static else fixed)
        return StaticDesign(self._loop, at.on(SATURATION), blocks)

    def _steps(self, best: Iterate) -> Iterator[Iterate]:
        """Alternation creeps along a valley, so each step is first tried at twice its length."""
        for _ in range(_STEPS if self._moves else 0):
            if self._is_low(best.cost) or self._budget.spent:
                return
            found = self._design(best).best_guarantee(self._budget.effort(_GAP / 2))
            if found is None or found[1] > best.cost * (1 - _GAP):
                return
            trials = (
                (self._loop.beyond(best.controller, found[0]), found[1]),
                (found[0], best.cost * (1 - TOLERANCE)),
            )
            for K, ceiling in trials:
                candidate = self._candidate(K)
                if candidate and (better := self._analysed(candidate, best.rung, ceiling)):
                    yield (best := better)
                    break
            else:
                return

    def _smallest(self, design: StaticDesign, cost: float) -> Controller | None:
        """The smallest compensator within the slack of this cost, if there is any slack."""
        incumbent = self._incumbent
        incumbent.aim = min(incumbent.aim, cost)
        held = incumbent.limit(SPENT)
        return design.smallest(held, self._budget.effort(1e-2)) if held > cost else None

    def _offer(self, path: list[Iterate]) -> None:
        """Certify the first iterate, and the next for as long as the proofs fall short."""
        incumbent, best, size = self._incumbent, path[0], self._loop.size
        K = self._smallest(self._design(best), best.cost) if self._moves else None
        if (small := self._candidate(K)) is not None and K is not None:
            slight = size(K) > _SMALLER * size(best.controller)
            second = slight and incumbent.problem.objective.max_gamma is None
            path.insert(second, attrs.evolve(best, candidate=small))
        for iterate in path:
            reached = incumbent.proven and incumbent.cost <= max(incumbent.limit(), iterate.cost)
            if reached or incumbent.budget.spent:
                break
            task = attrs.evolve(iterate.candidate.task, selection=self._selection)
            search = Search(task, self._lowest, bases=[self._bases[iterate.rung]])
            attempt = search.unpruned() if iterate.rung else search.best()
            if isinstance(attempt, Proof):
                attempt = attempt.skipping([*attempt.result.skipped, *self._idle])
            searched = not self._is_low(iterate.cost)
            incumbent.record(attrs.evolve(iterate.candidate, searched=searched), attempt)
        if incumbent.proven and incumbent.problem.objective.slack >= _AMPLE:
            incumbent.aim = max(incumbent.aim, incumbent.cost)  # more slack would prove no more
