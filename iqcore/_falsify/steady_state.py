"""The witness of a frozen member's peak gain: a few periods of its steady oscillation.

From rest, a lightly damped loop needs thousands of periods to come close to that gain. Started on
the oscillation that it tends to, it shows the gain at once.
"""

from __future__ import annotations

from typing import final

import attrs
import numpy as np

from iqcore._analysis.lower_bounds.frozen import Frozen
from iqcore._falsify.lpv import limits_of, nyquist, uncontrolled, unsaturated, with_idle_controller
from iqcore._linear.arrays import Array, largest
from iqcore._linear.response import worst_direction
from iqcore._linear.scaling import frequency_range
from iqcore._model.linear_witness import LinearWitness
from iqcore._model.operators import PureDelay
from iqcore._model.problem import Problem
from iqcore._simulation.lft import PartlyClosedLft, close_lft
from iqcore._simulation.signals import Sinusoid
from iqcore._simulation.witness import Witness
from iqcore._verifier.loop_equations import LoopEquations
from iqcore._verifier.replay import stated

_PERIODS = 3
_MOST_SAMPLES = 20_000
_DWARFING = 1e8


@final
@attrs.frozen(eq=False)
class Oscillation:
    """Phasors for the unit d that is amplified most: of the state, q, u (after any rates) and e."""

    frequency: float
    d: Array
    state: Array
    q: Array
    u: Array
    e: Array

    @property
    def gain(self) -> float:
        return float(np.linalg.norm(self.e))


def oscillation(problem: Problem, lft: PartlyClosedLft, frequency: float) -> Oscillation:
    """For an LFT whose only elements are delays."""
    G, loop = lft.system, lft.loop
    s = 1j * frequency
    real = frequency in (0, nyquist(loop.time))  # real arithmetic then gives a real direction
    point = loop.time.point(frequency)
    to_state = np.linalg.solve((point.real if real else point) * np.eye(G.order) - G.A, G.B)
    response = G.C @ to_state + G.D
    lags = np.zeros(G.shape[::-1], complex)
    for element in lft.delays:
        if isinstance(element.law, PureDelay):
            size = element.port.block.shape[0]
            lags[element.port.p, element.port.q] = np.exp(-s * element.law.delay) * np.eye(size)
    eye = np.eye(G.shape[1])
    inputs = np.linalg.solve(eye - (lags.real if real else lags) @ response, eye[:, loop.d])
    d = worst_direction(response[loop.e] @ inputs)
    out, count = response @ inputs @ d, problem.plant.size("q")
    state = to_state @ inputs @ d
    return Oscillation(frequency, d, state, out[:count], out[count : loop.e.start], out[loop.e])


def steady_witness(problem: Problem, found: Frozen) -> tuple[Witness, LinearWitness] | None:
    """The experiment, and what replays its gain. None if the loop has a pole at the frequency."""
    linear = (uncontrolled if found.open_loop else unsaturated)(problem)
    step = problem.plant.sample_time
    delays = [m.delay for m in found.members if isinstance(m, PureDelay) and m.delay]
    try:
        lft = close_lft(linear, found.members)
        low, high = frequency_range(lft.system.poles())
        frequencies = [found.omega]
        if step:
            true = float(problem._time.frequency(found.omega))
            frequencies = [true if found.omega < 1e6 else nyquist(problem._time)]
        elif found.omega > 1e6 * high:  # stands for infinity, where a delay has every phase
            frequencies = [1e6 * high + k / 10 / delay for delay in delays for k in range(63)]
        waves = [oscillation(linear, lft, w) for w in frequencies or [1e6 * high]]
    except np.linalg.LinAlgError:
        return None
    wave = max(waves, key=lambda wave: wave.gain)
    duration = min([_PERIODS / low, *(500 * delay for delay in delays)])
    duration = _PERIODS * 2 * np.pi / wave.frequency if wave.frequency else duration
    duration = _even_duration(wave.frequency, step) if step else duration
    state, which = wave.state.real, "a sinusoid" if wave.frequency else "a constant disturbance"
    if wave.frequency:
        which += f" at {wave.frequency:.6g} rad/s"
    if found.open_loop:
        size, state = _dwarfing(problem, wave, duration), with_idle_controller(problem, state)
        which += " that dwarfs the actuators"
    else:
        size = _unsaturating(problem, wave, duration)
    frozen = ", with a constant uncertainty" if found.members else ""
    equations = LoopEquations.of(problem, found.choices, open_loop=found.open_loop)
    witness = Witness(
        description=f"the steady response to {which}{frozen}",
        members=found.members,
        disturbance=Sinusoid.from_phasor(wave.frequency, size * wave.d),
        duration=duration,
        gain=stated(*equations.gain(1j * wave.frequency, wave.d)),
        initial_state=size * state,
        history=Sinusoid.from_phasor(wave.frequency, size * wave.q) if delays else None,
    )
    return witness, LinearWitness(found.choices, found.open_loop, float(wave.frequency), wave.d)


def _even_duration(frequency: float, step: float) -> float:
    """One over whose samples the energy of the sinusoid hardly depends on its phase."""
    counts, angle = np.arange(8, _MOST_SAMPLES), frequency * step
    uneven = np.abs(np.sin(counts * angle)) / counts
    return step * (counts[np.argmin(uneven.clip(1e-5 * abs(np.sin(angle)) + 1e-14))] - 1)


def _unsaturating(problem: Problem, wave: Oscillation, duration: float) -> float:
    """An amplitude within the disturbance norm, at which the commands use half of their range."""
    sizes, limits, step = [], limits_of(problem), problem.plant.sample_time
    if problem.objective.disturbance_norm is not None:
        sizes.append(problem.objective.disturbance_norm / np.sqrt(2 * duration / (step or 1.0)))
    if limits is not None and wave.u.any():
        sizes.append(0.5 / largest(wave.u / limits._dead_band))
    return min([*sizes, 1e9]) if sizes else 1.0


def _dwarfing(problem: Problem, wave: Oscillation, duration: float) -> float:
    """An amplitude at which the actuators hardly change x, q or e."""
    plant, limits = problem.plant, problem.saturation
    span = np.zeros(plant.size("u")) if limits is None else limits.upper - limits.lower
    pairs = (
        (duration / (plant.sample_time or 1.0) * plant.Bu, wave.state[: plant.size("x")]),
        (plant.Dqu, wave.q),
        (plant.Deu, wave.e),
    )
    shares = [largest(np.abs(M) @ span) / largest(signal) for M, signal in pairs if signal.any()]
    return float(np.clip(_DWARFING * max(shares, default=0.0), 1.0, 1e60))
