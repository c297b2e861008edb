"""Real parameters that vary at a bounded rate, and the swapping-lemma multiplier."""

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
    Affine,
    Array,
    Context,
    Factorization,
    Operator,
    Poles,
    Properties,
    VaryingGain,
    basis_poles,
    block_matrix,
    diagonal_blocks,
    filter_basis,
    free,
    positive_definite,
    repeat,
    selectors,
    side_by_side,
    skew,
    stack,
    symmetric,
)
from iqcore_plugins.time_varying import TimeVaryingScalar, real_scalar_refusal

_MOST_STATES = 6


@attrs.frozen
class RateBoundedScalar(Uncertainty):
    """p = δ(t) q with |δ| ≤ `bound` and |dδ/dt| ≤ `rate`, repeated on `size` channels.

    `nominal` is the value of δ in the nominal loop.
    """

    kind: ClassVar[str] = "rate_bounded_scalar"
    size: int = attrs.field(validator=COUNT)
    bound: float = attrs.field(validator=NONNEGATIVE)
    rate: float = attrs.field(validator=NONNEGATIVE)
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
        return attrs.evolve(varying, rate=self.rate, time_invariant=self.rate == 0)

    def draw(self, rng: np.random.Generator, time_scale: float) -> Operator:
        """A periodic wave that ramps at the full rate, and rests where it meets the bound."""
        if self.rate == 0 or self.bound == 0:
            return self.frozen(rng.uniform(-1, 2, 1))
        half_period = time_scale * 10 ** rng.uniform(-0.7, 1)
        swing = min(self.rate * half_period, 2 * self.bound)
        middle = (self.bound - swing / 2) * np.clip(rng.uniform(-3, 3), -1, 1)
        start, turn = middle + rng.choice([-1, 1]) * np.array([swing, -swing]) / 2
        ramp = (1 + 1e-9) * swing / self.rate  # so that rounding never exceeds the rate
        rest = max(half_period - ramp, 1e-3 * ramp)
        values = np.clip([start, turn, turn, start, start], -self.bound, self.bound)
        times = np.cumsum([0, ramp, rest, ramp, rest])
        return VaryingGain(times, values[:, None, None] * np.eye(self.size), periodic=True)

    @property
    def freedom(self) -> int:
        return 1

    def frozen(self, levels: Array) -> StateSpace:
        return self._varying().frozen(levels)

    @property
    def mobility(self) -> float:
        return self.rate

    def scaled(self, factor: float) -> RateBoundedScalar:
        """δ is multiplied by the factor, and so are both its bound and its rate."""
        return attrs.evolve(
            self, nominal=factor * self.nominal, bound=factor * self.bound, rate=factor * self.rate
        )


def _real_gain(name: str, x: Array, y: Array, bound: float) -> Affine:
    """A form that is nonnegative whenever y = δ x for a real δ with |δ| ≤ bound."""
    X, G = positive_definite(f"{name}_scaling", len(x)), skew(f"{name}_skew", len(x))
    return bound**2 * (x.T @ X @ x) - y.T @ X @ y + x.T @ G @ y + y.T @ G.T @ x


