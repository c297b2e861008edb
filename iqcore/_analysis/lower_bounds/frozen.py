"""Gains that admissible systems attain, and instability that they show.

Both come from frozen members, which are linear and time-invariant. With a saturation, a small
disturbance sees the unsaturated loop. A large one sees the open loop, because the actuators'
share of e is bounded; that is the floor under every global gain.

`worst_gain` and `unstable_member` only propose. What a user is told has been replayed.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache, partial

import attrs
import numpy as np

from iqcore._analysis.lower_bounds.linear_loop import (
    closed_response,
    deviation,
    frozen_poles,
    frozen_system,
    frozen_value,
    members_at,
    slowest_pole,
    uncertain_ports,
)
from iqcore._analysis.lower_bounds.nodes import for_energy, for_peak
from iqcore._analysis.lower_bounds.power_iteration import alignments, full_dynamic_ports
from iqcore._analysis.lower_bounds.sampled import (
    highest_harmonics,
    in_continuous_time,
    slowest_sampled_pole,
)
from iqcore._iqc.frequency_response import FrequencyResponse
from iqcore._linear.arrays import Array, spans
from iqcore._linear.response import highest, spectral_norms, worst_direction
from iqcore._linear.scaling import frequency_range
from iqcore._model.linear_witness import Choices, LinearWitness, Members, members_of
from iqcore._model.loop import Loop, build_loop
from iqcore._model.measures import STABILITY
from iqcore._model.operators import PureDelay
from iqcore._model.problem import Objective, Problem, asks_gain, is_regional, is_sampled
from iqcore._model.summary import rounded_up
from iqcore._model.uncertainty import has_nominal
from iqcore._verifier.loop_equations import LoopEquations
from iqcore._verifier.replay import can_replay, replayed, stated

_CONFIRMED = 0.999
_SMALL_ORDER = 40
_SEARCH_FREQUENCIES = 60


@attrs.frozen(eq=False)
class Frozen:
    """One member for each uncertainty block, and what the loop does with them.

    `value` is that of the loop's measure, and an L2 gain is attained at the frequency `omega` of
    the continuous image. For a disproof they are the parts of a pole's exponent. `open_loop` tells
    the plant alone from the unsaturated loop. Once replayed, a gain comes with its `witness`, and
    the time constant of a slow mode with a `remark`.
    """

    value: float
    omega: float
    members: Members
    choices: Choices
    open_loop: bool = False
    witness: LinearWitness | None = None
    remark: str = ""

    @property
    def lower_bound(self) -> float | None:
        """What a result may state as a bound on γ."""
        return None if self.witness is None else self.value


def _scored(loop: Loop, score: Callable[[Members], float], choices: Choices) -> Frozen:
    members = members_at(loop, choices)
    return Frozen(-np.inf if members is None else score(members), 0.0, members or (), choices)


def _search(
    loop: Loop, score: Callable[[Members], float], seed: int, effort: int, start: Choices | None
) -> Frozen | None:
    """The highest score among corners and random levels, improved one level at a time."""
    ports, rng = uncertain_ports(loop), np.random.default_rng(seed)
    freedoms = [port.block.freedom for port in ports]
    count = sum(freedoms)
    seen: dict[bytes, Frozen] = {}

    @cache
    def member(index: int, levels: bytes) -> Members | None:
        return members_of([ports[index].block], [np.frombuffer(levels).copy()], loop.time)

    def value(levels: Array) -> float:
        if levels.tobytes() not in seen:
            choices = tuple(levels[at] for at in spans(freedoms))
            members = sum((member(k, x.tobytes()) or () for k, x in enumerate(choices)), ())
            found = score(members) if len(members) == len(ports) else -np.inf
            seen[levels.tobytes()] = Frozen(found, 0.0, members, choices)
        return seen[levels.tobytes()].value

    starts = [np.full(count, level) for level in (0.5, 1.0, 0.0)]
    starts += [np.clip(rng.uniform(-0.5, 1.5, count), 0, 1) for _ in range(effort // 4)]
    if start is not None:
        given = zip(start, freedoms, strict=True)
        parts = [c if isinstance(c, np.ndarray) else np.full(size, 0.5) for c, size in given]
        starts.insert(0, np.concatenate([np.zeros(0), *parts]))
    best = max(starts, key=value)
    for step in (1.0, 1.0, *0.5 ** np.arange(1, 9)):
        for i in range(count):
            if len(seen) < effort:
                moves = [np.clip(best + s * step * np.eye(count)[i], 0, 1) for s in (1, -1)]
                best = max([best, *moves], key=value)
    return seen[best.tobytes()] if value(best) > -np.inf else None


def _aligned(
    response: FrequencyResponse,
    found: Frozen,
    score: Callable[[Members], float],
    gain: float | None,
) -> Frozen:
    """The same, or with unmodelled dynamics turned towards instability or a higher gain."""
    loop = response.loop
    true = loop.time.frequency
    turned = alignments(response, lambda w: deviation(loop, found.members, 1j * true(w)), gain)
    choices = tuple(
        turned.get(x.key, c) for x, c in zip(uncertain_ports(loop), found.choices, strict=True)
    )
    return max(found, _scored(loop, score, choices), key=lambda frozen: frozen.value)


def _is_peak_gain(loop: Loop) -> bool:
    """Whether the loop is judged by the peak of its frequency response."""
    return loop.measure.witness == "sinusoid" or loop.measure is STABILITY


def worst_gain(
    response: FrequencyResponse, *, seed: int = 0, effort: int = 20, start: Choices | None = None
) -> Frozen | None:
    """The measure's worst value among about `effort` frozen members of the unsaturated loop."""
    if _is_peak_gain(loop := response.loop):
        return _highest_peak(response, seed, effort, start)
    score = partial(frozen_value, loop)
    found = [_search(loop, score, seed, effort, start)]
    if loop.measure.has_gain and full_dynamic_ports(loop):
        peak = _highest_peak(response, seed, effort, start)
        found.append(peak and _scored(loop, score, peak.choices))
    return max(filter(None, found), key=lambda frozen: frozen.value, default=None)


