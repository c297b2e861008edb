"""How fast the unsaturated loop grows or decays under given linear members, and from where."""

from __future__ import annotations

from collections.abc import Sequence
from typing import final

import attrs
import numpy as np

from iqcore._falsify.floquet import product, transitions
from iqcore._falsify.lpv import is_delayed, lpv_model, time_invariant, tustin
from iqcore._linear.arrays import Array, block_diagonal
from iqcore._linear.statespace import StateSpace
from iqcore._model.linear_witness import rational
from iqcore._model.operators import Operator, VaryingDelay, VaryingGain
from iqcore._model.problem import Problem, is_sampled
from iqcore._simulation.history import whole_steps
from iqcore._simulation.lft import Element, channels, close_lft

# Rounding alone moves a triple multiplier at one by about 1e-5.
_LEAST_DOUBT = 1e-4
_MOST_STEPS = 5000
_MOST_ENTRIES = 2e7


@final
@attrs.frozen(eq=False)
class Growth:
    """An exponential rate that is reached, and an initial state of the simulation that shows it."""

    rate: float
    direction: Array


def is_approximated(problem: Problem, members: Sequence[Operator], period: float) -> bool:
    """Whether the monodromy matrix is that of a stand-in, so that only a true run can decide."""
    if step := problem.plant.sample_time:
        return abs(period / step - round(period / step)) > 1e-9
    return is_sampled(problem) or any(map(is_delayed, members))


def periodic_growth(problem: Problem, members: Sequence[Operator], period: float) -> Growth | None:
    """The growth. Every time-varying member must have this period.

    Unless it is a stand-in's, the monodromy matrix is computed twice, the second time with three
    times the steps, and far more than the difference is taken off.
    """
    try:
        with np.errstate(all="ignore"):
            found = _dominant(_monodromy(problem, members, period, 6))
            rate = found.rate - _LEAST_DOUBT
            if not is_approximated(problem, members, period):
                rate -= 10 * abs(
                    found.rate - _dominant(_monodromy(problem, members, period, 2)).rate
                )
    except ValueError:  # an ill-posed loop, an overflow or too many steps, which prove nothing
        return None
    direction = _of_true_loop(problem, members, found.direction)
    return Growth(rate / period, direction) if np.isfinite(rate) else None


def frozen_direction(problem: Problem, members: Sequence[Operator]) -> Array:
    """The slowest mode under time-invariant members."""
    lpv = lpv_model(problem, members, order=8)
    poles, modes = np.linalg.eig(lpv.system.A)
    return _of_true_loop(problem, members, modes[:, lpv.time.exponents(poles).real.argmax()].real)


def _dominant(monodromy: Array) -> Growth:
    multipliers, vectors = np.linalg.eig(monodromy)
    top = np.abs(multipliers).argmax()
    return Growth(float(np.log(np.abs(multipliers[top]))), vectors[:, top].real)


def _monodromy(problem: Problem, members: Sequence[Operator], period: float, parts: int) -> Array:
    lft = close_lft(problem, rational(members, problem.uncertainty, time=problem._time))
    moving = [e for e in lft.elements if isinstance(e.law, VaryingGain | VaryingDelay)]
    laws = [e.law for e in moving if isinstance(e.law, VaryingGain)]
    G, time = time_invariant(lft)
    G = G[channels(moving)]
    if time.step:
        count = max(round(period / time.step), 1)
        return _stepped(G, moving, time.step, count, whole=not is_sampled(problem))
    if lags := [e.law.delays.max() for e in moving if isinstance(e.law, VaryingDelay)]:
        count = min(int(4 * parts * np.ceil(period / (min(lags) or period))), _MOST_STEPS)
        step = period / count
        return _stepped(tustin(G, step), moving, step, count, offset=0.5)
    corners = np.unique(np.concatenate([[0, period], *(law.times for law in laws)]))
    if not all(law.hold for law in laws):
        corners = np.union1d(corners, np.linspace(0, period, 33))
    lengths = np.repeat(np.diff(corners) / parts, parts)
    middles = np.cumsum(lengths) - lengths / 2
    gains = np.array([block_diagonal(*(law(t) for law in laws)) for t in middles])
    return product(transitions(G, gains, lengths))


def _stepped(
    G: StateSpace, moving: Sequence[Element], step: float, count: int,
    *, offset: float = 1e-7, whole: bool = False,
) -> Array:  # fmt: skip
    """The monodromy matrix of a discrete G. A varying delay is a gain on the past values of q.

    It reads between two of them, unless it lasts `whole` steps as on a discrete plant.
    """
    times = step * (np.arange(count) + offset)
    delays = [e.law(times) if isinstance(e.law, VaryingDelay) else 0 * times for e in moving]
    lags = [whole_steps(delay, step) if whole else delay / step for delay in delays]
    taps = np.arange(int(np.ceil(np.max(lags, initial=0.0) - 1e-6)) + 1)
    (outputs, inputs), n = G.shape, G.order
    if count * (n + len(taps) * outputs) ** 2 > _MOST_ENTRIES:
        raise ValueError("the period has too many steps")
    gains, q, p = np.zeros((count, inputs, len(taps), outputs)), 0, 0
    for element, lag in zip(moving, lags, strict=True):
        law, (rows, columns) = element.law, element.port.block.shape
        gain = law(times) if isinstance(law, VaryingGain) else np.eye(rows)[None]
        shares = (1 - np.abs(lag[:, None] - taps)).clip(0)
        gains[:, p : p + rows, :, q : q + columns] = gain[:, :, None] * shares[:, None, :, None]
        p, q = p + rows, q + columns
    past = outputs * (len(taps) - 1)
    C = block_diagonal(G.C, np.eye(past))
    D = np.vstack([G.D, np.zeros((past, inputs))])
    A = np.vstack([np.pad(G.A, ((0, 0), (0, past))), C[:past]])
    tapped = StateSpace(A, np.vstack([G.B, D[:past]]), C, D)
    return product(transitions(tapped, gains.reshape(count, inputs, len(D)), None))


def _of_true_loop(problem: Problem, members: Sequence[Operator], state: Array) -> Array:
    """Where delays were given states, only the loop's own part is kept."""
    if not any(map(is_delayed, members)):
        return state
    lft = close_lft(problem, members)
    kept = lft.loop.system.order
    return np.pad(state[:kept], (0, lft.system.order - kept))