@attrs.frozen
class Swapping(Multiplier):
    """∫₀ᵀ (sᵀMs + 2 sᵀNξ) dt + ξ(T)ᵀZξ(T) ≥ 0, for s = (q, p) and ξ = (x, y) their filtered forms.

    Let x and y be the states of the basis (A, B) under q and under p. The swapping lemma says that
    δx = y + r η, where dη/dt = Aη + v and v = x (dδ/dt)/r for the rate bound r. So (p, y + r η) is
    δ times (q, x), and v is a real multiple of x: each pair has its static D and G scalings. The
    loop knows neither η nor v, so they are eliminated. The integrand has to exceed both forms plus
    the derivative of a storage W(ξ, η), whatever v is, and W + ξᵀZξ may not be negative.

    `poles` fixes the basis. By default it is several times faster than the loop's dynamics, since
    a fast filter commutes best with δ.
    """

    name: ClassVar[str] = "rate_bounded"
    poles: Poles = attrs.field(default=None, validator=POLES)

    def refusal(self, block: Uncertainty) -> str | None:
        if reason := real_scalar_refusal(block):
            return reason
        if block.properties.time_invariant:
            return "the block is constant, so there is nothing to swap"
        return "the block has no rate bound" if block.properties.rate is None else None

    def supersedes(self, block: Uncertainty) -> tuple[str, ...]:
        return ("time_varying",)

    def _basis(self, block: Uncertainty, context: Context) -> StateSpace:
        size, speeds = block.shape[0], [abs(pole) for pole in context.poles[:3]]
        room = _MOST_STATES // size
        first = 5 * (-1 + 1j) if room > 1 else -20
        faster = Context([first * a for a in speeds[:1]] + [-2 * a for a in speeds[:0:-1]])
        return repeat(filter_basis(basis_poles(self.poles, faster, room)), size)

    def factorize(self, block: Uncertainty, context: Context) -> Factorization:
        psi, size, known = self._basis(block, context), block.shape[0], block.properties
        unit = known.norm_bound or 1.0  # δ, and so p, are held in units of the bound
        n, b, r = psi.order, (known.norm_bound or 0.0) / unit, (known.rate or 0.0) / unit
        scaled = np.kron(np.diag([1, 1 / unit]), np.eye(size))
        q, p, x, y, eta, v = selectors(size, size, n, n, n, n)
        z, states = np.vstack([q, p, x, y]), np.vstack([x, y, eta])
        speed = np.abs(psi.poles()).mean() if n else 1.0  # the unit in which η is held
        supply = _real_gain("value", np.vstack([q, x]), np.vstack([p, y + r / speed * eta]), b)
        if not n:
            return Factorization(scaled, supply, hard=True)
        rates = np.vstack([psi.A @ x + psi.B @ q, psi.A @ y + psi.B @ p, psi.A @ eta + speed * v])
        W, Z = symmetric("storage", 3 * n), symmetric("terminal", 2 * n)
        stored = states.T @ W @ rates / speed
        supply = supply + _real_gain("rate", x, v, 1) + stored + stored.T
        N = free("dynamic", 2 * size, 2 * n)
        middle = block_matrix([[symmetric("static", 2 * size), N], [N.T, 0]])
        constraints = [z.T @ middle @ z - supply, W + diagonal_blocks(Z, np.zeros((n, n)))]
        filters = stack(np.eye(2 * size), side_by_side(psi[size:, :], psi[size:, :])) @ scaled
        return Factorization(
            filters, middle, hard=False, constraints=constraints, terminal_cost=Z / speed
        )

    def formula(
        self, block: Uncertainty, context: Context, parameters: Mapping[str, Array], omega: float
    ) -> Array:
        bound, size = block.properties.norm_bound or 0.0, block.shape[0]
        if "dynamic" in parameters:
            lagged = self._basis(block, context)(1j * omega)[size:]
            half = parameters["dynamic"] @ np.kron(np.eye(2), lagged)
            form = parameters["static"] + half + half.conj().T
        else:
            X, G = parameters["value_scaling"], parameters["value_skew"]
            form = np.block([[(bound > 0) * X, G], [G.T, -X]])
        units = np.repeat([1, bound or 1], size)
        return form / np.outer(units, units)


@hookimpl
def iqcore_multipliers() -> list[Multiplier]:
    return [Swapping()]


@hookimpl
def iqcore_uncertainties() -> list[type[Uncertainty]]:
    return [RateBoundedScalar]


@hookimpl
def iqcore_examples() -> list[Uncertainty]:
    return [RateBoundedScalar(1, 2.0, 0.5), RateBoundedScalar(2, 0.5, 1.0)]