def _highest_peak(
    response: FrequencyResponse, seed: int, effort: int, start: Choices | None
) -> Frozen | None:
    loop, omegas, samples = response.loop, response.omegas, response.samples
    small = loop.system.order <= _SMALL_ORDER
    if not small:
        kept = np.sort(
            np.argsort(spectral_norms(samples[:, loop.e, loop.d]))[-_SEARCH_FREQUENCIES:]
        )
        omegas, samples = omegas[kept], samples[kept]

    def resonances(members: Members) -> Array:
        true = np.abs(frozen_poles(loop, members).imag) if small else np.zeros(0)
        return 2 * np.tan(true * loop.time.step / 2).clip(0) if loop.time.step else true

    def score(members: Members) -> float:
        at, known = omegas, samples
        if len(moved := np.unique(resonances(members))):
            at, known = np.concatenate([at, moved]), np.concatenate([known, response(moved)])
        return float(spectral_norms(closed_response(response, members, at, known)).max())

    found = _search(loop, score, seed, effort, start)
    if found is None:
        return None
    for _ in range(3 if full_dynamic_ports(loop) else 0):
        found = _aligned(response, found, score, found.value)
    return _at_peak(response, found, np.union1d(omegas, resonances(found.members)))


def _at_peak(response: FrequencyResponse, found: Frozen, omegas: Array) -> Frozen:
    gain, omega = highest(
        lambda w: spectral_norms(closed_response(response, found.members, w)), omegas
    )
    return attrs.evolve(found, value=gain, omega=omega)


def nominal_gain(response: FrequencyResponse) -> float:
    """An estimate of the measure of the unsaturated loop with every block at its centre."""
    return _nominal(response).value


