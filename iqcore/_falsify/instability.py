"""Admissible members with which a linear limit of the loop is unstable.

Small signals see the unsaturated loop, so its instability disproves every claim. Large states see
the plant alone, so its instability disproves a global claim. The same two limit the decay rate.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache, cached_property
from typing import final

import attrs
import numpy as np

from iqcore._analysis.lower_bounds.disproof import growing_mode
from iqcore._analysis.lower_bounds.frozen import Frozen, has_floor
from iqcore._analysis.lower_bounds.marginal import pole_text
from iqcore._falsify.experiments import (
    drawn_member,
    frozen_at,
    is_searched,
    response_of,
    time_scale,
)
from iqcore._falsify.floquet import fastest_growth
from iqcore._falsify.growth import Growth, frozen_direction, is_approximated, periodic_growth
from iqcore._falsify.lpv import (
    limits_of,
    lpv_model,
    time_invariant,
    uncontrolled,
    unsaturated,
    with_idle_controller,
)
from iqcore._falsify.trajectories import VaryingParameter, varying_parameters
from iqcore._linear.arrays import Array, largest
from iqcore._linear.statespace import StateSpace
from iqcore._model.linear_witness import members_of
from iqcore._model.loop import build_loop
from iqcore._model.operators import Operator, PureDelay, VaryingDelay, VaryingGain
from iqcore._model.problem import Problem, is_sampled
from iqcore._search.budget import Budget
from iqcore._simulation.lft import close_lft
from iqcore._simulation.simulate import simulate
from iqcore._simulation.witness import Drawn, Witness

# A loop just past its limit would take thousands of periods to diverge.
_MOST_PERIODS = 200
_E_FOLDINGS = 9


@final
@attrs.frozen(eq=False)
class Limit:
    """A linear loop that the problem's loop comes close to."""

    problem: Problem
    open_loop: bool

    @cached_property
    def linear(self) -> Problem:
        return (uncontrolled if self.open_loop else unsaturated)(self.problem)


@final
@attrs.frozen(eq=False)
class Motion:
    """Linear members of a limit, and the free motion that they give it. It repeats in `period`."""

    limit: Limit
    members: tuple[Operator, ...]
    growth: Growth
    period: float


@final
@attrs.frozen(eq=False)
class Stability:
    """A disproof if one was found; otherwise where periodic members came closest to one.

    `slowest` is the slowest decay that they are shown to give x and xc.
    """

    witness: Witness | None
    frequencies: tuple[float, ...] = ()
    slowest: Motion | None = None


def examine_stability(problem: Problem, budget: Budget) -> Stability:
    limits = [Limit(problem, open_loop=False)]
    if has_floor(problem) and problem.controller is not None:
        limits.append(Limit(problem, open_loop=True))
    if not is_sampled(problem) and not build_loop(problem).system.order:
        return Stability(None)
    for limit in limits:
        if witness := _frozen(limit, budget):
            return Stability(witness)
    parameters, frequencies = varying_parameters(problem.uncertainty, budget.rng()), []
    shown: list[Motion] = []
    for limit in limits:
        proposed = []
        for motion, resonant in _periodic_motions(limit, parameters, budget):
            frequencies += [np.pi / motion.period] if resonant else []
            if is_approximated(limit.linear, motion.members, motion.period):
                proposed.append(motion)
            elif motion.growth.rate > 0:
                return Stability(_periodic(motion))
            elif not any(getattr(member, "order", 0) for member in motion.members):
                shown.append(motion)
        for motion in sorted(proposed, key=_rate)[::-1][:2]:
            if motion.growth.rate > 0 and (true := _confirmed(motion, budget)):
                return Stability(_periodic(true))
    slowest = max(shown, key=_rate, default=None)
    return Stability(None, tuple(frequencies), slowest)


def frozen_motion(limit: Limit, found: Frozen, rate: float, period: float = np.inf) -> Motion:
    linear = limit.linear
    members = members_of(linear.uncertainty, found.choices, linear._time) or ()
    return Motion(limit, members, Growth(rate, frozen_direction(linear, members)), period)


def _frozen(limit: Limit, budget: Budget) -> Witness | None:
    linear, effort = limit.linear, budget.count(60, least=12)
    loop = response_of(limit.problem).loop if is_sampled(linear) else build_loop(linear)
    if (found := growing_mode(linear, loop, seed=budget.seed, effort=effort)) is None:
        return None
    cause = "an admissible constant uncertainty gives it" if found.members else "it has"
    pole = pole_text(complex(found.value, found.omega), loop.time)
    period = 2 * np.pi / found.omega if found.omega else np.inf
    return _runaway(frozen_motion(limit, found, found.value, period), f"{cause} a pole at {pole}")


def _rate(motion: Motion | None) -> float:
    return -np.inf if motion is None else motion.growth.rate


def _motion(limit: Limit, members: tuple[Operator, ...], period: float) -> Motion | None:
    growth = periodic_growth(limit.linear, members, period)
    return growth and Motion(limit, members, growth, period)


