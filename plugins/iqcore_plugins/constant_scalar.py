"""Real parameters that are unknown but constant, and their dynamic D and G scalings."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar

import attrs
import numpy as np

from iqcore import Multiplier, StateSpace, Uncertainty, hookimpl
from iqcore.authoring import (
    COUNT,
    NONNEGATIVE,
    NUMBER,
    POLES,
    Array,
    Context,
    Factorization,
    Operator,
    Poles,
    Properties,
    basis_poles,
    block_matrix,
    filter_basis,
    free,
    kron,
    positive_definite,
    repeat,
    side_by_side,
    skew,
)
from iqcore_plugins.time_varying import TimeVaryingScalar, real_scalar_refusal

_LARGEST_SCALING = 20
_TURN = np.array([[0, 1], [-1, 0]])


@attrs.frozen
class ConstantScalar(Uncertainty):
    """p = δ q for one real constant with |δ| ≤ `bound`, repeated on `size` channels.

    `nominal` is the value of δ in the nominal loop.
    """

    kind: ClassVar[str] = "constant_scalar"
    size: int = attrs.field(validator=COUNT)
    bound: float = attrs.field(validator=NONNEGATIVE)
    nominal: float = attrs.field(default=0.0, validator=NUMBER, kw_only=True)

    def __attrs_post_init__(self) -> None:
        self._varying()  # which checks the nominal value

    def _varying(self) -> TimeVaryingScalar:
        return TimeVaryingScalar(self.size, self.bound, nominal=self.nominal)

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size

    @property
    def properties(self) -> Properties:
        varying = self._varying().properties
        return attrs.evolve(varying, time_invariant=True, rate=0.0)

    def draw(self, rng: np.random.Generator, time_scale: float) -> Operator:
        return self.frozen(rng.uniform(-1, 2, 1))  # two in three lie on an edge

    @property
    def freedom(self) -> int:
        return 1

    def frozen(self, levels: Array) -> StateSpace:
        return self._varying().frozen(levels)

    def scaled(self, factor: float) -> ConstantScalar:
        return attrs.evolve(self, nominal=factor * self.nominal, bound=factor * self.bound)


@attrs.frozen
class ConstantScalings(Multiplier):
    """b² xᵀXx - yᵀXy + 2 xᵀGy ≥ 0 at every instant, with x = ψ q, y = ψ p, X ≥ 0 and G skew.

    A constant δ commutes with the basis ψ, so y = δ x. Every nonnegative D scaling with the poles
    of ψ has a spectral factor, and so is ψ*Xψ for some X ≥ 0: the constraint is hard at no cost.
    Only the first block row and column of G are used, which give every G scaling once.

    `poles` fixes the basis. By default it follows the loop's dynamics.
    """

    name: ClassVar[str] = "constant_scalar"
    poles: Poles = attrs.field(default=None, validator=POLES)

    def refusal(self, block: Uncertainty) -> str | None:
        varies = None if block.properties.time_invariant else "the block varies with time"
        return real_scalar_refusal(block) or varies

    def supersedes(self, block: Uncertainty) -> tuple[str, ...]:
        return ("lti_dynamic", "time_varying")

    def _basis(self, block: Uncertainty, context: Context) -> StateSpace:
        size = block.shape[0]
        poles = basis_poles(self.poles, context, _LARGEST_SCALING // size - 1)
        return repeat(filter_basis(poles), size)

    def factorize(self, block: Uncertainty, context: Context) -> Factorization:
        psi, b = self._basis(block, context), block.properties.norm_bound or 0.0
        X = positive_definite("scaling", psi.shape[0])
        G = skew("skew", psi.shape[1])
        if psi.order:
            row = free("dynamic_skew", psi.shape[1], psi.order)
            G = block_matrix([[G, row], [-row.T, 0]])
        middle = kron(np.diag([b**2, -1]), X) + kron(_TURN, G)
        return Factorization(side_by_side(psi, psi), middle, hard=True)

    def formula(
        self, block: Uncertainty, context: Context, parameters: Mapping[str, Array], omega: float
    ) -> Array:
        psi, b = self._basis(block, context)(1j * omega), block.properties.norm_bound or 0.0
        D, G = psi.conj().T @ parameters["scaling"] @ psi, parameters["skew"]
        if "dynamic_skew" in parameters:
            H = parameters["dynamic_skew"] @ psi[block.shape[0] :]
            G = G + H - H.conj().T
        return np.block([[b * b * D, G], [G.conj().T, -D]])


@hookimpl
def iqcore_multipliers() -> list[Multiplier]:
    return [ConstantScalings()]


@hookimpl
def iqcore_uncertainties() -> list[type[Uncertainty]]:
    return [ConstantScalar]


@hookimpl
def iqcore_examples() -> list[Uncertainty]:
    return [ConstantScalar(1, 2.0), ConstantScalar(2, 0.5, nominal=0.2)]
