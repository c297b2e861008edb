"""Norm-bounded gains that may vary at any rate, and their constant scalings."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar

import attrs
import numpy as np

from iqcore import InputError, Multiplier, StateSpace, Uncertainty, hookimpl
from iqcore.authoring import (
    COUNT,
    NONNEGATIVE,
    NUMBER,
    Array,
    Context,
    Factorization,
    Operator,
    Properties,
    block_matrix,
    draw_gain,
    kron,
    nonnegative,
    positive_definite,
    skew,
)


@attrs.frozen
class TimeVaryingScalar(Uncertainty):
    """p = δ(t) q with |δ(t)| ≤ `bound`, repeated on `size` channels.

    `nominal` is the value of δ in the nominal loop.
    """

    kind: ClassVar[str] = "time_varying_scalar"
    size: int = attrs.field(validator=COUNT)
    bound: float = attrs.field(validator=NONNEGATIVE)
    nominal: float = attrs.field(default=0.0, validator=NUMBER, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if abs(self.nominal) > self.bound:
            raise InputError(f"nominal: must be within ±{self.bound:g}, found {self.nominal:g}")

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size

    @property
    def properties(self) -> Properties:
        return Properties(
            structure="repeated",
            linear=True,
            memoryless=True,
            odd=True,
            norm_bound=self.bound,
            centre=self.nominal * np.eye(self.size),
        )

    def draw(self, rng: np.random.Generator, time_scale: float) -> Operator:
        return draw_gain(rng, time_scale, lambda: self.frozen(rng.uniform(-2, 3, 1)).D)

    @property
    def freedom(self) -> int:
        return 1

    def frozen(self, levels: Array) -> StateSpace:
        return StateSpace.static(self.bound * np.clip(2 * levels[0] - 1, -1, 1) * np.eye(self.size))

    @property
    def mobility(self) -> float:
        return np.inf

    def scaled(self, factor: float) -> TimeVaryingScalar:
        return attrs.evolve(self, nominal=factor * self.nominal, bound=factor * self.bound)


@attrs.frozen
class TimeVaryingFull(Uncertainty):
    """p = Δ(t) q for any `rows` × `columns` matrix whose norm is at most `bound`."""

    kind: ClassVar[str] = "time_varying_full"
    rows: int = attrs.field(validator=COUNT)
    columns: int = attrs.field(validator=COUNT)
    bound: float = attrs.field(validator=NONNEGATIVE)

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.columns

    @property
    def properties(self) -> Properties:
        return Properties(
            linear=True,
            memoryless=True,
            odd=True,
            norm_bound=self.bound,
            centre=np.zeros(self.shape),
        )

    def draw(self, rng: np.random.Generator, time_scale: float) -> Operator:
        return draw_gain(rng, time_scale, lambda: self.frozen(rng.random(self.freedom)).D)

    @property
    def freedom(self) -> int:
        return self.rows * self.columns

    def frozen(self, levels: Array) -> StateSpace:
        """Singular values are stretched and then clipped, so most levels give an extreme gain."""
        U, singular, V = np.linalg.svd(levels.reshape(self.shape) - 0.5, full_matrices=False)
        return StateSpace.static(self.bound * (U * np.minimum(4 * singular, 1)) @ V)

    @property
    def mobility(self) -> float:
        return np.inf

    def scaled(self, factor: float) -> TimeVaryingFull:
        return attrs.evolve(self, bound=factor * self.bound)


def real_scalar_refusal(block: Uncertainty) -> str | None:
    """Why a block is not p = δ q for a bounded real δ, or None if it is."""
    known = block.properties
    if not (known.linear and known.memoryless):
        return "the block is not a linear memoryless gain"
    if known.structure != "repeated" and block.shape != (1, 1):
        return "the block is not one scalar repeated on every channel"
    return "the block has no norm bound" if known.norm_bound is None else None


def _is_repeated_gain(block: Uncertainty) -> bool:
    known = block.properties
    return known.structure == "repeated" and known.linear and block.shape[0] > 1


@attrs.frozen
class TimeVarying(Multiplier):
    """∫₀ᵀ (b² qᵀXq - pᵀXp + 2 qᵀGp) dt ≥ 0 for a block whose norm is at most b.

    X is a multiple of the identity for a full block, and diagonal for a diagonal one. If the block
    is linear and repeated, X is any positive definite matrix; if it is also a real gain, G is any
    skew matrix. Otherwise G is zero.
    """

    name: ClassVar[str] = "time_varying"

    def refusal(self, block: Uncertainty) -> str | None:
        known = block.properties
        if known.norm_bound is None:
            return "the block has no norm bound"
        if known.sector is not None and not known.linear:
            return "the block's sector says more than its norm bound"
        return None

    def factorize(self, block: Uncertainty, context: Context) -> Factorization:
        (rows, columns), b = block.shape, block.properties.norm_bound or 0.0
        if _is_repeated_gain(block):
            X = positive_definite("scaling", rows)
            G = skew("skew", rows) if block.properties.memoryless else 0 * X
            middle = block_matrix([[b**2 * X, G], [G.T, -X]])
        elif block.properties.structure != "full":
            middle = kron(np.diag([b**2, -1]), nonnegative("scaling", rows))
        else:
            middle = nonnegative("scaling") * np.diag([b**2] * columns + [-1] * rows)
        return Factorization(np.eye(rows + columns), middle, hard=True)

    def formula(
        self, block: Uncertainty, context: Context, parameters: Mapping[str, Array], omega: float
    ) -> Array:
        (rows, columns), b = block.shape, block.properties.norm_bound or 0.0
        X = parameters["scaling"]
        if block.properties.structure == "full":
            return X[0, 0] * np.diag(np.r_[np.full(columns, b * b), -np.ones(rows)])
        G = parameters.get("skew", 0 * X)
        return np.kron([[b * b, 0], [0, -1]], X) + np.kron([[0, 1], [-1, 0]], G)


@hookimpl
def iqcore_multipliers() -> list[Multiplier]:
    return [TimeVarying()]


@hookimpl
def iqcore_uncertainties() -> list[type[Uncertainty]]:
    return [TimeVaryingScalar, TimeVaryingFull]


@hookimpl
def iqcore_examples() -> list[Uncertainty]:
    return [TimeVaryingScalar(2, 0.5), TimeVaryingFull(2, 1, 2.0)]
