"""Work on both bounds until the gap between them is closed, or the budget is spent.

The cheapest step comes first: a longer search for the worst member, then bases fitted to the
scalings, then splitting. Every step reads only the cost of a proof, so it serves every measure.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Literal

import attrs

from iqcore._analysis.cell_proofs import (
    CellProver,
    divisible,
    has_whole_dynamics,
    with_fitted_bases,
)
from iqcore._analysis.conclude import conclude, impossible
from iqcore._analysis.lower_bounds.disproof import against_frozen_loops, against_max_gamma
from iqcore._analysis.lower_bounds.frozen import Choices, Frozen, highest_attained, unstable_member
from iqcore._analysis.proof import ANY_MULTIPLE, Attempt, Failure, Proof
from iqcore._analysis.search import TOLERANCE, Search
from iqcore._analysis.splitting import Node, may_split_away, splittable
from iqcore._analysis.task import Task
from iqcore._model.measures import STABILITY
from iqcore._model.result import Result, cells_of
from iqcore._model.summary import counted

_SHARE_OF_WORK = 1 / 6
"""Of the time limit, in nominal seconds. The clock only guards the limit itself."""
_SHARE_OF_TIME = 0.9
_MOST_SPLITS = 100
_DEEPEST_FAILURE = 8
"""How often one block is split without a proof. More would only close in on a singular member."""
_EFFORTS = (40, 200)
"""The members that the longer search tries for each level, and at most."""
_AIM = 0.75
"""The share of the gap at which a proof stops getting richer."""

Ending = Literal["closed", "budget", "exhausted", "open"]


def tight_result(task: Task, attempt: Attempt, bound: Frozen | None, note: str = "") -> Result:
    """`conclude`, once the gap of the settings is closed. A failure may still become a proof."""
    if (work := _work_on(task, attempt, bound)) is None:
        return conclude(task, attempt, bound, note)
    ending = work.run()
    if work.disproof:
        return impossible(task.problem, work.disproof, work.bound)
    return conclude(task, work.attempt, work.bound, f"{work.account(ending)} {note}".strip())


def tightened(task: Task, attempt: Attempt, bound: Frozen | None) -> Attempt:
    """The proof alone. `tight_result` does not split it again."""
    if (work := _work_on(task, attempt, bound)) is None:
        return attempt
    work.run()
    return Failure("infeasible") if work.disproof else work.attempt


def _work_on(task: Task, attempt: Attempt, bound: Frozen | None) -> _Work | None:
    gap, problem = task.budget.settings.gap, task.problem
    workable = splittable(problem) or has_whole_dynamics(problem)
    if gap is None or not workable or not may_split_away(attempt):
        return None
    return _Work(attrs.evolve(task, budget=task.budget.part(_SHARE_OF_TIME)), gap, attempt, bound)


@attrs.define(eq=False)
class _Work:
    """The best of each side so far. A `disproof` ends the work."""

    task: Task
    gap: float
    attempt: Attempt
    bound: Frozen | None
    disproof: str | None = None

    def target(self, share: float = 1.0) -> float:
        """The cost that closes this share of the gap, and keeps to `max_gamma`."""
        problem = self.task.problem
        if problem._measure is STABILITY:
            return 1.0 if problem.objective.region_vertices is None else 1 / ANY_MULTIPLE
        near = self.bound.value * (1 + share * self.gap) if self.bound else 0.0
        return min(near, problem.objective.max_gamma or math.inf)

    @property
    def closed(self) -> bool:
        return self.attempt.cost <= self.target() or self.disproof is not None

    def run(self) -> Ending:
        task = self.task
        if not self.closed and not task.budget.spent:
            levels = sum(block.freedom for block in task.problem.uncertainty)
            self._raise_bound(min(_EFFORTS[0] * levels, _EFFORTS[1]))
        if isinstance(self.attempt, Proof) and self.attempt.certificate.cell:
            return "closed" if self.closed else "open"
        if not self.closed and not task.budget.spent and not divisible(task.problem):
            richer, _ = with_fitted_bases(task, self.attempt, self.target(_AIM))
            self.attempt = self.attempt if richer is self.attempt else Search(task).pruned(richer)
        unfinished = not self.closed and splittable(task.problem) and self._branch_and_bound()
        if self.closed:
            return "closed"
        return "budget" if unfinished or task.budget.spent else "exhausted"

    def _raise_bound(self, effort: int, start: Choices | None = None) -> None:
        problem = self.task.problem
        found = highest_attained(problem, self.task.response, effort=effort, start=start)
        if found and (self.bound is None or found.value > self.bound.value):
            self.bound = found
            self.disproof = against_max_gamma(problem, found)

    def _branch_and_bound(self) -> bool:
        """Returns whether more splitting might have helped."""
        root, budget, promising = Node.root(self.task, self.attempt), self.task.budget, True
        prover, allowed = CellProver(), budget.work + _SHARE_OF_WORK * budget.settings.time_limit
        for count in range(1, budget.count(_MOST_SPLITS) + 1):
            if budget.spent or budget.work > allowed:
                break
            node = root.weakest()
            worst = self._examine(node)
            if self.closed or (node.cost == math.inf and node.depth >= _DEEPEST_FAILURE):
                break
            useful = max(self.target(), min(node.cost, 1e300) / (1 + max(self.gap / 2, TOLERANCE)))
            limit = prover.limit(node.around(worst), self.target(_AIM), useful)
            if node.cell and node.cost == math.inf and limit <= useful:
                # A failure that outlasts a split heads for its cause, which may not be the worst.
                corner = prover.prove(node.around(node.corner(worst)), useful, math.inf)
                limit = limit if isinstance(corner, Proof) else math.inf
            reachable = limit * (1 + self.gap / 2)
            prove = partial(
                prover.prove,
                enough=max(self.target(_AIM), min(reachable, useful)),
                ceiling=max(self.target(), reachable) if node.cost < math.inf else math.inf,
            )
            if not (promising := limit <= useful and node.split(prove)):
                break
            self.attempt = root.joined()
            gamma = self.attempt.result.gamma if isinstance(self.attempt, Proof) else None
            budget.report(f"analysis after {counted(count, 'split')}", gamma)
            if self.closed:
                break
        return promising

    def _examine(self, node: Node) -> Choices | None:
        """The cell's worst members. What they show counts once it is replayed on the whole."""
        problem, response = node.task.problem, node.task.response
        if isinstance(node.attempt, Failure) and (found := unstable_member(response.loop)):
            start = node.in_whole(found.choices)
            self.disproof = against_frozen_loops(self.task.problem, self.task.response, start=start)
            return found.choices
        found = highest_attained(problem, response) if node.cell else self.bound
        if found and (self.bound is None or found.value > self.bound.value):
            self._raise_bound(_EFFORTS[0], node.in_whole(found.choices))
        return found.choices if found else None

    def account(self, ending: Ending) -> str:
        """What ended the work, in words."""
        if isinstance(self.attempt, Failure):
            if not splittable(self.task.problem):
                return ""
            if ending == "budget":
                return "The budget ended the splitting of the ranges before every cell had a proof."
            return "Splitting the ranges cannot help, since a tiny cell has no proof either."
        count = len(cells_of(self.attempt.certificate))
        said = [f"The proof splits the uncertainty into {count} cells."] * (count > 1)
        wanted = f"{100 * self.gap:.3g}%"
        if ending == "closed" and self.bound:
            said.append(f"The gap is closed: the worst case is within {wanted} of the guarantee.")
        elif ending == "budget":
            said.append(f"The budget ended the search before the gap was closed to {wanted}.")
        elif ending == "exhausted" and self.bound:
            said.append(f"The gap stays above {wanted}: more poles or cells do not narrow it.")
        elif self.bound:
            said.append(f"The gap stays above {wanted}.")
        return " ".join(said)
