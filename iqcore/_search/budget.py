"""The time and memory that one call may use, and its reports of progress."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import attrs
import numpy as np
from threadpoolctl import ThreadpoolController

from iqcore._errors import InputError
from iqcore._model.settings import Progress, Settings
from iqcore._sdp import Effort
from iqcore._sdp.external import require_solver


@attrs.define
class Budget:
    """A random search tries what `seed` and `scale` decide, so it repeats unless time runs out.

    `reserve` is the time that a `part` leaves to the rest. `missed` collects the deadlines that
    were seen to pass, and `charges` the nominal seconds of the methods and the solver. Both are
    shared with every part.
    """

    settings: Settings
    started: float = attrs.field(factory=time.monotonic)
    best: float | None = None
    interrupted: bool = False
    seed: int = 0
    scale: float = 1.0
    reserve: float = 0.0
    missed: set[float] = attrs.field(factory=set)
    charges: list[float] = attrs.field(factory=list)

    @property
    def work(self) -> float:
        """The nominal seconds so far. A rule that reads these does not depend on the load."""
        return sum(self.charges)

    @property
    def deadline(self) -> float:
        return self.started + self.settings.time_limit - self.reserve

    @property
    def left(self) -> float:
        """Seconds, and a thousandth once there are none."""
        return max(self.deadline - time.monotonic(), 1e-3)

    @property
    def spent(self) -> bool:
        if late := time.monotonic() > self.deadline:
            self.missed.add(self.deadline)
        return late or self.interrupted

    def part(self, share: float) -> Budget:
        """The same, ending when this share of the remaining time has gone."""
        return attrs.evolve(self, reserve=self.reserve + (1 - share) * self.left)

    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)

    def count(self, usual: int, least: int = 1) -> int:
        """How often to do what is done `usual` times at a scale of one."""
        return max(least, round(usual * self.scale))

    @property
    def lmi_only(self) -> bool:
        """Whether the settings ask for the LMI route, as naming a solver does."""
        return self.settings.route == "lmi" or self.settings.solver is not None

    def effort(self, gap: float) -> Effort:
        limits = self.settings
        return Effort(gap, self.deadline, limits.memory_limit, limits.solver, self.charges)

    def report(self, stage: str, gamma: float | None = None) -> None:
        """Tell the caller of a step. `gamma` must be verified."""
        if gamma is not None:
            self.best = min(gamma, self.best or gamma)
        if self.settings.progress is not None:
            self.settings.progress(Progress(stage, time.monotonic() - self.started, self.best))


@contextmanager
def budgeted(settings: Settings | None) -> Iterator[Budget]:
    """The budget of a public call. BLAS gets one thread, as more slow down matrices this small."""
    settings = Settings() if settings is None else settings
    if not isinstance(settings, Settings):
        raise InputError(f"settings: needs a Settings, found {type(settings).__name__}")
    if settings.solver is not None:
        settings = attrs.evolve(settings, solver=require_solver(settings.solver))
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield Budget(settings)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
