"""Sector-bounded nonlinearities, and the multiplier of the circle criterion."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar

import attrs
import numpy as np

from iqcore import InputError, Multiplier, StateSpace, Uncertainty, hookimpl
from iqcore.authoring import (
    COUNT,
    FLAG,
    NUMBER,
    Array,
    Context,
    Factorization,
    Nonlinearity,
    Operator,
    PiecewiseLinear,
    Properties,
    block_matrix,
    draw_gain,
    nonnegative,
    selectors,
)


@attrs.frozen
class SectorBounded(Uncertainty):
    """One memoryless function for each channel, with p between `lower` q and `upper` q."""

    kind: ClassVar[str] = "sector"
    size: int = attrs.field(validator=COUNT)
    lower: float = attrs.field(validator=NUMBER)
    upper: float = attrs.field(validator=NUMBER)
    time_varying: bool = attrs.field(default=False, validator=FLAG)

    def __attrs_post_init__(self) -> None:
        if self.lower >= self.upper:
            raise InputError(f"upper: must be above lower ({self.lower:g}), found {self.upper:g}")

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size

    @property
    def properties(self) -> Properties:
        return Properties(
            structure="diagonal",
            memoryless=True,
            time_invariant=not self.time_varying,
            norm_bound=max(abs(self.lower), abs(self.upper)),
            sector=(self.lower, self.upper),
            centre=self._centre * np.eye(self.size),
        )

    @property
    def _centre(self) -> float:
        return 0.0 if self.lower <= 0 <= self.upper else (self.lower + self.upper) / 2

    def _gains(self, levels: Array) -> Array:
        return self.lower + (self.upper - self.lower) * np.clip(levels, 0, 1)

    def draw(self, rng: np.random.Generator, time_scale: float) -> Operator:
        def gains(*shape: int) -> Array:
            return self._gains(rng.uniform(-1, 2, shape))  # two in three lie on an edge

        if self.time_varying and rng.random() < 0.8:
            return draw_gain(rng, time_scale, lambda: np.diag(gains(self.size)))
        reach = np.cumprod(rng.uniform(1.2, 4, (self.size, 2, 5)), axis=2) / 8
        knots = np.hstack([-reach[:, 0, ::-1], np.zeros((self.size, 1)), reach[:, 1]])
        ratios = gains(*knots.shape)
        ratios[:, [0, -1]] = ratios[:, [1, -2]]  # the outer segments point at the origin
        return Nonlinearity(PiecewiseLinear(knots, ratios * knots))

    @property
    def freedom(self) -> int:
        return self.size

    def frozen(self, levels: Array) -> StateSpace:
        return StateSpace.static(np.diag(self._gains(levels)))

    @property
    def mobility(self) -> float:
        return np.inf if self.time_varying else 0.0

    def scaled(self, factor: float) -> SectorBounded:
        """Both edges move away from the centre, which is zero if the sector holds zero."""
        lower, upper = (
            self._centre + factor * (x - self._centre) for x in (self.lower, self.upper)
        )
        return attrs.evolve(self, lower=lower, upper=upper)


def channel_refusal(block: Uncertainty) -> str | None:
    """Why a memoryless block is not one fixed function on each channel, or None if it is."""
    if not block.properties.time_invariant:
        return "the block varies with time"
    if block.properties.structure == "full" and block.shape != (1, 1):
        return "a channel of the block may depend on the others"
    return None


@attrs.frozen
class Sector(Multiplier):
    """2 Σ λᵢ (pᵢ - a qᵢ)(b qᵢ - pᵢ) ≥ 0 at every instant, for the sector [a, b] and λᵢ ≥ 0.

    Alone, it is the circle criterion.
    """

    name: ClassVar[str] = "sector"

    def refusal(self, block: Uncertainty) -> str | None:
        return "the block has no sector bounds" if block.properties.sector is None else None

    def factorize(self, block: Uncertainty, context: Context) -> Factorization:
        (a, b), size = block.properties.sector or (0, 0), block.shape[0]
        q, p = selectors(size, size)
        weight = nonnegative("weight", size)
        middle = block_matrix([[0, weight], [weight, 0]])
        return Factorization(np.vstack([p - a * q, b * q - p]), middle, hard=True)

    def formula(
        self, block: Uncertainty, context: Context, parameters: Mapping[str, Array], omega: float
    ) -> Array:
        a, b = block.properties.sector or (0, 0)
        return np.kron([[-2 * a * b, a + b], [a + b, -2]], parameters["weight"])


@hookimpl
def iqcore_multipliers() -> list[Multiplier]:
    return [Sector()]


@hookimpl
def iqcore_uncertainties() -> list[type[Uncertainty]]:
    return [SectorBounded]


@hookimpl
def iqcore_examples() -> list[Uncertainty]:
    return [SectorBounded(2, -0.5, 2.0), SectorBounded(1, 0.5, 2.0, time_varying=True)]
