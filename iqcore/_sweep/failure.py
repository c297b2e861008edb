"""A case of a sweep that gave no result."""

from __future__ import annotations

import traceback
from typing import ClassVar, final

import attrs

from iqcore._model.problem import Problem


@final
@attrs.frozen
class SweepFailure:
    """Takes the place of a result where the job raised an error or its worker died.

    Its `status` is ``"failed"`` and its figures are None, so that a table needs no special case.
    `problem` is None if the problem file could not be read.
    """

    message: str
    problem: Problem | None = attrs.field(default=None, repr=False)
    traceback: str = attrs.field(default="", repr=False)

    status: ClassVar[str] = "failed"
    gamma: ClassVar[None] = None
    lower_bound: ClassVar[None] = None
    small_signal_gain: ClassVar[None] = None
    region_scale: ClassVar[None] = None
    controller: ClassVar[None] = None


def failure_from(error: BaseException, problem: Problem | None) -> SweepFailure:
    trace = "".join(traceback.format_exception(error))
    return SweepFailure(f"{type(error).__name__}: {error}", problem, trace)
