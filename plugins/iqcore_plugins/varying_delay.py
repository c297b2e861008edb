"""A delay that varies in time, and constraints that come from Lyapunov-Krasovskii functionals.

Each multiplier has a free matrix M on the signals z that the loop can see. Its conditions keep
zᵀMz above the change of a functional V ≥ 0, whatever the past of q is that the loop cannot see. So
∫₀ᵀ zᵀMz dt ≥ V(T) ≥ 0. M is also concave in p, so that this holds on the way from no delay.

Jensen's inequality, the bound 1/√(1 - rate) and the error of swapping a filter with the delay are
all among the cases. With a decay rate α, the change of V is that of exp(2αt) V.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from iqcore import FactorizationError, Multiplier, StateSpace, Uncertainty
from iqcore import authoring as iq
from iqcore.authoring import Affine, Array, Context, Factorization, Operator, Properties
from iqcore_plugins.delay import SAMPLE_TIME, _Delays, growth_over

_WIDEST = 3
"""The most entries of the signal that a functional is built on. Its parameters grow fast."""
_FAST = 20.0
"""The rate of the filter that stands in for a derivative, times the longest delay."""


@attrs.frozen
class TimeVaryingDelay(_Delays):
    """p(t) = q(t - τ(t)) on `size` channels, with τ in [0, `max_delay`] and |dτ/dt| ≤ `rate`.

    Without a rate, τ may jump. With a `sample_time`, which a problem sets, τ is rounded down to
    whole steps.
    """

    kind = "varying_delay"
    rate: float | None = attrs.field(
        default=None, validator=attrs.validators.optional(iq.NONNEGATIVE)
    )
    sample_time: float | None = attrs.field(default=None, validator=SAMPLE_TIME, kw_only=True)

    @property
    def _is_slow(self) -> bool:
        """Whether t - τ rises at a rate that is bounded away from zero."""
        return self.sample_time is None and self.rate is not None and self.rate < 1

    @property
    def properties(self) -> Properties:
        longest = self._ends[1]
        constant, bound = self.rate == 0 or not longest, None
        if constant:
            bound = 1.0
        elif self.sample_time is not None:
            bound = math.sqrt(self._steps[1] + 1) * (1 + 1e-15)
        elif self._is_slow:
            bound = (1 + 1e-15) / math.sqrt(1 - (self.rate or 0.0))
        return Properties(
            structure="repeated",
            linear=True,
            time_invariant=constant,
            odd=True,
            norm_bound=bound,
            max_delay=longest if constant else None,
            centre=np.eye(self.size),
        )

    def draw(self, rng: np.random.Generator, time_scale: float) -> Operator:
        """A constant, or a wave that rises, rests and falls, mostly as fast as it may."""
        if self.properties.time_invariant or rng.random() < 0.15:
            return self.frozen(rng.uniform(0, 2, 1))
        top, fastest = self._ends[1], self.rate or 1e3
        bottom = self.frozen(rng.uniform(-2, 0.8, 1)).delay % top
        slopes = np.minimum([rng.choice([1.0, 1.0, fastest, 0.3]), fastest], fastest)
        rests = time_scale * np.where(rng.random(2) < [0.8, 0.3], rng.uniform(0.5, 1.5, 2), 1e-3)
        if (step := self.sample_time) is None:
            rise, fall = (top - bottom) / slopes * (1 + 1e-9)
            times = np.cumsum([0, rise, rests[0], fall, rests[1]])
            return iq.VaryingDelay(times, [bottom, top, top, bottom, bottom], periodic=True)
        low, high, strides = round(bottom / step), self._steps[1], slopes.astype(int).clip(1)
        legs = np.arange(low, high, strides[0]), np.arange(high, low, -strides[1])
        dwells = np.repeat(np.ceil(1 / slopes), [len(leg) for leg in legs])
        dwells[[0, len(legs[0])]] += np.floor(rests / step)
        times, delays = np.r_[0, np.cumsum(dwells)], np.r_[*legs, low]
        return iq.VaryingDelay(step * times, step * delays, hold=True, periodic=True)


def _varies(block: Uncertainty) -> str | None:
    if not isinstance(block, TimeVaryingDelay):
        return "the block is not a varying delay"
    return "the delay is constant" if block.properties.time_invariant else None


def _is_slow(block: Uncertainty) -> str | None:
    slow = isinstance(block, TimeVaryingDelay) and block._is_slow
    return None if slow else "the delay has no rate below one in continuous time"


def _square(x: Array, X: Affine) -> Affine:
    return x.T @ X @ x


def _two_stretches(R: Affine, moments: Array) -> tuple[Affine, Affine]:
    """The reciprocally convex bound on the integrals over [t - τ, t] and [t - h, t - τ].

    If one is at least aᵀRa/λ and the other bᵀRb/(1 - λ), their sum is at least this form in the
    `moments` (a, b), provided that the matrix that is returned with it is semidefinite.
    """
    X = iq.free("coupling", *R.shape)
    both = iq.block_matrix([[R, X], [X.T, R]])
    return _square(moments, both), both


@attrs.frozen(eq=False)
class _Functional:
    """V = ηᵀPη + ∫ uᵀQu over [t - τ, t] + ∫ vᵀSv over [t - h, t] + ∬ v'ᵀRv'.

    Time is counted in units of h, and every signal is a matrix on one vector.

    Attributes
    ----------
    v, slope, delayed
        A differentiable signal, its derivative, and its value at t - τ.
    oldest, recent, early
        v(t - h), and the means of v over [t - τ, t] and over [t - h, t - τ].
    u, u_delayed
        A signal that holds v, and its value at t - τ.
    """

    v: Array
    slope: Array
    delayed: Array
    oldest: Array
    recent: Array
    early: Array
    u: Array
    u_delayed: Array

    def conditions(
        self,
        form: Affine,
        block: TimeVaryingDelay,
        context: Context,
        states: Sequence[tuple[Array, Array, bool]] = (),
    ) -> list[Affine]:
        """What keeps the form above the change of V. It is convex in τ and in its rate.

        η holds v, its two integrals, and the `states`. Each comes with its derivative, and with
        whether that runs on the clock t - τ. The integrals of v'ᵀRv' are bounded by the first two
        terms of Bessel's inequality for Legendre polynomials.
        """
        v, delayed, oldest, n = self.v, self.delayed, self.oldest, len(self.v)
        fade, decay = growth_over(context, block.max_delay) ** -2, context.decay * block.max_delay
        R, S = (iq.positive_definite(name, n) for name in ("slope", "window"))
        stretches = (v, delayed, self.recent), (delayed, oldest, self.early)
        moments = np.vstack([x for a, b, mean in stretches for x in (a - b, a + b - 2 * mean)])
        bound, both = _two_stretches(iq.kron(np.diag([1.0, 3.0]), R), moments)
        form = form - _square(v, S) - _square(self.slope, R) + fade * (_square(oldest, S) + bound)
        P = iq.positive_definite("storage", n * (2 + (block.rate is not None) + len(states)))
        Q = iq.positive_definite("delayed", len(self.u))
        conditions = [both]
        for share in (0.0, 1.0):
            for pace in (1.0,) if block.rate is None else (1 - block.rate, 1 + block.rate):
                parts, left = [share * self.recent, (1 - share) * self.early], form
                rates = [v - pace * delayed, pace * delayed - oldest]
                if block.rate is None:  # only their sum has a derivative
                    parts, rates = [parts[0] + parts[1]], [v - oldest]
                else:
                    leaving = min(pace, pace * fade) * _square(self.u_delayed, Q)
                    left = left - _square(self.u, Q) + leaving
                eta = np.vstack([v, *parts, *(x for x, _, _ in states)])
                own = (rate * (pace if late else 1.0) for _, rate, late in states)
                half = eta.T @ P @ (np.vstack([self.slope, *rates, *own]) + decay * eta)
                conditions.append(left - half - half.T)
        return conditions


def _width(block: Uncertainty, copies: int = 1) -> int:
    """How many channels a functional couples. Where that is too wide, all share a scalar one."""
    return block.shape[0] if copies * block.shape[0] <= _WIDEST else 1


def _factorization(
    z: Sequence[iq.Signal], M: Affine, conditions: list[Affine], from_p: int
) -> Factorization:
    """zᵀMz, where the last `from_p` rows of M are for the signals that p drives."""
    parts = [place.T @ x for place, x in zip(iq.selectors(*map(len, z)), z, strict=True)]
    stacked = sum(parts[1:], parts[0])
    form = stacked.T @ iq.kron(M, np.eye(len(stacked) // M.shape[0])) @ stacked
    concave = -M[-from_p:, -from_p:]
    return form.factorization(hard=True, constraints=[*conditions, concave])


def _formula(block: Uncertainty, M: Array, on_q: Sequence[Any], on_p: Sequence[Any]) -> Array:
    """Ψ*MΨ, where z holds these multiples of q and then those of p."""
    rows = [*([x, 0] for x in on_q), *([0, x] for x in on_p)]
    width = len(M) // len(rows)
    psi = np.kron(rows, np.eye(width))
    return np.kron(psi.conj().T @ M @ psi, np.eye(block.shape[0] // width))


def _delay(block: Uncertainty, context: Context) -> TimeVaryingDelay:
    if not isinstance(block, TimeVaryingDelay):
        raise FactorizationError("the block is not a varying delay")
    return block.at_sample_time(context.sample_time)


@attrs.frozen
class AnyRate(Multiplier):
    """A form in (q, dq/dt, p) for a delay of any rate; in discrete time, in q, its step and p.

    At a rate of one or more, t - τ can stand still. The delay then has no L2 gain from q alone, so
    in continuous time q may have no feedthrough.
    """

    name = "varying_delay"
    discrete = weighted = True
    refusal = iq.requires(_varies)

    def factorize(self, block: Uncertainty, context: Context) -> Factorization:
        block = _delay(block, context)
        if context.sample_time is not None:
            return self._in_steps(block, context)
        n, h = _width(block), block.max_delay
        q, slope, p, *unseen = iq.selectors(*[n] * 6)
        M = iq.symmetric("middle", 3 * n)
        given, delayed, rate = iq.signals(block, derivative=True)
        functional = _Functional(q, slope, p, *unseen, q, p)  # type: ignore[call-arg]
        conditions = functional.conditions(_square(np.vstack([q, slope, p]), M), block, context)
        z = [given, h * (rate - context.decay * given), delayed]
        return _factorization(z, M, conditions, n)

    def _in_steps(self, block: TimeVaryingDelay, context: Context) -> Factorization:
        """Sums replace the integrals, and each value of q is read at most steps + 1 times."""
        n, steps = _width(block), float(block._steps[1])
        q, change, p, oldest = iq.selectors(*[n] * 4)
        fade = growth_over(context, block._ends[1]) ** -2
        Q, R, S = (iq.positive_definite(name, n) for name in ("delayed", "slope", "window"))
        bound, both = _two_stretches(R, np.vstack([q - p, p - oldest]))
        gained = (steps + 1) * _square(q, Q) + _square(q, S) + _square(change, R)
        lost = _square(p, Q) + _square(oldest, S) + bound
        M, (given, delayed) = iq.symmetric("middle", 3 * n), iq.signals(block)
        before = StateSpace(0.0, 1.0, math.exp(context.decay * (block.sample_time or 0.0)), 0.0)
        condition = _square(np.vstack([q, change, p]), M) - gained + fade * lost
        z = [given, steps * (given - before @ given), delayed]
        return _factorization(z, M, [both, condition], n)

    def formula(
        self, block: Uncertainty, context: Context, parameters: Mapping[str, Array], omega: float
    ) -> Array:
        block, s, step = _delay(block, context), 1j * omega - context.decay, context.sample_time
        slope = block.max_delay * s if step is None else block._steps[1] * (1 - np.exp(-s * step))
        return _formula(block, parameters["middle"], [1, slope], [1])


@attrs.frozen
class SlowRate(Multiplier):
    """A form in q, p and their images under low-pass filters, for a delay of rate below one.

    The functional is built on the filtered q. Its delayed value differs from the filtered p by an
    error that only dτ/dt drives, which is the swapping lemma of Kao and Rantzer (2007). One filter
    is fast, and stands in for a derivative. One more comes from the loop, unless `poles` gives
    the rates of the further ones.
    """

    name = "slow_delay"
    weighted = True
    poles: tuple[float, ...] | None = attrs.field(default=None, validator=iq.RATES)
    refusal = iq.requires(_varies, _is_slow)

    def supersedes(self, block: Uncertainty) -> tuple[str, ...]:
        slow = isinstance(block, TimeVaryingDelay) and (block.rate or 0.0) <= 0.75
        return ("time_varying", "varying_delay") if slow else ("time_varying",)

    def _margins(self, block: TimeVaryingDelay, context: Context) -> Array:
        """By how much each filter is faster than the decay rate."""
        further = [abs(pole) for pole in context.poles[:1]] if self.poles is None else self.poles
        return np.array([_FAST / block.max_delay, *further])

    def factorize(self, block: Uncertainty, context: Context) -> Factorization:
        block = _delay(block, context)
        h, margins = block.max_delay, self._margins(block, context)
        n = _width(block, len(margins))
        rates, k = margins + context.decay, len(margins) * n
        q, x, p, y, late, *unseen = iq.selectors(n, k, n, k, k, k, k, k)

        def slope(state: Array, driven_by: Array) -> Array:
            return np.repeat(h * rates, n)[:, None] * (np.tile(driven_by, (k // n, 1)) - state)

        M, now, then = iq.symmetric("middle", 2 * (n + k)), np.vstack([q, x]), np.vstack([p, late])
        functional = _Functional(x, slope(x, q), late, *unseen, now, then)  # type: ignore[call-arg]
        states = (y, slope(y, p), False), (late, slope(late, p), True)
        conditions = functional.conditions(
            _square(np.vstack([now, p, y]), M), block, context, states
        )
        eye = np.eye(len(rates) + 1)
        bank = StateSpace(-np.diag(margins), rates[:, None], eye[:, 1:], eye[:, :1])
        return _factorization([bank @ s for s in iq.signals(block)], M, conditions, n + k)

    def formula(
        self, block: Uncertainty, context: Context, parameters: Mapping[str, Array], omega: float
    ) -> Array:
        margins = self._margins(_delay(block, context), context)
        psi = [1, *(margins + context.decay) / (1j * omega + margins)]
        return _formula(block, parameters["middle"], psi, psi)


_EXAMPLES = TimeVaryingDelay(1, 0.5), TimeVaryingDelay(1, 0.4, 1.5), TimeVaryingDelay(2, 0.3, 0.5)
iq.register(globals(), AnyRate(), SlowRate(), TimeVaryingDelay, examples=_EXAMPLES)
