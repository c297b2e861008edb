"""What a method is, and how it backs off from an optimum until there is a proof."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar

import attrs

from iqcore._analysis.proof import Attempt, Proof
from iqcore._analysis.task import Task
from iqcore._iqc.terms import IQC
from iqcore._search.back_off import back_off

_GAPS = (2e-4, 4e-3, 6e-2)
OPERATIONS_A_SECOND = 1e10
"""Costs are estimates in these nominal seconds, so that no choice depends on the clock."""


@attrs.frozen(eq=False)
class Hint:
    """What the caller knows.

    Attributes
    ----------
    ceiling
        A cost above which a proof is of no use.
    near
        A proof about the same loop or a like one, or where a design expects one.
    enough
        A cost below which no more work is needed.
    """

    ceiling: float = math.inf
    near: object = None
    enough: float = 0.0


class Method(ABC):
    """One way to find the numbers of a certificate.

    `route` is its name in the settings. It is `decisive` if no other method does better once it
    has found the inequality infeasible.
    """

    route: ClassVar[str]
    regional: ClassVar[bool]
    decisive: ClassVar[bool]
    sampled: ClassVar[bool] = False
    """Whether it is for a sampled controller on a continuous plant, and for nothing else."""

    @abstractmethod
    def cost(self, task: Task, iqcs: Sequence[IQC]) -> float:
        """About how many seconds it takes; infinity if it does not apply."""

    @abstractmethod
    def prove(self, task: Task, iqcs: Sequence[IQC], hint: Hint) -> Attempt:
        """A proof that the verifier has accepted, or why there is none."""


def sdp_cost(variables: int, size: int, count: int = 1) -> float:
    """Of an interior-point method, on `count` dense inequalities of this size."""
    step = count * (variables**2 * size**2 + 4 * variables * size**3) + variables**3 / 3
    return 25 * (1e-3 + step / OPERATIONS_A_SECOND)


def dimensions(task: Task, iqcs: Sequence[IQC]) -> tuple[int, int, int]:
    """The numbers of states, of inputs and of parameters in the inequality."""
    system = task.response.loop.system
    order = system.order + sum(iqc.factorization.filter.order for iqc in iqcs)
    return order, system.shape[1], sum(len(iqc.middle) for iqc in iqcs)


def backed_off(attempt_at: Callable[[float], Attempt]) -> Attempt:
    """Give up ever larger shares of the optimum for a margin, until the verifier agrees."""

    def is_final(attempts: list[Attempt]) -> bool:
        return isinstance(last := attempts[-1], Proof) or last.cause != "rejected"

    *rejected, last = attempts = back_off(attempt_at, _GAPS, is_final)
    if isinstance(last, Proof):
        return attrs.evolve(last, tight=last.tight and not rejected)
    return rejected[-1] if rejected and is_final(attempts) else last