def _nominal(response: FrequencyResponse) -> Frozen:
    loop, e, d = response.loop, response.loop.e, response.loop.d
    centres = (None,) * len(uncertain_ports(loop))
    if not _is_peak_gain(loop):
        return _scored(loop, partial(frozen_value, loop), centres)
    near = np.argsort(spectral_norms(response.samples[:, e, d]))[-_SEARCH_FREQUENCIES:]
    omegas = response.omegas[
        np.unique(np.clip(np.r_[near - 1, near, near + 1], 0, len(response.omegas) - 1))
    ]
    gain, omega = highest(lambda w: spectral_norms(response(w)[:, e, d]), omegas)
    return Frozen(gain, omega, members_at(loop, centres) or (), centres)


def has_floor(problem: Problem) -> bool:
    """Whether the claim covers disturbances and states that swamp the actuators."""
    return problem.saturation is not None and not is_regional(problem)


def open_loop(problem: Problem) -> Loop:
    return build_loop(attrs.evolve(problem, controller=None))


def true_loop(problem: Problem, loop: Loop, *, open_loop: bool = False) -> Loop:
    """The loop itself, unless it may hold a rational stand-in for a dead time.

    The held loop of a sampled problem only proposes, and is kept.
    """
    held = is_sampled(problem) and not open_loop
    if held or not any(block.expansion() for block in problem.uncertainty):
        return loop
    return build_loop(attrs.evolve(problem, controller=None) if open_loop else problem)


def attained(problem: Problem, response: FrequencyResponse, found: Frozen | None) -> Frozen | None:
    """The most of the problem's measure that replays for these members."""
    if found is None or (asks_gain(problem) and not can_replay(problem)):
        return None
    if is_sampled(problem) and not found.open_loop:
        return _attained_when_sampled(problem, found)
    if (loop := true_loop(problem, response.loop, open_loop=found.open_loop)) is not response.loop:
        if (members := members_at(loop, found.choices)) is None:
            return None
        found, response = attrs.evolve(found, members=members), FrequencyResponse.of(loop)
    if not problem._measure.has_gain:
        return _slow_mode(problem, slowest_pole(loop, found.members), found)
    signal, time = problem._measure.witness, problem._time
    if signal == "sinusoid":
        return _attained_peak(problem, response, found)
    system = frozen_system(loop, found.members)
    if signal == "exponentials":
        direction, nodes = for_energy(system, time)
    elif time.step or not any(isinstance(m, PureDelay) and m.delay for m in found.members):
        direction, nodes = for_peak(system, time)
    else:
        return _attained_peak(problem, response, _at_peak(response, found, response.omegas))
    return _replayed(problem, found, 0.0, direction, nodes)


def _attained_when_sampled(problem: Problem, proposed: Frozen) -> Frozen | None:
    choices = in_continuous_time(problem, proposed.choices)
    members = members_of(problem.uncertainty, choices) or ()
    found = attrs.evolve(proposed, choices=choices, members=members)
    if not problem._measure.has_gain:
        return _slow_mode(problem, slowest_sampled_pole(problem, choices), found)
    best = highest_harmonics(problem, choices) if problem._measure.witness == "sinusoid" else None
    return best and attrs.evolve(found, value=best[0], witness=best[1])


def _replayed(
    problem: Problem, found: Frozen, omega: float, direction: Array, nodes: Array | None = None
) -> Frozen:
    true = float(problem._time.frequency(omega))
    witness = LinearWitness(found.choices, found.open_loop, true, direction, nodes)
    value = stated(*replayed(problem, witness))
    return attrs.evolve(found, value=value, omega=omega, witness=witness)


def _slow_mode(problem: Problem, pole: complex | None, found: Frozen) -> Frozen | None:
    """The time constant of a mode that is shown to decay no faster."""
    if pole is None or pole.real >= 0:
        return None
    equations = LoopEquations.of(problem, found.choices, open_loop=found.open_loop)
    for rate in -pole.real * (1 + np.geomspace(1e-9, 0.1, 5)):
        if equations.has_pole_outside(pole, Objective(min_decay=rate)):
            which = "plant alone" if found.open_loop else "loop"
            remark = (
                f"No rate above {rounded_up(rate)} is possible: the {which} has a mode that slow."
            )
            return attrs.evolve(found, value=1 / rate, remark=remark)
    return None


