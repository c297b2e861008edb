"""Unmodelled linear dynamics, and their dynamic D scalings."""

from collections.abc import Mapping

import attrs
import numpy as np

from iqcore import FactorizationError, Multiplier, StateSpace, Uncertainty
from iqcore import authoring as iq
from iqcore.authoring import Array, Context, Factorization, Operator, Properties
from iqcore_plugins.time_varying import _FullBlock

_LARGEST_SCALING = 20
_MOST_STATES = 120
_DECADES = 10
_LEAST_LAG = 1e-4


def _phase(level: float) -> StateSpace:
    """(a - s)/(a + s), with a rising from zero (which gives -1) to infinity (which gives 1)."""
    if not 0 < level < 1:
        return StateSpace.static(1.0 if level >= 1 else -1.0)
    a = 10 ** (_DECADES * (level - 0.5))
    return StateSpace(-a, a, 2.0, -1.0)


def _through(omega: float, value: complex) -> StateSpace:
    """A system of constant gain whose response at the frequency is this value."""
    sign = 1 if value.imag < 0 else -1
    lag = abs(np.angle(sign * value))
    if not _LEAST_LAG < lag < np.pi - _LEAST_LAG:
        return StateSpace.static(value.real)
    a, gain = omega / np.tan(lag / 2), sign * abs(value)
    return StateSpace(-a, a, 2 * gain, -gain)


def _all_pass(rng: np.random.Generator, time_scale: float) -> StateSpace:
    a, damping = 10 ** rng.uniform(-1, 1) / time_scale, 10 ** rng.uniform(-1, 0)
    first = StateSpace(-a, a, 2.0, -1.0)
    second = StateSpace([[-2 * damping * a, -a], [a, 0]], [[2 * damping * a], [0]], [[-2, 0]], 1.0)
    return (StateSpace.static(1.0), first, first, second)[rng.integers(4)]


@attrs.frozen
class LtiDynamic(_FullBlock):
    """A stable `rows` × `columns` linear time-invariant system of peak gain at most `bound`."""

    kind = "lti_dynamic"

    @property
    def properties(self) -> Properties:
        return attrs.evolve(super().properties, time_invariant=True)

    def draw(self, rng: np.random.Generator, time_scale: float) -> Operator:
        U, _, V = np.linalg.svd(rng.standard_normal(self.shape), full_matrices=False)
        left, right = (iq.side_by_side(*(_all_pass(rng, time_scale) for _ in m)) for m in (U, V.T))
        inner = self.bound * min(rng.uniform(0, 4), 1) * U @ V
        return left @ inner if rng.random() < 0.5 else inner @ right

    @property
    def freedom(self) -> int:
        return 2 * (self.rows + self.columns) - 1

    def frozen(self, levels: Array) -> StateSpace:
        """A member of rank one, with a size and a phase on each channel, as a worst case has."""
        u, v, phases = np.split(levels, [self.rows, self.rows + self.columns])
        u, v = ((x - 0.5) / max(np.linalg.norm(x - 0.5), 0.1) for x in (u, v))
        left = iq.side_by_side(*map(_phase, phases[: self.rows]))
        right = iq.side_by_side(*map(_phase, [1.0, *phases[self.rows :]]))
        return left @ (self.bound * np.outer(u, v)) @ right

    def aligned(self, omega: float, q: Array, p: Array) -> StateSpace:
        turn = np.exp(-1j * np.angle(q[np.abs(q).argmax()]))  # which saves a state
        q, p = (turn * x / (np.linalg.norm(x) or 1) for x in (q, p))
        left, right = (iq.side_by_side(*(_through(omega, z) for z in x)) for x in (p, q.conj()))
        return left @ np.full(self.shape, self.bound) @ right


@attrs.frozen
class DynamicScalings(Multiplier):
    """∫₀ᵀ (b² |F q|² - |F p|²) dt ≥ 0 for a linear time-invariant block of gain at most b.

    The stable filter F commutes with the block: it is a scalar for a full block, a diagonal
    matrix for a diagonal one, and any matrix for a repeated one. F*F = ψ*Xψ with X ≥ 0, which
    reaches every nonnegative scaling that has the poles of the basis ψ. Dynamics may be as slow as
    they like, so only a constant gain keeps the constraint under a weight.

    `poles` fixes the basis. By default it follows the loop's dynamics.

    Veenman, Scherer and Köroğlu, European Journal of Control 31 (2016).
    """

    name = "lti_dynamic"
    discrete = weighted = True
    poles: iq.Poles = attrs.field(default=None, validator=iq.POLES)
    refusal = iq.requires("linear", "time_invariant", "norm_bound")

    def supersedes(self, block: Uncertainty) -> tuple[str, ...]:
        return () if block.properties.memoryless else ("time_varying",)

    def _basis(self, block: Uncertainty, context: Context) -> StateSpace:
        width = 1 if block.properties.structure == "full" else block.shape[0]
        budget = min(_LARGEST_SCALING // width - 1, _MOST_STATES // sum(block.shape))
        return iq.filter_basis(iq.basis_poles(self.poles, context, budget), context)

    def factorize(self, block: Uncertainty, context: Context) -> Factorization:
        if context.decay and not block.properties.memoryless:
            raise FactorizationError("the block has memory, and a weight may raise its gain")
        psi, b = self._basis(block, context), block.properties.norm_bound or 0.0
        x, y = (psi @ signal for signal in iq.signals(block))
        X, Y = iq.commuting_scalings("scaling", block, psi)
        return (b**2 * x.T @ X @ x - y.T @ Y @ y).factorization(hard=True)

    def formula(
        self, block: Uncertainty, context: Context, parameters: Mapping[str, Array], omega: float
    ) -> Array:
        (rows, columns), known = block.shape, block.properties
        psi, b = self._basis(block, context)(context.point(omega)), known.norm_bound or 0.0

        def scaling(name: str, width: int = 1) -> Array:
            wide = np.kron(psi, np.eye(width))
            return wide.conj().T @ parameters[name] @ wide

        if known.structure == "full":
            return scaling("scaling") * np.diag([b * b] * columns + [-1] * rows)
        if known.structure == "repeated":
            return np.kron(np.diag([b * b, -1]), scaling("scaling", rows))
        D = np.diag([scaling(f"scaling_{i}").item() for i in range(rows)])
        return np.kron(np.diag([b * b, -1]), D)


_EXAMPLES = LtiDynamic(1, 1, 2.0), LtiDynamic(1, 2, 0.5)
iq.register(globals(), DynamicScalings(), LtiDynamic, examples=_EXAMPLES)
