"""A constant delay, known or not, and the discs that its frequency response lies in."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import attrs
import numpy as np

from iqcore import FactorizationError, InputError, Multiplier, StateSpace, Uncertainty
from iqcore import authoring as iq
from iqcore.authoring import (
    Array,
    Context,
    Factorization,
    Operator,
    Properties,
    QuadraticForm,
    Signal,
)
from iqcore_plugins.delay_approximation import HIGHEST_ORDER, approximation, error_gain

_MOST_STATES = 1000
_LARGEST_SCALING = 12

# For a longest delay of one, exp(-jωτ) lies within |ρ(jω)| of c(jω). These are the numerators of
# c and ρ and their denominator, highest power first. A linear program placed the disc's edge
# through both ends of the arc, and ρ, whose zeros are stable, was then rounded outwards.
CENTRE = (0.0, -0.016939, -0.027008, -0.27302, 3.0)
RADIUS = (0.0012805, 0.03625, 0.26651, 1.4341, 2.0000001)
DENOMINATOR = (0.00096206, 0.012875, 0.1033, 0.40902, 1.0)


def SAMPLE_TIME(instance: Any, field: Any, value: Any) -> None:
    """Validator: None, or a positive number."""
    object.__setattr__(instance, field.name, Context(sample_time=value).sample_time)


@attrs.frozen
class _Delays(Uncertainty):
    """What the kinds share that delay `size` channels by `min_delay` to `max_delay`."""

    freedom = 1
    min_delay = 0.0
    size: int = attrs.field(validator=iq.COUNT)
    max_delay: float = attrs.field(validator=iq.NONNEGATIVE)
    sample_time: float | None = attrs.field(kw_only=True)  # each kind lists it again, as its last

    @property
    def _steps(self) -> tuple[int, int]:
        """The fewest and the most steps. An end that misses one by rounding reaches it."""
        step = self.sample_time or 1.0
        return math.ceil(self.min_delay / step - 1e-9), math.floor(self.max_delay / step + 1e-9)

    @property
    def _ends(self) -> tuple[float, float]:
        """The shortest and the longest member."""
        if self.sample_time is None:
            return self.min_delay, self.max_delay
        return self._steps[0] * self.sample_time, self._steps[1] * self.sample_time

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size

    def frozen(self, levels: Array) -> iq.PureDelay:
        (shortest, longest), level = self._ends, float(np.clip(levels[0], 0, 1))
        delay = min(max((1 - level) * shortest + level * longest, shortest), longest)
        step = self.sample_time
        return iq.PureDelay(delay if step is None else round(delay / step) * step)

    def scaled(self, factor: float) -> Self:
        """The shortest delay stays, and the width of the range is scaled."""
        start = min(self._ends[0], self.max_delay)
        return attrs.evolve(self, max_delay=start + factor * (self.max_delay - start))

    def at_sample_time(self, sample_time: float | None) -> Self:
        same = sample_time == self.sample_time
        return self if same else attrs.evolve(self, sample_time=sample_time)


@attrs.frozen
class Delay(_Delays):
    """p(t) = q(t - τ) on `size` channels, for one constant τ from `min_delay` to `max_delay`.

    Equal ends give a known dead time. Proofs put an approximation of `min_delay` with `order`
    states a channel into the loop, and cover its error. With a `sample_time`, which a problem
    sets, τ is a whole number of steps and nothing is approximated.
    """

    kind = "delay"
    min_delay: float = attrs.field(default=0.0, validator=iq.NONNEGATIVE)
    order: int = attrs.field(default=6, validator=iq.COUNT, kw_only=True)
    sample_time: float | None = attrs.field(default=None, validator=SAMPLE_TIME, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if self.min_delay > self.max_delay:
            raise InputError(f"min_delay: is {self.min_delay:g}, above max_delay")
        if self.order > HIGHEST_ORDER:
            raise InputError(f"order: must be at most {HIGHEST_ORDER}, found {self.order}")
        if self.sample_time is None:
            return
        fewest, most = self._steps
        if fewest > most:
            raise InputError(
                f"max_delay: the range from {self.min_delay:g} to {self.max_delay:g} holds no "
                f"whole number of steps of {self.sample_time:g}"
            )
        if fewest * self.size > _MOST_STATES:
            raise InputError(
                f"min_delay: needs more than {_MOST_STATES} states at this sample time"
            )

    @property
    def properties(self) -> Properties:
        shortest, longest = self._ends
        return Properties(
            structure="repeated",
            linear=True,
            time_invariant=True,
            odd=True,
            norm_bound=1.0,
            max_delay=longest,
            centre=None if shortest else np.eye(self.size),
        )

    def draw(self, rng: np.random.Generator, time_scale: float) -> Operator:
        return self.frozen(rng.uniform(-1 if self.min_delay else 0, 2, 1))  # most are at an end

    def split(self) -> Sequence[Self]:
        """Halves of a range. A known dead time has one part, which is approximated more finely."""
        (low, high), step = self._ends, self.sample_time
        if step is not None:
            below = sum(self._steps) // 2
            parts = [(low, below * step), ((below + 1) * step, high)] * (low < high)
            return [attrs.evolve(self, min_delay=a, max_delay=b) for a, b in parts]
        if low < (middle := (low + high) / 2) < high:
            finer = attrs.evolve(self, order=min(self.order + bool(low), HIGHEST_ORDER))
            return attrs.evolve(finer, max_delay=middle), attrs.evolve(finer, min_delay=middle)
        finer = attrs.evolve(self, order=min(2 * self.order, HIGHEST_ORDER))
        return [finer] * (low > 0 and finer != self)

    def expansion(self) -> tuple[StateSpace, Uncertainty] | None:
        """The shortest delay, followed by one between zero and the width of the range."""
        (shortest, longest), step = self._ends, self.sample_time
        if not shortest:
            return None
        rest: Uncertainty
        if step is not None:
            fewest, most = self._steps
            line = StateSpace(np.eye(fewest, k=-1), np.eye(fewest, 1), np.eye(fewest)[-1:], 0.0)
            known = np.eye(2)[::-1] @ iq.side_by_side(line, np.eye(1))
            rest = Delay(self.size, (most - fewest) * step, sample_time=step)
            return iq.repeat(known, self.size), rest
        width = math.nextafter(longest - shortest, math.inf) if longest > shortest else 0.0
        rest = _Remainder(self.size, shortest, self.order, width)
        inputs = np.eye(3 if width else 2)
        model = iq.stack(approximation(shortest, self.order) @ inputs[:1], inputs)
        near, error_weight, q, error, *later = np.eye(model.shape[0])
        p, *onward = [*later, near + error]
        return iq.repeat(np.array([p, q, near, error_weight, *onward]) @ model, self.size), rest


@attrs.frozen
class _Remainder(Uncertainty):
    """What is left of a delay once the approximation (c, w) of its `dead_time` is in the loop.

    It takes (q, c q, w q) to the error exp(-s dead_time) q - c q, and means nothing for other
    inputs. With a `width`, a last input passes through a delay from zero to that. `frozen` and
    `draw` only come near members.
    """

    kind = "delay"
    freedom = 1
    size: int
    dead_time: float
    order: int
    width: float

    @property
    def shape(self) -> tuple[int, int]:
        later = self.size * bool(self.width)
        return self.size + later, 3 * self.size + later

    @property
    def properties(self) -> Properties:
        centre = np.zeros(self.shape)
        centre[self.size :, 3 * self.size :] = np.eye(self.shape[0] - self.size)
        return Properties(linear=True, time_invariant=True, odd=True, centre=centre)

    def draw(self, rng: np.random.Generator, time_scale: float) -> Operator:
        return self.frozen(rng.uniform(-1, 2, 1))

    def frozen(self, levels: Array) -> StateSpace:
        delay = self.width * float(np.clip(levels[0], 0, 1))
        if not delay:
            return StateSpace.static(self.properties.centre)
        later = approximation(delay, self.order)[0, :]
        return iq.repeat(iq.side_by_side(np.zeros((1, 3)), later), self.size)


def _disc(longest: float, context: Context) -> StateSpace:
    """The column (c, ρ). Without any delay it is the point 1.

    It also serves in discrete time, since the bilinear map overstates every frequency.
    """
    if longest == 0:
        return StateSpace.static([[1.0], [0.0]])
    poles = np.array([pole for pole in np.sort_complex(np.roots(DENOMINATOR)) if pole.imag > 0])
    basis, step = iq.filter_basis(poles / longest, context), context.sample_time
    points = np.array([0.0, 3.0, 8.0])  # their values fix a function with these four poles
    omegas = points / longest if step is None else 2 * np.arctan(points / longest * step / 2) / step
    known = np.hstack([basis(context.point(omega)) for omega in omegas]).T
    wanted = np.transpose(_centre_and_radius(1j * points))
    rows = np.linalg.solve(*(np.vstack([x.real, x.imag[1:]]) for x in (known, wanted)))
    return rows.T @ basis


def _centre_and_radius(s: Any) -> list[Any]:
    return [np.polyval(top, s) / np.polyval(DENOMINATOR, s) for top in (CENTRE, RADIUS)]


def growth_over(context: Context, delay: float) -> float:
    """By how much the weight exp(αt) grows over a delay, rounded up."""
    if context.decay * delay > 300:
        raise FactorizationError("the decay rate is too high for so long a delay")
    return math.exp(context.decay * delay) * (1 + 1e-12) if context.decay * delay else 1.0


def _delays_only(block: Uncertainty) -> str | None:
    known = isinstance(block, _Remainder) or block.properties.max_delay is not None
    return None if known else "the block is not a constant delay"


def _within(name: str, basis: StateSpace, radius: Signal, distance: Signal) -> QuadraticForm:
    """|F radius|² - |F distance|², for any filter F with the poles of the basis."""
    x, y = basis @ radius, basis @ distance
    X = iq.positive_definite(name, len(x))
    return x.T @ X @ x - y.T @ X @ y


def _arc(
    q: Signal, p: Signal, longest: float, basis: StateSpace, context: Context
) -> QuadraticForm:
    """A weighted delay is a plain one times a factor from 1 to `growth`, and |ρ| is at least 1."""
    disc, growth = _disc(longest, context) @ q, growth_over(context, longest)
    unit = _within("unit", basis, growth * q, p)
    return unit + _within("chord", basis, growth * disc[len(q) :], p - disc[: len(q)])


def _remainder(block: _Remainder, basis: StateSpace, context: Context) -> QuadraticForm:
    """The error sets in at a frequency that the dead time fixes, and so does its basis.

    With a weight, c may lie outside the wider unit disc, which is then left out.
    """
    n, (inputs, outputs) = block.size, iq.signals(block)
    q, near, error_weight, onward = (inputs[k * n : (k + 1) * n] for k in range(4))
    gain = error_gain(block.order) * growth_over(context, block.dead_time)
    own = iq.filter_basis([-block.order / (3 * block.dead_time)] * 2)
    form = _within("error", own, gain * error_weight, outputs[:n])
    if not context.decay:
        form += _within(
            "dead_time", iq.filter_basis([]) if block.width else basis, q, near + outputs[:n]
        )
    return form + _arc(onward, outputs[n:], block.width, basis, context) if block.width else form


@attrs.frozen
class DelayDiscs(Multiplier):
    """∫₀ᵀ (|F q|² - |F p|² + |G ρ q|² - |G (p - c q)|²) dt ≥ 0 for stable filters F and G.

    At each frequency constant delays fill an arc of the unit circle. It lies in the unit disc, and
    in a wide disc of centre c and radius |ρ| whose edge passes through its ends; sums of the two
    give the discs between, among them the smallest. Both the delay and (delay - c)/ρ are stable
    with a gain of at most one, so the constraint is hard. F*F = ψ*Xψ and G*G = ψ*Yψ.

    A dead time likewise lies in the unit disc, and in a small one around its approximation.

    `poles` fixes the basis ψ. By default it follows the loop's dynamics.

    After Megretski and Rantzer, IEEE Transactions on Automatic Control 42 (1997).
    """

    name = "delay"
    discrete = weighted = True
    poles: iq.Poles = attrs.field(default=None, validator=iq.POLES)
    refusal = iq.requires(_delays_only)

    def supersedes(self, block: Uncertainty) -> tuple[str, ...]:
        return ("lti_dynamic", "time_varying")

    def _basis(self, block: Uncertainty, context: Context) -> StateSpace:
        known = context.sample_time is not None and block.properties.max_delay == 0  # so p = q
        states = 0 if known else _LARGEST_SCALING // block.shape[0] - 1
        poles = iq.basis_poles(self.poles, context, states)
        return iq.filter_basis(poles, context)

    def factorize(self, block: Uncertainty, context: Context) -> Factorization:
        basis = self._basis(block, context)
        if isinstance(block, _Remainder):
            return _remainder(block, basis, context).factorization(hard=True)
        q, p = iq.signals(block)
        form = _arc(q, p, block.properties.max_delay or 0.0, basis, context)
        return form.factorization(hard=True)

    def formula(
        self, block: Uncertainty, context: Context, parameters: Mapping[str, Array], omega: float
    ) -> Array | None:
        if isinstance(block, _Remainder):
            return None
        longest, step = block.properties.max_delay or 0.0, context.sample_time
        psi = np.kron(self._basis(block, context)(context.point(omega)), np.eye(block.shape[0]))
        X, Y = (psi.conj().T @ parameters[name] @ psi for name in ("unit", "chord"))
        s = 1j * longest * (omega if step is None else 2 * np.tan(omega * step / 2) / step)
        c, rho = _centre_and_radius(s)
        growth = math.exp(context.decay * longest)
        chord = [[abs(growth * rho) ** 2 - abs(c) ** 2, np.conj(c)], [c, -1]]
        if not longest:
            chord = [[-1, 1], [1, -1]]
        return np.kron([[growth**2, 0], [0, -1]], X) + np.kron(chord, Y)


_EXAMPLES = Delay(1, 0.5), Delay(2, 0.2), Delay(1, 0.5, min_delay=0.3)
iq.register(globals(), DelayDiscs(), Delay, examples=_EXAMPLES)