def _attained_peak(problem: Problem, response: FrequencyResponse, found: Frozen) -> Frozen | None:
    """The highest gain for a sinusoid.

    Near a pole on the axis, even a hidden one, a computed response is noise. So a peak that does
    not replay is cut out of the frequencies, with ever wider surroundings, and the next is tried.
    """
    low, high = frequency_range(response.poles)
    cuts: list[tuple[float, float]] = []

    def height(omegas: Array) -> Array:
        kept = np.all([np.abs(omegas - centre) > width for centre, width in cuts], axis=0)
        return kept * spectral_norms(closed_response(response, found.members, omegas))

    best, peak, omega = None, found.value, found.omega
    for width in np.geomspace(1e-6 * low, 1e-2 * high, 8):
        omega = min(omega, 1e9 * high)
        matrix = np.nan_to_num(closed_response(response, found.members, np.array([omega]))[0])
        tried = _replayed(problem, found, omega, worst_direction(matrix))
        best = tried if best is None or tried.value > best.value else best
        if best.value >= _CONFIRMED * peak:
            break
        cuts.append((omega, width))
        peak, omega = highest(height, np.union1d(response.omegas, omega + 2 * width))
    return best


def open_loop_floor(problem: Problem, *, seed: int = 0, effort: int = 20) -> Frozen | None:
    """The worst value found for the plant alone, which no saturated controller lowers globally."""
    if problem._measure is STABILITY or problem._measure.impulsive:
        return None
    try:
        response = FrequencyResponse.of(open_loop(problem))
    except np.linalg.LinAlgError:
        return None  # a discrete pole at -1
    poles = response.poles
    if len(poles) and -1e-15 <= poles.real.max() / (np.abs(poles).max() or 1.0) <= 1e-4:
        return None  # with a pole on the axis there is no global proof for a floor to limit
    found = worst_gain(response, seed=seed, effort=effort)
    return attained(problem, response, found and attrs.evolve(found, open_loop=True))


def highest_attained(
    problem: Problem, response: FrequencyResponse, *, effort: int = 20, start: Choices | None = None
) -> Frozen | None:
    """The best lower bound on the measure that the problem asks for."""
    if problem._measure is STABILITY:
        return None
    floor = open_loop_floor(problem) if has_floor(problem) else None
    worst = worst_gain(response, effort=effort, start=start)
    found = filter(None, (floor, attained(problem, response, worst)))
    return max(found, key=lambda frozen: frozen.value, default=None)


def small_signal_gain(
    problem: Problem, response: FrequencyResponse, bound: Frozen | None = None
) -> float | None:
    """The gain of the nominal unsaturated loop, if that is stable and admissible.

    Without uncertainty, a lower `bound` on that loop has been replayed already.
    """
    centred = all(map(has_nominal, problem.uncertainty))
    if not (centred and asks_gain(problem)) or (response.poles.real >= 0).any():
        return None
    peak = _nominal(response)
    known = bound and not (problem.uncertainty or bound.open_loop)
    found = bound if known else attained(problem, response, peak)
    agreement = 1e-10 if _is_peak_gain(response.loop) else 1e-6
    if found is None or not math.isclose(found.value, peak.value, rel_tol=agreement):
        return None if found is None else found.value
    return peak.value  # no bound is claimed, so a round figure may stay round


def unstable_member(
    loop: Loop, *, seed: int = 0, effort: int = 40, start: Choices | None = None
) -> Frozen | None:
    """Frozen members with which the unsaturated loop has a computed pole right of the axis."""

    def growth(members: Members) -> float:
        return float(frozen_poles(loop, members).real.max(initial=-np.inf))

    found = _search(loop, growth, seed, effort if loop.system.order <= _SMALL_ORDER else 4, start)
    if found is not None and full_dynamic_ports(loop) and found.value <= 0:
        found = _aligned(FrequencyResponse.of(loop), found, growth, None)
    if found is None or found.value <= 0:
        return None
    pole = slowest_pole(loop, found.members)
    if pole is None or pole.real <= 0:
        return None
    return attrs.evolve(found, value=pole.real, omega=abs(pole.imag))
