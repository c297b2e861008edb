"""Which bases a cell's proof tries.

For a block that splits, more cells cost less than rich bases. The other blocks need theirs in every
cell, so those are found once, on a tiny cell, where they alone matter.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import attrs

from iqcore._analysis.bases import ladder
from iqcore._analysis.proof import Attempt, Failure, Proof, better
from iqcore._analysis.scalings import fitted_bases
from iqcore._analysis.search import TOLERANCE, Search
from iqcore._analysis.splitting import splittable
from iqcore._analysis.task import Task
from iqcore._model.multiplier import Context
from iqcore._model.problem import Problem


def divisible(problem: Problem) -> set[int]:
    """The blocks with several parts. A single part is only a finer description."""
    return {index for index, parts in splittable(problem).items() if len(parts) > 1}


def has_whole_dynamics(problem: Problem) -> bool:
    """Whether some block takes dynamic scalings, and has no cells that could stand in for them."""
    divided = divisible(problem)
    kept = [b.properties for index, b in enumerate(problem.uncertainty) if index not in divided]
    return any(known.linear and known.time_invariant for known in kept)


def with_fitted_bases(task: Task, known: Attempt, enough: float) -> tuple[Attempt, list[Context]]:
    """A better proof with the bases that gave it, or else the known attempt and none."""
    bases = fitted_bases(task.response, enough or known.cost)
    found = _searched(task, bases, enough, known.cost)
    return (found, bases) if found.cost < known.cost else (known, [])


def _searched(
    task: Task, bases: Sequence[Context], enough: float, ceiling: float = math.inf
) -> Attempt:
    if task.budget.spent:
        return Failure("out_of_time")
    if not bases or not (task.response.is_stable or task.needs_positive_storage):
        return Failure("infeasible")
    silent = attrs.evolve(task.budget.settings, progress=None)
    task = attrs.evolve(task, budget=attrs.evolve(task.budget, settings=silent))
    enough /= 1 + TOLERANCE
    return Search(task, enough, ceiling=ceiling, bases=bases, is_last_resort=False).unpruned()


@attrs.define(eq=False)
class CellProver:
    """`needed` is the basis of the blocks that stay whole, once that is known."""

    needed: list[Context] = attrs.field(factory=list)

    def limit(self, tiny: Task, enough: float, useful: float) -> float:
        """The cost of a proof for a tiny cell. It is above `useful` only if no basis helps."""
        bases = ladder(tiny.response)
        if len(divisible(tiny.problem)) == len(tiny.response.loop.ports):
            return _searched(tiny, bases[:1], enough).cost
        if self.needed and (cost := _searched(tiny, self.needed, enough).cost) <= useful:
            return cost
        found = _searched(tiny, bases, enough)
        if found.cost > enough and has_whole_dynamics(tiny.problem):
            found, fitted = with_fitted_bases(tiny, found, enough)
            bases = fitted or bases
        if isinstance(found, Proof):
            used = max((len(iqc.context.poles) for iqc in found.iqcs), default=0)
            self.needed = [basis for basis in bases if len(basis.poles) >= used][:1]
        return found.cost

    def prove(self, cell: Task, enough: float, ceiling: float) -> Attempt:
        """A richer basis is given up above the `ceiling`, where it would not save a split."""
        bases = ladder(cell.response)
        found = _searched(cell, bases[:2], enough)
        if found.cost <= (ceiling if ceiling < math.inf else enough):
            return found
        richer = bases[2:3] + [x for x in self.needed if len(x.poles) > len(bases[2].poles)]
        return better(found, _searched(cell, richer, enough, ceiling))
