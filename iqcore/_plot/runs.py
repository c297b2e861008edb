"""Choose and run the simulations that illustrate a result, and find its open-loop facts."""

from __future__ import annotations

from collections.abc import Callable

import attrs
import numpy as np

from iqcore._analysis.lower_bounds.frozen import open_loop_floor
from iqcore._iqc.sampled import held_loop
from iqcore._linear.arrays import Array
from iqcore._linear.response import peak_gain, worst_direction
from iqcore._linear.scaling import frequency_range
from iqcore._linear.statespace import StateSpace
from iqcore._linear.time_domain import TimeDomain
from iqcore._model.loop import build_loop
from iqcore._model.problem import Objective, Problem, is_sampled
from iqcore._model.sampled import sampled_loop
from iqcore._simulation.simulate import Simulation, simulate

TOLERANCE = 1e-6
_SECONDS = 5.0
_OVERDRIVE = 3.0
_FEWEST_STEPS = 10


def nominal_loop(problem: Problem) -> tuple[StateSpace, TimeDomain]:
    """The nominal unsaturated loop from d to e, in which a dead time is approximated."""
    if is_sampled(problem):
        loop = held_loop(sampled_loop(problem))
    else:
        loop = build_loop(problem, expanded=True)
    return loop.nominal(), loop.time


def settling_time(nominal: StateSpace, time: TimeDomain) -> float:
    """Long enough to see the loop settle, ring or diverge."""
    shortest = _FEWEST_STEPS * (time.step or 0.0)
    if not nominal.order:
        return shortest or 1.0
    poles = time.exponents(nominal.poles())
    rate = poles.real.max()
    slowest = poles[np.argmax(poles.real)]
    longest = 100 / (abs(slowest) or frequency_range(poles)[0])
    return max(float(5 / max(abs(rate), 5 / longest)), shortest)


def released(problem: Problem, starts: Array) -> list[Simulation]:
    """An undisturbed run from each of these plant states."""
    duration = 2 * settling_time(*nominal_loop(problem))
    seconds = 2 * _SECONDS / len(starts)
    return [
        simulate(problem, duration, initial_state=x, tolerance=TOLERANCE, time_limit=seconds)
        for x in starts
    ]


def _burst(problem: Problem) -> tuple[Callable[[float], Array], float]:
    """A smooth burst of unit norm where the nominal gain peaks, and its length."""
    nominal, time = nominal_loop(problem)
    if (n := nominal.order) and not (nominal.C.any() or nominal.D.any()):  # so aim at the state
        nominal = StateSpace(nominal.A, nominal.B, np.eye(n), np.zeros(nominal.B.shape))
    length, omega = settling_time(nominal, time), 0.0
    count = problem.plant.size("d")
    direction = np.ones(count) / np.sqrt(count)
    if time.is_stable(nominal.A):
        image = time.continuous(nominal)
        omega = min(peak_gain(image)[1], frequency_range(image.poles())[1])
        direction = worst_direction(image(1j * omega))
        omega = float(time.frequency(omega))
    if omega * length > np.pi:
        length = float(np.clip(length, 8 * np.pi / omega, 30 * np.pi / omega))

    def shape(t: float) -> Array:
        wave = (direction * np.exp(1j * omega * (t - length / 2))).real
        return wave * np.sin(np.pi * min(t / length, 1)) ** 2 * (t < length)

    step = problem.plant.sample_time
    instants = np.arange(0, length, step) if step else np.linspace(0, length, 2001)
    squares = np.array([shape(t) @ shape(t) for t in instants])
    energy = squares.sum() if step else length * squares.mean()
    norm = np.sqrt(squares.max() if problem._measure.disturbance == "peak" else energy)
    return lambda t: shape(t) / (1.001 * norm), length


def burst_run(problem: Problem, size: float) -> Simulation:
    """The response from rest to a resonant burst whose norm, or peak, is just under `size`."""
    burst, length = _burst(problem)
    return simulate(
        problem, 2 * length, disturbance=lambda t: size * burst(t),
        tolerance=TOLERANCE, time_limit=_SECONDS,
    )  # fmt: skip


def typical_run(problem: Problem, region_scale: float | None) -> Simulation:
    """A run of the nominal loop that exercises the claim, and the actuators' limits if it can."""
    goal, n = problem.objective, problem.plant.size("x")
    if goal.disturbance_norm is not None:
        return burst_run(problem, goal.disturbance_norm)
    if goal.region_vertices is not None:
        return released(problem, (region_scale or 1) * goal.region_vertices[:1])[0]

    def run(loop: Problem, size: float) -> Simulation:
        disturbed = loop.plant.size("d")
        return burst_run(loop, size) if disturbed else released(loop, np.full((1, n), size))[0]

    if (limits := problem.saturation) is None or problem.controller is None:
        return run(problem, 1.0)
    u = run(attrs.evolve(problem, saturation=None, objective=Objective()), 1.0).u
    share = np.maximum(u / limits.upper, u / limits.lower).max(initial=0)
    return run(problem, _OVERDRIVE / share if share > 0 else 1.0)


def around_region(problem: Problem, states: list[int], cut: Array) -> dict[str, list[Simulation]]:
    """Runs that probe a regional claim, given points around its slice on these states."""
    if problem.objective.region_vertices is None:
        return {"resonant burst": [burst_run(problem, problem.objective.disturbance_norm or 0)]}
    edge = cut.T[:: max(cut.shape[1] // 8, 1)] @ np.eye(problem.plant.size("x"))[states]
    return {"from the edge": released(problem, edge), "from outside": released(problem, 2 * edge)}


def open_loop_poles(problem: Problem) -> Array:
    """The poles of the nominal plant."""
    return nominal_loop(attrs.evolve(problem, controller=None))[0].poles()


def floor_of(problem: Problem) -> float | None:
    """The gain that no saturated controller lowers globally, if the plant has one."""
    if problem.saturation is None or problem._time.decay(open_loop_poles(problem)) <= 0:
        return None
    found = open_loop_floor(problem)
    return None if found is None else found.value
