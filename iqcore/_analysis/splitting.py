"""Branch and bound over the blocks that can be split.

The cell with the weakest proof is split next. Before that, a proof is tried for a tiny cell around
its worst member. No splitting can do better than that one, so it tells when to stop: with a
saturation or a varying block beside the parameters, the lower bound may be out of reach.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence

import attrs
import numpy as np

from iqcore._analysis.lower_bounds.frozen import Choices
from iqcore._analysis.proof import Attempt, Failure, Proof
from iqcore._analysis.scalings import influences
from iqcore._analysis.task import Task
from iqcore._linear.arrays import Array
from iqcore._model.problem import Problem
from iqcore._model.result import Cell
from iqcore._model.uncertainty import Uncertainty
from iqcore._verifier.cover import split_fault, with_part

_TINY = 10
"""How often each block is split for a cell that stands for one member."""

Prover = Callable[[Task], Attempt]


def parts_of(block: Uncertainty, problem: Problem) -> Sequence[Uncertainty]:
    """Its parts, if the verifier will accept them."""
    parts = tuple(block.split())
    return () if split_fault(block, parts, problem._time.step) else parts


def splittable(problem: Problem) -> dict[int, Sequence[Uncertainty]]:
    """The parts of each block that has some, by its index."""
    blocks = enumerate(problem.uncertainty)
    return {index: parts for index, block in blocks if (parts := parts_of(block, problem))}


@attrs.define(eq=False)
class Node:
    """A cell with the best attempt on it alone, and its parts once it is split.

    `spans` holds, for each block, the levels of the whole block that the cell roughly stands for.
    """

    task: Task
    attempt: Attempt
    spans: Array
    cell: Cell = ()
    parts: list[Node] = attrs.field(factory=list)

    @classmethod
    def root(cls, task: Task, attempt: Attempt) -> Node:
        return cls(task, attempt, np.tile([0.0, 1.0], (len(task.problem.uncertainty), 1)))

    @property
    def cost(self) -> float:
        return min(self.attempt.cost, max((part.cost for part in self.parts), default=math.inf))

    @property
    def depth(self) -> int:
        """The most splits of any one block."""
        return max(Counter(index for index, _ in self.cell).values(), default=0)

    def weakest(self) -> Node:
        return max(self.parts, key=lambda part: part.cost).weakest() if self.parts else self

    def cover(self) -> Iterator[Node]:
        """The cells of the best proof."""
        if self.attempt.cost <= self.cost:
            yield self
        else:
            for part in self.parts:
                yield from part.cover()

    def in_whole(self, choices: Choices) -> Choices:
        """About the same members, as choices of the whole blocks."""
        return tuple(
            low + (high - low) * choice if isinstance(choice, np.ndarray) else choice
            for choice, (low, high) in zip(choices, self.spans, strict=True)
        )

    def corner(self, choices: Choices | None) -> Choices:
        """These members, but each block that was split is at the end towards which it last was."""
        ends = {index: np.array([float(part > 0)]) for index, part in self.cell}
        given = choices or [np.array([0.5])] * len(self.spans)
        return tuple(ends.get(index, choice) for index, choice in enumerate(given))

    def around(self, choices: Choices | None) -> Task:
        """The task for a tiny cell around these members, or else around the middle."""
        problem = self.task.problem
        for index, block in enumerate(problem.uncertainty):
            choice = choices[index] if choices else None
            level = float(choice[0]) if isinstance(choice, np.ndarray) and len(choice) else 0.5
            for _ in range(_TINY):
                if parts := parts_of(block, problem):
                    k = min(int(level * len(parts)), len(parts) - 1)
                    block, level = parts[k], level * len(parts) - k
            problem = with_part(problem, index, block)
        return Task.of(problem, self.task.selection, self.task.budget)

    def split(self, prove: Prover) -> bool:
        """Split the block with the most influence here, unless none has parts."""
        task = self.task
        if not (options := splittable(task.problem)):
            return False
        influence = influences(task.response, self.attempt.cost)
        index = max(options, key=lambda key: influence.get(key, 0.0))
        low, high = self.spans[index]
        edges = np.linspace(low, high, len(options[index]) + 1)
        for k, part in enumerate(options[index]):
            spans = self.spans.copy()
            if part.freedom == 1:
                spans[index] = edges[k : k + 2]
            own = Task.of(with_part(task.problem, index, part), task.selection, task.budget)
            own.critical.extend(task.critical)
            self.parts.append(Node(own, prove(own), spans, (*self.cell, (index, k))))
        return True

    def joined(self) -> Attempt:
        """One proof of the whole. Each figure is the weakest among the cells."""
        nodes = sorted(self.cover(), key=lambda node: -node.attempt.cost)
        proofs = [(node.cell, node.attempt) for node in nodes if isinstance(node.attempt, Proof)]
        if nodes == [self]:
            return self.attempt
        first, *others = (attrs.evolve(proof.certificate, cell=cell) for cell, proof in proofs)
        certificate, weakest = attrs.evolve(first, others=tuple(others)), proofs[0][1]
        scales = [proof.result.region_scale for _, proof in proofs]
        result = attrs.evolve(
            weakest.result,
            certificate=certificate,
            region_scale=min(filter(None, scales), default=None),
        )
        return attrs.evolve(weakest, result=result, certificate=certificate)


def may_split_away(attempt: Attempt) -> bool:
    """Whether smaller cells may do better."""
    hopeless = (
        "uncovered",
        "winds_up",
        "marginal",
        "feedthrough",
        "coarse",
        "too_large",
        "out_of_time",
    )
    return not (isinstance(attempt, Failure) and attempt.cause in hopeless)
