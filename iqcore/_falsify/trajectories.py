"""Time-varying members that a block's `mobility` promises, as paths on a grid of equal steps.

A gradient holds, for each step, the derivative of some harm with respect to the block's gain.
"""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import final

import attrs
import numpy as np
from scipy import sparse

from iqcore._linear.arrays import Array
from iqcore._linear.statespace import StateSpace
from iqcore._model.operators import VaryingGain
from iqcore._model.uncertainty import Uncertainty

_MOST_CORNERS = 64


@attrs.frozen(eq=False)
class VaryingParameter(ABC):
    """The block at `index`, and constant `gains` in it between which it may move."""

    index: int
    gains: Array

    @abstractmethod
    def best(self, gradient: Array, step: float, periodic: bool) -> Array:
        """The admissible path that is worst to first order."""

    @abstractmethod
    def blend(self, old: Array, new: Array, gradient: Array, share: float) -> Array:
        """An admissible path about `share` of the way from the old to the new."""

    @abstractmethod
    def values(self, path: Array) -> Array:
        """The gain in the middle of each step."""

    @abstractmethod
    def member(self, path: Array, step: float, periodic: bool) -> VaryingGain:
        """The path as an operator."""


@final
@attrs.frozen(eq=False)
class Switching(VaryingParameter):
    """Jumps at any instant. A path lists, for each step, which gain is held."""

    def _harm(self, gradient: Array) -> Array:
        return np.tensordot(gradient, self.gains, ((1, 2), (1, 2)))

    def best(self, gradient: Array, step: float, periodic: bool) -> Array:
        return self._harm(gradient).argmax(axis=1)

    def blend(self, old: Array, new: Array, gradient: Array, share: float) -> Array:
        harm, steps = self._harm(gradient), np.arange(len(old))
        rise = harm[steps, new] - harm[steps, old]
        taken = np.argsort(-rise)[: int(np.ceil(share * (rise > 0).sum()))]
        path = old.copy()
        path[taken] = new[taken]
        return path

    def values(self, path: Array) -> Array:
        return self.gains[path]

    def member(self, path: Array, step: float, periodic: bool) -> VaryingGain:
        starts = np.flatnonzero(np.diff(path, prepend=-1))
        values = self.gains[np.r_[path[starts], path[0 if periodic else -1]]]
        return VaryingGain(step * np.r_[starts, len(path)], values, hold=True, periodic=periodic)


@final
@attrs.frozen(eq=False)
class RateLimited(VaryingParameter):
    """Runs between two gains. A path lists the share of the second at the ends of the steps.

    That share changes by at most `speed` in a unit of time.
    """

    speed: float

    def best(self, gradient: Array, step: float, periodic: bool) -> Array:
        from scipy.optimize import linprog

        pull = np.tensordot(gradient, self.gains[1] - self.gains[0], 2)
        pull, count = np.r_[pull, 0] + np.r_[0, pull], len(pull)
        stride = min(self.speed * step, 1.0)
        change = sparse.eye(count, count + 1, 1) - sparse.eye(count, count + 1)
        closed = np.eye(1, count + 1) - np.eye(1, count + 1, count)
        path = linprog(
            -pull / (np.abs(pull).max() or 1.0),
            A_ub=sparse.vstack([change, -change]),
            b_ub=np.full(2 * count, stride),
            A_eq=periodic * closed,
            b_eq=[0],
            bounds=(0, 1),
        ).x
        path = np.full(count + 1, 0.5) if path is None else np.clip(path, 0, 1)
        path[-1] = path[0] if periodic else path[-1]
        # The solver's own tolerance must not carry the path over the rate.
        steepest = np.abs(np.diff(path)).max() * (1 + 1e-9) + 1e-15
        return path.mean() + (path - path.mean()) * min(1.0, self.speed * step / steepest)

    def blend(self, old: Array, new: Array, gradient: Array, share: float) -> Array:
        return old + share * (new - old)

    def _at(self, path: Array) -> Array:
        share = np.clip(path, 0, 1)[:, None, None]
        return (1 - share) * self.gains[0] + share * self.gains[1]

    def values(self, path: Array) -> Array:
        return self._at((path[:-1] + path[1:]) / 2)

    def member(self, path: Array, step: float, periodic: bool) -> VaryingGain:
        # The integrator restarts at every corner. A chord is no steeper than what it spans.
        bends = np.abs(np.diff(path, 2)) > 1e-6 * min(self.speed * step, 1.0)
        corners = np.flatnonzero(np.r_[True, bends, True])
        return VaryingGain(step * corners, self._at(path[corners]), periodic=periodic)


def varying_parameters(
    blocks: Sequence[Uncertainty], rng: np.random.Generator
) -> tuple[VaryingParameter, ...]:
    """One for each block that promises time-varying members and has two gains to move between."""
    parameters: list[VaryingParameter] = []
    for index, block in enumerate(blocks):
        gains = _constant_gains(block, rng) if block.mobility > 0 else np.zeros(0)
        if len(gains) < 2:
            continue
        if np.isinf(block.mobility):
            parameters.append(Switching(index, gains))
            continue
        apart = np.linalg.norm(gains[:, None] - gains[None], 2, axis=(2, 3))
        ends = list(np.unravel_index(apart.argmax(), apart.shape))
        parameters.append(RateLimited(index, gains[ends], block.mobility / apart.max()))
    return tuple(parameters)


def _constant_gains(block: Uncertainty, rng: np.random.Generator) -> Array:
    """The distinct frozen gains at corners of the levels, and at some levels between."""
    free = block.freedom
    if 2**free <= _MOST_CORNERS:
        corners = np.array(list(itertools.product((0.0, 1.0), repeat=free)))
    else:
        corners = np.vstack([np.eye(free), rng.integers(2, size=(_MOST_CORNERS, free))])
    between = rng.random((_MOST_CORNERS if free > 1 else 0, free))
    members = [block.frozen(levels) for levels in np.vstack([corners, between])]
    gains = [m.D for m in members if isinstance(m, StateSpace) and not m.order]
    return np.unique(gains, axis=0) if gains else np.zeros(0)
