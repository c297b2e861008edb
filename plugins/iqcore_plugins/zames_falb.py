"""Slope-restricted nonlinearities, and the Zames–Falb multipliers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar

import attrs
import numpy as np

from iqcore import Multiplier, StateSpace, Uncertainty, hookimpl
from iqcore.authoring import (
    COUNT,
    FLAG,
    NUMBER,
    RATES,
    Array,
    Context,
    Factorization,
    Nonlinearity,
    Operator,
    PiecewiseLinear,
    Properties,
    block_matrix,
    low_pass_chain,
    nonnegative,
    repeat,
    selectors,
    stack,
)
from iqcore_plugins.sector import SectorBounded, channel_refusal


@attrs.frozen
class SlopeRestricted(Uncertainty):
    """One time-invariant function for each channel, through zero, with slopes in [lower, upper].

    With `repeated`, every channel has the same function.
    """

    kind: ClassVar[str] = "slope"
    size: int = attrs.field(validator=COUNT)
    lower: float = attrs.field(validator=NUMBER)
    upper: float = attrs.field(validator=NUMBER)
    odd: bool = attrs.field(default=False, validator=FLAG)
    repeated: bool = attrs.field(default=False, validator=FLAG)

    def __attrs_post_init__(self) -> None:
        self._sector()  # which checks the order of the edges

    def _sector(self) -> SectorBounded:
        return SectorBounded(self.size, self.lower, self.upper)

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size

    @property
    def properties(self) -> Properties:
        return attrs.evolve(
            self._sector().properties,
            structure="repeated" if self.repeated else "diagonal",
            slope=(self.lower, self.upper),
            odd=self.odd,
        )

    def draw(self, rng: np.random.Generator, time_scale: float) -> Operator:
        shape = (1 if self.repeated else self.size, 1 if self.odd else 2, 4)
        widths = 10 ** rng.uniform(-1, 0.5, shape)
        levels = np.clip(rng.uniform(-2, 3, (*shape[:2], rng.choice([1, 2, 4]))), 0, 1)
        slopes = np.repeat(self.lower + (self.upper - self.lower) * levels, 4 // levels.shape[2], 2)

        def both_sides(steps: Array) -> Array:
            reach = np.broadcast_to(np.cumsum(steps, axis=2), (self.size, 2, 4))
            return np.hstack([-reach[:, 0, ::-1], np.zeros((self.size, 1)), reach[:, 1]])

        return Nonlinearity(PiecewiseLinear(both_sides(widths), both_sides(slopes * widths)))

    @property
    def freedom(self) -> int:
        return 1 if self.repeated else self.size

    def frozen(self, levels: Array) -> StateSpace:
        return self._sector().frozen(np.broadcast_to(levels, self.size))

    def scaled(self, factor: float) -> SlopeRestricted:
        wider = self._sector().scaled(factor)
        return attrs.evolve(self, lower=wider.lower, upper=wider.upper)


@attrs.frozen
class ZamesFalb(Multiplier):
    """∫₀ᵀ y (1 - H) x dt ≥ 0 and ∫₀ᵀ x (1 - H) y dt ≥ 0, with x = b q - p and y = p - a q.

    For slopes in [a, b], y is a monotone function of x. Each H is an output of a cascade of lags
    k/(s + k), so its impulse response is positive with integral one; the first form is the causal
    term and the second the anticausal one. An odd function also admits 1 + H. Each channel has a
    weight for each term.

    `poles` lists the rates k, which may repeat. By default they follow the loop's time scales.
    """

    name: ClassVar[str] = "zames_falb"
    poles: tuple[float, ...] | None = attrs.field(default=None, validator=RATES)

    def refusal(self, block: Uncertainty) -> str | None:
        known = block.properties
        if known.slope is None or not known.memoryless:
            return "the block is not a memoryless function with bounded slope"
        if known.linear:
            return "the block is linear, and dynamic scalings cover that"
        return channel_refusal(block)

    def _rates(self, context: Context) -> list[float]:
        return sorted(map(abs, context.poles if self.poles is None else self.poles), reverse=True)

    def _terms(self, block: Uncertainty, context: Context) -> tuple[StateSpace, Array]:
        """The bank [1; H₁; H₂; ...], and the rows that combine it into 1, 1 - Hₖ and 1 + Hₖ."""
        rates = self._rates(context)
        eye = np.eye(len(rates) + 1)
        rows = [eye[:1], eye[0] - eye[1:]] + [eye[0] + eye[1:]] * block.properties.odd
        return stack(np.eye(1), low_pass_chain(rates)), np.vstack(rows)

    def factorize(self, block: Uncertainty, context: Context) -> Factorization:
        (a, b), size = block.properties.slope or (0, 0), block.shape[0]
        q, p = selectors(size, size)
        bank, rows = self._terms(block, context)
        terms, plain = np.kron(rows, np.eye(size)), np.eye(size, size * bank.shape[0])
        copies = np.tile(plain, (len(rows), 1))
        causal = nonnegative("causal", len(terms))
        anticausal = nonnegative("anticausal", len(terms) - size)
        cross = copies.T @ causal @ terms + terms[size:].T @ anticausal @ copies[size:]
        filters = stack(repeat(bank, size) @ (b * q - p), repeat(bank, size) @ (p - a * q))
        return Factorization(filters, block_matrix([[0, cross.T], [cross, 0]]), hard=True)

    def formula(
        self, block: Uncertainty, context: Context, parameters: Mapping[str, Array], omega: float
    ) -> Array:
        (a, b), size = block.properties.slope or (0, 0), block.shape[0]
        rates = np.array(self._rates(context))
        H = np.cumprod(rates / (1j * omega + rates))
        terms = np.r_[1, 1 - H, 1 + H] if block.properties.odd else np.r_[1, 1 - H]
        Z = terms @ np.diag(parameters["causal"]).reshape(-1, size)
        Z = Z + terms[1:].conj() @ np.diag(parameters["anticausal"]).reshape(-1, size)
        half = np.kron(np.outer([-a, 1], [b, -1]), np.diag(Z))
        return half + half.conj().T


@hookimpl
def iqcore_multipliers() -> list[Multiplier]:
    return [ZamesFalb()]


@hookimpl
def iqcore_uncertainties() -> list[type[Uncertainty]]:
    return [SlopeRestricted]


@hookimpl
def iqcore_examples() -> list[Uncertainty]:
    return [
        SlopeRestricted(1, 0.0, 2.0, odd=True),
        SlopeRestricted(2, 0.5, 2.0),
        SlopeRestricted(2, -0.5, 1.0, repeated=True),
    ]