def _periodic_motions(
    limit: Limit, parameters: Sequence[VaryingParameter], budget: Budget
) -> Iterator[tuple[Motion, bool]]:
    """Each with whether the Floquet search made it."""
    linear, blocks = limit.linear, limit.linear.uncertainty
    levels = (1.0,) if len(parameters) == len(blocks) else (1.0, 0.0, 0.5)[: budget.count(3)]
    backgrounds = [members for level in levels if (members := frozen_at(linear, level))]
    for background in backgrounds if parameters else ():
        try:
            lpv = lpv_model(linear, background, parameters)
            found = fastest_growth(lpv, budget)
        except np.linalg.LinAlgError:
            continue
        if found is not None:
            moving = lpv.members_along(found.paths, found.step, periodic=True)
            if motion := _motion(limit, moving, found.period):
                yield motion, True
    for index, block in enumerate(blocks):
        if backgrounds and not is_searched(block):
            yield from ((m, False) for m in _drawn_motions(limit, backgrounds[0], index, budget))


def _drawn_motions(
    limit: Limit, background: tuple[Operator, ...], index: int, budget: Budget
) -> Iterator[Motion]:
    """The worst linear draws of one block, each at the time scale at which it is worst."""
    linear, rng = limit.linear, budget.rng()

    @cache
    def motion(draw: Drawn) -> Motion | None:
        drawn = drawn_member(linear.uncertainty[index], linear._time, draw)
        if isinstance(drawn, VaryingGain | VaryingDelay) and drawn.periodic:
            period = drawn.times[-1]
        elif isinstance(drawn, StateSpace | PureDelay):
            period = linear.plant.sample_time or draw.time_scale
        else:
            return None
        members = (*background[:index], drawn, *background[index + 1 :])
        return None if budget.spent else _motion(limit, members, period)

    def rate(draw: Drawn) -> float:
        return _rate(motion(draw))

    count = budget.count(60)
    recipes = [Drawn(int(rng.integers(2**32)), time_scale(linear, rng)) for _ in range(count)]
    for best in sorted(recipes, key=rate)[::-1][: budget.count(6)]:
        for stretch in (3, 1.7, 1.3, 1.15):
            near = (Drawn(best.seed, best.time_scale * s) for s in (1, stretch, 1 / stretch))
            best = max(near, key=rate)
        if found := motion(best):
            yield found


def _confirmed(motion: Motion, budget: Budget) -> Motion | None:
    """With the rate at which the true loop grows over the later half of a run that stays linear."""
    linear, duration = motion.limit.linear, _E_FOLDINGS / motion.growth.rate
    duration = 2 * motion.period * np.ceil(max(duration / motion.period / 2, 4))
    run = simulate(
        linear, duration, members=motion.members, tolerance=1e-6, time_limit=budget.left,
        initial_state=_unsaturating(linear, motion, 1e-13),
    )  # fmt: skip
    if run.time_saturated or not (run.completed or run.diverged):
        return None
    half, sizes = run.t[-1] / 2, np.abs(np.c_[run.x, run.xc]).max(axis=1)
    grown = np.log(sizes.max() / (sizes[run.t <= half].max() or np.nan))
    if not grown > _E_FOLDINGS / 3:
        return None
    return attrs.evolve(motion, growth=attrs.evolve(motion.growth, rate=float(grown / half)))


def _periodic(motion: Motion) -> Witness:
    rate = motion.growth.rate
    return _runaway(motion, f"{uncertainty_of(motion)} makes it grow like exp({rate:.4g} t)")


def uncertainty_of(motion: Motion) -> str:
    varies = any(isinstance(member, VaryingGain | VaryingDelay) for member in motion.members)
    which = f"varies with a period of {motion.period:.4g}" if varies else "is constant"
    return f"an admissible uncertainty that {which}"


def _runaway(motion: Motion, cause: str) -> Witness:
    subject, e_foldings = "the loop is unstable", 40
    if motion.limit.open_loop:
        subject = "the plant is unstable, and no bounded input brings it back from every state"
    elif limits_of(motion.limit.problem) is not None:
        subject, e_foldings = "the unsaturated loop is unstable", 20
    return free_motion(motion, f"{subject}: {cause}", e_foldings)


def free_motion(motion: Motion, description: str, e_foldings: float) -> Witness:
    """Start along the mode: far inside the actuator limits, or far beyond their reach."""
    problem, rate = motion.limit.problem, abs(motion.growth.rate)
    state = _unsaturating(motion.limit.linear if motion.limit.open_loop else problem, motion, 1e-6)
    if motion.limit.open_loop and (limits := problem.saturation) is not None:
        push = largest(np.abs(problem.plant.Bu) @ (limits.upper - limits.lower))
        size = 1e6 * push / rate / (problem.plant.sample_time or 1.0)
        state = with_idle_controller(problem, state) * max(size, 1.0)
    duration = min(e_foldings / rate, _MOST_PERIODS * motion.period)
    return Witness(
        description=description,
        members=motion.members,
        initial_state=state,
        duration=max(duration, 4 * (problem.plant.sample_time or 0.0)),
    )


def _unsaturating(problem: Problem, motion: Motion, share: float) -> Array:
    """The motion's direction, at a size for which the commands use this share of their range."""
    state = motion.growth.direction / (largest(motion.growth.direction) or 1.0)
    if (limits := limits_of(problem)) is None:
        return state
    lft = close_lft(problem, motion.members)
    command = largest(np.abs(time_invariant(lft)[0].C[lft.loop.ports[-1].q]).sum(axis=1))
    return state * share * limits._dead_band.min() / (command or 1.0)
