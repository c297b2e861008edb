"""An unknown constant delay, and the discs that its frequency response lies in."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar

import attrs
import numpy as np

from iqcore import Multiplier, StateSpace, Uncertainty, hookimpl
from iqcore.authoring import (
    COUNT,
    NONNEGATIVE,
    POLES,
    Array,
    Context,
    Factorization,
    Operator,
    Poles,
    Properties,
    PureDelay,
    basis_poles,
    diagonal_blocks,
    filter_basis,
    positive_definite,
    repeat,
    selectors,
    side_by_side,
    stack,
)

_LARGEST_SCALING = 12

# For a longest delay of one, exp(-jωτ) lies within |ρ(jω)| of c(jω). These are the numerators of
# c and ρ and their denominator, highest power first. A linear program placed the disc's edge
# through both ends of the arc, and ρ, whose zeros are stable, was then rounded outwards.
CENTRE = (0.0, -0.016939, -0.027008, -0.27302, 3.0)
RADIUS = (0.0012805, 0.03625, 0.26651, 1.4341, 2.0000001)
DENOMINATOR = (0.00096206, 0.012875, 0.1033, 0.40902, 1.0)


@attrs.frozen
class Delay(Uncertainty):
    """p(t) = q(t - τ) on `size` channels, for one constant τ between zero and `max_delay`."""

    kind: ClassVar[str] = "delay"
    size: int = attrs.field(validator=COUNT)
    max_delay: float = attrs.field(validator=NONNEGATIVE)

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size

    @property
    def properties(self) -> Properties:
        return Properties(
            structure="repeated",
            linear=True,
            time_invariant=True,
            odd=True,
            norm_bound=1.0,
            max_delay=self.max_delay,
            centre=np.eye(self.size),
        )

    def draw(self, rng: np.random.Generator, time_scale: float) -> Operator:
        return self.frozen(rng.uniform(0, 2, 1))  # one in two is the longest

    @property
    def freedom(self) -> int:
        return 1

    def frozen(self, levels: Array) -> PureDelay:
        return PureDelay(self.max_delay * float(np.clip(levels[0], 0, 1)))

    def scaled(self, factor: float) -> Delay:
        return attrs.evolve(self, max_delay=factor * self.max_delay)


def _disc(longest: float) -> StateSpace:
    """The column (c, ρ). Without any delay it is the point 1."""
    if longest == 0:
        return StateSpace.static([[1.0], [0.0]])
    basis = filter_basis(pole for pole in np.sort_complex(np.roots(DENOMINATOR)) if pole.imag > 0)
    points = 3.0 * np.arange(5)  # five values fix a function with these four poles
    values = [np.polyval(top, points) / np.polyval(DENOMINATOR, points) for top in (CENTRE, RADIUS)]
    rows = np.linalg.solve(np.hstack([basis(s) for s in points]).T, np.transpose(values)).T
    return rows @ StateSpace(basis.A / longest, basis.B / longest, basis.C, basis.D)


@attrs.frozen
class DelayDiscs(Multiplier):
    """∫₀ᵀ (|F q|² - |F p|² + |G ρ q|² - |G (p - c q)|²) dt ≥ 0 for stable filters F and G.

    At each frequency the delays fill an arc of the unit circle. It lies in the unit disc, and in
    a wide disc of centre c and radius |ρ| whose edge passes through its ends; sums of the two
    give the discs between, among them the smallest. Both the delay and (delay - c)/ρ are stable
    with a gain of at most one, so the constraint is hard. F*F = ψ*Xψ and G*G = ψ*Yψ.

    `poles` fixes the basis ψ. By default it follows the loop's dynamics.
    """

    name: ClassVar[str] = "delay"
    poles: Poles = attrs.field(default=None, validator=POLES)

    def refusal(self, block: Uncertainty) -> str | None:
        return "the block is not a constant delay" if block.properties.max_delay is None else None

    def supersedes(self, block: Uncertainty) -> tuple[str, ...]:
        return ("lti_dynamic", "time_varying")

    def _basis(self, block: Uncertainty, context: Context) -> StateSpace:
        size = block.shape[0]
        poles = basis_poles(self.poles, context, _LARGEST_SCALING // size - 1)
        return repeat(filter_basis(poles), size)

    def factorize(self, block: Uncertainty, context: Context) -> Factorization:
        psi, size = self._basis(block, context), block.shape[0]
        disc = repeat(_disc(block.properties.max_delay or 0.0), size)
        q, p, centre, radius = selectors(size, size, size, size)
        known = stack(np.eye(2 * size), disc @ np.eye(size, 2 * size))
        signals = np.vstack([q, p, radius, p - centre]) @ known
        X, Y = positive_definite("unit", psi.shape[0]), positive_definite("chord", psi.shape[0])
        middle = diagonal_blocks(X, -X, Y, -Y)
        return Factorization(side_by_side(psi, psi, psi, psi) @ signals, middle, hard=True)

    def formula(
        self, block: Uncertainty, context: Context, parameters: Mapping[str, Array], omega: float
    ) -> Array:
        longest = block.properties.max_delay or 0.0
        psi = self._basis(block, context)(1j * omega)
        X, Y = (psi.conj().T @ parameters[name] @ psi for name in ("unit", "chord"))
        s = 1j * omega * longest
        c, rho = (np.polyval(top, s) / np.polyval(DENOMINATOR, s) for top in (CENTRE, RADIUS))
        chord = [[abs(rho) ** 2 - abs(c) ** 2, np.conj(c)], [c, -1]]
        if not longest:
            chord = [[-1, 1], [1, -1]]
        return np.kron([[1, 0], [0, -1]], X) + np.kron(chord, Y)


@hookimpl
def iqcore_multipliers() -> list[Multiplier]:
    return [DelayDiscs()]


@hookimpl
def iqcore_uncertainties() -> list[type[Uncertainty]]:
    return [Delay]


@hookimpl
def iqcore_examples() -> list[Uncertainty]:
    return [Delay(1, 0.5), Delay(2, 0.2)]
