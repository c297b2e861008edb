"""The search for the highest gain: frozen members, then shaped bursts, then drawn members."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import final

import attrs
import numpy as np

from iqcore._analysis.lower_bounds.frozen import (
    Frozen,
    attained,
    has_floor,
    open_loop_floor,
    worst_gain,
)
from iqcore._falsify.bursts import Burst, norms_for, peak_frequencies, worst_bursts
from iqcore._falsify.experiments import (
    drawn_members,
    frozen_at,
    is_searched,
    measured,
    response_of,
    time_scale,
)
from iqcore._falsify.lpv import limits_of, lpv_model, nyquist, time_invariant, unsaturated
from iqcore._falsify.steady_state import steady_witness
from iqcore._falsify.trajectories import varying_parameters
from iqcore._linear.arrays import largest
from iqcore._linear.response import worst_direction
from iqcore._model.linear_witness import LinearWitness, rational
from iqcore._model.operators import PureDelay
from iqcore._model.problem import Problem, is_sampled
from iqcore._model.uncertainty import nominal_member
from iqcore._search.budget import Budget
from iqcore._simulation.lft import close_lft
from iqcore._simulation.signals import Samples, Sinusoid
from iqcore._simulation.witness import Witness

_WORTH_MEASURING = 1.001


@final
@attrs.frozen(eq=False)
class Worst:
    """The highest gain found, and in words where it comes from.

    `linear` replays it if frozen members attain it. The experiment may then fall a little short.
    """

    gain: float
    source: str
    witness: Witness | None
    linear: LinearWitness | None = None


def highest_gain(problem: Problem, resonant: Sequence[float], budget: Budget) -> Worst | None:
    """For the problem's measure. `resonant` are frequencies worth trying."""
    frozen, measure, found = worst_frozen(problem, budget), problem._measure, []
    steady = measure.name == "l2" and not is_sampled(problem)
    if steady:
        pairs = filter(None, (steady_witness(problem, each) for each in frozen))
        found = [Worst(_gain(run), run.description, run, linear) for run, linear in pairs]
    best = max((each.witness for each in found), key=_gain, default=None)
    if measure.impulsive:  # the H2 norm is that of the linear time-invariant members
        best = _pulses(problem, frozen[0]) if frozen else None
    else:
        backgrounds = frozen or _unreplayed(problem)
        for burst in _bursts(problem, backgrounds, resonant, budget.part(0.5), linear=not steady):
            if burst.gain > _WORTH_MEASURING * _gain(best):
                best = measured(problem, burst.witness(), _gain(best), budget) or best
        for trial in _drawn_trials(problem, frozen, budget):
            best = measured(problem, trial, _WORTH_MEASURING * _gain(best), budget) or best
    for each in frozen[: not steady]:
        source = "the plant alone" if each.open_loop else "the linear loop"
        source += ", with a constant uncertainty" * bool(each.members)
        found.append(Worst(each.value, source, best, each.witness))
    if best is not None:
        found.append(Worst(_gain(best), best.description, best))
    return max(found, key=lambda worst: worst.gain, default=None)


def _gain(witness: Witness | None) -> float:
    return (witness and witness.gain) or 0.0


def worst_frozen(problem: Problem, budget: Budget) -> list[Frozen]:
    """The worst for the unsaturated loop and, under a global claim, for the plant alone."""
    found = [_worst_frozen(problem, budget.part(0.2))]
    if has_floor(problem) and problem.controller is not None and not problem._measure.impulsive:
        found.append(_worst_frozen(problem, budget.part(0.2), open_loop=True))
    return sorted(filter(None, found), key=lambda frozen: -frozen.value)


def _worst_frozen(problem: Problem, budget: Budget, *, open_loop: bool = False) -> Frozen | None:
    """The best of several local searches. The first is analysis's own, whose bound is so kept."""
    try:
        response = response_of(attrs.evolve(problem, controller=None) if open_loop else problem)
    except np.linalg.LinAlgError:
        return None  # a discrete pole at -1
    rng = budget.rng()
    freedom = sum(block.freedom for block in problem.uncertainty)
    found = [worst_gain(response)]
    for _ in range(budget.count(min(3 * freedom - 2, 16)) if freedom else 0):
        if budget.spent:
            break
        seed = int(rng.integers(2**32))
        found.append(worst_gain(response, seed=seed, effort=min(40 + 30 * freedom, 400)))
    proposed = (attrs.evolve(each, open_loop=open_loop) for each in filter(None, found))
    replayed = (attained(problem, response, each) for each in proposed)
    return max(filter(None, replayed), key=lambda frozen: frozen.value, default=None)


def _unreplayed(problem: Problem) -> list[Frozen]:
    """Members to start from, where no linear bound replays."""
    choices = tuple(np.ones(block.freedom) for block in problem.uncertainty)
    members = frozen_at(problem, 1.0)
    return [] if members is None else [Frozen(0.0, 0.0, members, choices)]


