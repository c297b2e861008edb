"""Floquet analysis: the periodic gain under which a linear loop grows fastest.

The growth over a period is the spectral radius of the monodromy matrix. Its eigenvectors give
the gradient for every step at once, and the parameters answer with their worst path.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import final

import attrs
import numpy as np
from scipy import linalg

from iqcore._falsify.lpv import LpvModel, Paths
from iqcore._linear.arrays import Array
from iqcore._linear.scaling import frequency_range
from iqcore._linear.statespace import StateSpace
from iqcore._search.budget import Budget

STEPS = 32
_CLEAR_GROWTH = 0.05


@final
@attrs.frozen(eq=False)
class FloquetMode:
    """Periodic paths, the exponential rate at which the loop then grows, and its gradients."""

    period: float
    step: float
    paths: Paths
    rate: float
    gradients: Sequence[Array]


def transitions(G: StateSpace, gains: Array, lengths: Array | None) -> Array:
    """The transition matrix over each step, while G is closed by that step's gain.

    Without the `lengths` of the steps, G is discrete.
    """
    A = G.A + G.B @ np.linalg.solve(np.eye(G.shape[1]) - gains @ G.D, gains) @ G.C
    return A if lengths is None else linalg.expm(A * lengths[:, None, None])


def product(matrices: Array) -> Array:
    """The product of a stack, with the first matrix acting first."""
    total = np.eye(matrices.shape[1])
    for matrix in matrices:
        total = matrix @ total
    return total


def fastest_growth(lpv: LpvModel, budget: Budget) -> FloquetMode | None:
    """The fastest growth that was found for the unsaturated model. It may be a decay."""
    found: list[FloquetMode] = []
    for period, gradients in _starts(lpv, budget):
        if budget.spent:
            break
        if mode := _answer(lpv, period, gradients):
            found.append(_climb(lpv, mode, 2))
            if found[-1].rate * mode.period > _CLEAR_GROWTH:
                return found[-1]
    leaders = sorted(found, key=lambda mode: -mode.rate)[: budget.count(2)]
    return max((_tune(lpv, p, budget) for p in leaders), key=lambda p: p.rate, default=None)


def _moving_part(lpv: LpvModel, *, discrete: bool = False) -> StateSpace:
    rows, columns = lpv.moving
    return (lpv.system if discrete else lpv.image)[:columns, :rows]


def _starts(lpv: LpvModel, budget: Budget) -> Iterator[tuple[float, Sequence[Array]]]:
    """Twice the frequency of the weakest modes, sums of their frequencies, and a coarse sweep."""
    G, rng = _moving_part(lpv), budget.rng()
    poles, right = np.linalg.eig(lpv.averaged().A)
    pushed, seen = np.linalg.pinv(right) @ G.B, (G.C @ right).T
    spread = max(np.abs(parameter.gains - parameter.gains[0]).max() for parameter in lpv.parameters)
    danger = poles.real + spread / 4 * np.linalg.norm(pushed, axis=1) * np.linalg.norm(seen, axis=1)
    modes = [i for i in np.argsort(-danger) if poles[i].imag > 0][: budget.count(3)]
    turn = np.exp(2j * np.pi * (np.arange(STEPS) + 0.5) / STEPS)[:, None]
    for i, k in itertools.combinations_with_replacement(modes, 2):
        period = 2 * np.pi / lpv.frequency(poles[[i, k]].imag).sum()
        yield period, lpv.gradients(turn * pushed[i].conj(), np.tile(seen[k], (STEPS, 1)))
    low, high = frequency_range(poles)
    periods = 2 * np.pi / lpv.frequency(np.geomspace(low / 2, 4 * high, budget.count(8, least=3)))
    for period in (*periods, *(lpv.time.step * np.arange(2, 8) if lpv.time.step else ())):
        push, look = ([1, 1j] @ rng.standard_normal((2, size)) for size in lpv.moving)
        yield period, lpv.gradients(turn * push, np.tile(look, (STEPS, 1)))


def _answer(lpv: LpvModel, period: float, gradients: Sequence[Array]) -> FloquetMode | None:
    """In discrete time a period has whole samples, and a short one has a step for each."""
    count, step = STEPS, period / STEPS
    if lpv.time.step:
        samples = max(round(period / lpv.time.step), 2)
        count = min(samples, STEPS)
        step = lpv.time.step * (samples / count)
    fitted = [g[((np.arange(count) + 0.5) * len(g) / count).astype(int)] for g in gradients]
    return _measure(lpv, count, step, lpv.best(fitted, step, periodic=True))


def _measure(lpv: LpvModel, count: int, step: float, paths: Paths) -> FloquetMode | None:
    """None if the numbers overflow, vanish, or meet an ill-posed loop."""
    discrete, period = step == lpv.time.step, count * step
    G, gains = _moving_part(lpv, discrete=discrete), lpv.along(paths, count)
    try:
        with np.errstate(all="ignore"):
            distinct, which = np.unique(gains, axis=0, return_inverse=True)
            lengths = None if discrete else np.full(len(distinct), step)
            steps = transitions(G, distinct, lengths)[which.ravel()]
            multipliers, left, right = linalg.eig(product(steps), left=True)
            top = np.abs(multipliers).argmax()
            costate, q = _orbits(G, gains, steps, left[:, top].conj(), right[:, top], discrete)
            rate = float(np.log(np.abs(multipliers[top])) / period)
    except ValueError:  # includes LinAlgError
        return None
    if not (np.isfinite(rate) and np.isfinite(costate).all() and np.isfinite(q).all()):
        return None
    return FloquetMode(period, step, paths, rate, lpv.gradients(costate, q))


def _orbits(
    G: StateSpace, gains: Array, steps: Array, left: Array, right: Array, discrete: bool
) -> tuple[Array, Array]:
    """In the middle of each step: the derivative of the growth with respect to p, and q."""
    states, costates = [right], [left]
    for forward, backward in zip(steps, steps[::-1], strict=True):
        states.append(forward @ states[-1])
        costates.append(costates[-1] @ backward)
    x, costate = np.array(states), np.array(costates[::-1]) / (costates[-1] @ right)
    inverse = np.linalg.inv(np.eye(G.shape[1]) - gains @ G.D)
    if not discrete:
        x[:-1], costate[1:] = (x[:-1] + x[1:]) / 2, (costate[:-1] + costate[1:]) / 2
    free = x[:-1] @ G.C.T
    q = free + np.einsum("kij,kj->ki", G.D @ inverse @ gains, free)
    return np.einsum("ki,kij->kj", costate[1:] @ G.B, inverse), q


def _climb(lpv: LpvModel, best: FloquetMode, rounds: int) -> FloquetMode:
    """Move the paths along the gradient, at a fixed period."""
    for _ in range(rounds):
        goal = lpv.best(best.gradients, best.step, periodic=True)
        for share in (1.0, 0.3):
            paths = lpv.blend(best.paths, goal, best.gradients, share)
            if all(map(np.allclose, paths, best.paths)):
                return best
            trial = _measure(lpv, len(best.gradients[0]), best.step, paths)
            if trial and trial.rate > best.rate:
                best = trial
                break
        else:
            break
    return best


def _tune(lpv: LpvModel, best: FloquetMode, budget: Budget) -> FloquetMode:
    """A pattern search on the period, with the paths fitted to each trial."""
    best, stretch = _climb(lpv, best, 4), 1.15
    for _ in range(budget.count(12, least=4)):
        if budget.spent or stretch < 1.002 or best.rate * best.period > _CLEAR_GROWTH:
            break
        trials = [_answer(lpv, best.period * s, best.gradients) for s in (stretch, 1 / stretch)]
        leader = max(filter(None, trials), key=lambda trial: trial.rate, default=best)
        leader = _climb(lpv, leader, 2)
        if leader.rate > best.rate + 1e-6 * abs(best.rate):
            best = leader
        else:
            stretch = stretch**0.5
    return best