def _pulses(problem: Problem, found: Frozen) -> Witness:
    """Short ones on each entry of d in turn, so that ‖e‖₂ over their area nears the H2 norm."""
    lpv, step = lpv_model(problem, found.members), problem.plant.sample_time
    poles, count = lpv.time.exponents(lpv.system.poles()), problem.plant.size("d")
    longest = max([m.delay for m in found.members if isinstance(m, PureDelay)], default=0.0)
    pause = 12 * lpv.system.order * (step or 0.0) + 2 * longest
    pause += 12 / max(np.abs(poles.real).min(initial=np.inf), 1e-6 * largest(poles)) or 1.0
    width = step or 1e-3 / (largest(poles) or 1.0)
    pause, area = width * np.ceil(pause / width), 1.0
    if (limits := lpv.limits) is not None:
        G = lpv.system[: lpv.actuators, lpv.actuators :]
        reach = largest(np.abs(G.C) @ np.abs(G.B)) + largest(G.D) / (1.0 if step else width)
        area = 1e-6 * limits._dead_band.min() / (reach or 1.0)
    times = (pause * np.arange(count)[:, None] + width * np.array([0, 0, 1, 1])).ravel()
    values = np.kron(np.eye(count), [[0], [1], [1], [0]]) * area / (1.0 if step else width)
    return Witness(
        description=f"a pulse of area {area:.6g} on each entry of d in turn",
        members=found.members,
        disturbance=Samples(times, values),
        duration=count * pause,
        gain=found.value,
    )


def _bursts(
    problem: Problem,
    frozen: Sequence[Frozen],
    resonant: Sequence[float],
    budget: Budget,
    *,
    linear: bool,
) -> list[Burst]:
    """Around the worst frozen members; under a regional claim, around the plant's worst too.

    Unless `linear`, the linear time-invariant loops have their experiments already.
    """
    parameters = varying_parameters(problem.uncertainty, budget.rng())
    backgrounds = list(frozen[:1])
    limited = limits_of(problem) is not None
    if limited and not has_floor(problem) and len(parameters) < len(problem.uncertainty):
        floor = open_loop_floor(problem, seed=budget.seed, effort=budget.count(100, least=20))
        if floor is not None and backgrounds and floor.members != backgrounds[0].members:
            backgrounds.append(floor)
    bursts, linear = [], linear or bool(parameters)
    for members in (found.members for found in backgrounds) if limited or linear else ():
        try:
            peaks = peak_frequencies(problem, members, resonant, budget.count(4, least=2))
            plans = [(t, n) for t in peaks for n in norms_for(problem, members, t, linear=linear)]
            bursts += worst_bursts(lpv_model(problem, members, parameters), plans, budget)
        except np.linalg.LinAlgError:
            continue  # these members put a pole on a chosen frequency, or are ill-posed
    return sorted(bursts, key=lambda burst: -burst.gain)[: budget.count(2)]


def _drawn_trials(problem: Problem, frozen: Sequence[Frozen], budget: Budget) -> Iterator[Witness]:
    """Sinusoids of many sizes under drawn members, for sets with more than linear gains in them."""
    blocks, rng, linear = problem.uncertainty, budget.rng(), unsaturated(problem)
    if all(map(is_searched, blocks)):
        return
    nominal = close_lft(
        linear, rational(list(map(nominal_member, blocks)), blocks, 3, linear._time)
    )
    (G, time), loop = time_invariant(nominal), nominal.loop
    peaks = [found.witness.omega for found in frozen if found.witness and found.witness.omega]
    for _ in range(budget.count(16)):
        frequency = 1 / time_scale(linear, rng)
        if peaks and rng.random() < 0.5:
            frequency = rng.choice(peaks)
        frequency = min(frequency * rng.uniform(0.9, 1.1), nyquist(time))
        response, duration = G(time.point(frequency))[:, loop.d], 24 * np.pi / frequency
        d = worst_direction(response[loop.e])
        size = 10 ** rng.uniform(-1, 1.5) / (
            largest(response[: problem.plant.size("q")] @ d) or 1.0
        )
        if (most := problem.objective.disturbance_norm) is not None:
            step = problem.plant.sample_time
            energy = duration / step + 1 if step else duration / 2
            bounded = problem._measure.disturbance == "peak"
            size = min(size, (1 - 1e-12) * most / (1.0 if bounded else np.sqrt(energy)))
        if budget.spent:
            return
        yield Witness(
            description=f"a sinusoid at {frequency:.4g} rad/s from rest, with a drawn uncertainty",
            members=drawn_members(problem, rng, 1 / frequency),
            disturbance=Sinusoid.from_phasor(frequency, size * d),
            duration=duration,
        )
