"""Simulate the true loop: saturation, algebraic loops, delays and time-varying members."""

from __future__ import annotations

import time
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from iqcore._errors import InputError
from iqcore._linear.arrays import Array, real_array, real_number
from iqcore._model.fields import require_type
from iqcore._model.problem import Problem
from iqcore._model.result import Result
from iqcore._simulation.integration import Integration
from iqcore._simulation.lft import PartlyClosedLft, close_lft
from iqcore._simulation.members import as_members
from iqcore._simulation.run import Experiment
from iqcore._simulation.signals import Signal, Sinusoid, as_signal
from iqcore._simulation.simulation import Simulation, report
from iqcore._simulation.stepping import Stepping
from iqcore._simulation.witness import Witness


def simulate(
    problem: Problem | Result,
    duration: float | None = None,
    *,
    disturbance: Any = None,
    initial_state: Any = None,
    members: Sequence[Any] | Mapping[str, Any] | None = None,
    witness: Witness | None = None,
    times: Any = None,
    tolerance: float = 1e-9,
    time_limit: float = 60.0,
) -> Simulation:
    """Run the nonlinear loop, and measure its gain and the time that it spends saturated.

    A discrete-time plant is stepped. A sampled controller on a continuous plant reads y at t = 0
    and at every sample after it, and holds its command in between.

    Parameters
    ----------
    problem
        A problem, or a result, whose controller is then used. A result from `falsify` replays
        its witness unless a disturbance, an initial state or members are given.
    duration
        The length of the run. By default the last of `times`, or the witness's.
    disturbance
        A function of time, a constant, or a pair (times, values) that is joined by straight lines
        and is zero outside; list an instant twice for a jump. A function is evaluated at least
        500 times over the run, so give a shorter pulse as a pair.
    initial_state
        x, or x and xc in one list; 0 for rest, which is the default. With rate limits, the
        actuators' positions may stand between the two.
    members
        For each uncertainty block: a number, a matrix, a linear system, a `VaryingGain`, a
        `Nonlinearity`, a `PureDelay`, a `VaryingDelay`, or None for its nominal value. They may lie
        outside the set. On a discrete-time plant, a `StateSpace` is in discrete time.
        A number is a gain: for a `Parameter`, -1 and 1 are the ends of its range. One beyond the
        block's bound gets a warning. A dict gives parameters and delays by name, in their own
        units, as a result's `worst_case` does; the other blocks stay nominal.
    witness
        An experiment from `falsify`. It supplies whatever else is not given.
    times
        The increasing instants to report. By default, every step.
    tolerance
        The integrator's relative tolerance.
    time_limit
        Seconds of computing, after which the run so far is returned with `completed` false.

    Examples
    --------
    >>> from iqcore import MatrixPlant, Problem
    >>> lag = Problem(MatrixPlant([[-1]], Bd=[[1]], Ce=[[1]]))
    >>> run = simulate(lag, 5.0, disturbance=1.0)
    >>> round(float(run.x[-1, 0]), 5)
    0.99326
    """
    deadline = time.monotonic() + real_number(time_limit, "time_limit", above=0)
    if isinstance(problem, Result) and all(
        given is None for given in (witness, disturbance, initial_state, members)
    ):
        witness = problem.witness
    if witness is None and is_failed_design(problem):
        warnings.warn("the result holds no controller, so u is zero in this run", stacklevel=2)
    problem, history = closed_loop(problem), None
    times = None if times is None else _instants(times)
    if duration is None and times is not None:
        duration = times[-1]
    if witness is not None:
        require_type(witness, Witness, "witness")
        duration = witness.duration if duration is None else duration
        disturbance = witness.disturbance if disturbance is None else disturbance
        members = witness.members if members is None else members
        if initial_state is None:
            initial_state, history = witness.initial_state, witness.history
    lft = _closed_lft(problem, members)
    experiment = Experiment(
        lft=lft,
        disturbance=as_signal(disturbance, problem.plant.size("d")),
        start=_start(initial_state, lft),
        history=_history(history, problem),
        duration=_duration(duration, times),
        times=times,
        tolerance=_tolerance(tolerance),
        deadline=deadline,
    )
    step = problem.plant.sample_time
    run = Stepping(experiment, step) if step else Integration(experiment)
    return report(run, run.finish())


def is_failed_design(subject: Problem | Result) -> bool:
    if not isinstance(subject, Result) or subject.status == "certified":
        return False
    return closed_loop(subject).controller is None and subject.problem.plant.size("u") > 0


def closed_loop(subject: Problem | Result) -> Problem:
    """The problem itself, or a result's problem under the result's controller."""
    if isinstance(subject, Result):
        return subject.problem if subject.controller is None else subject.closed_loop
    if not isinstance(subject, Problem):
        raise InputError(f"problem: needs a Problem or a Result, found {type(subject).__name__}")
    return subject


def _closed_lft(problem: Problem, members: Any) -> PartlyClosedLft:
    try:
        return close_lft(problem, as_members(members, problem))
    except np.linalg.LinAlgError:
        raise InputError("members: the algebraic loop through them is ill-posed") from None


def _instants(times: Any) -> Array:
    instants = real_array(times, "times")
    if instants.ndim != 1 or not instants.size or instants[0] < 0 or (np.diff(instants) <= 0).any():
        raise InputError("times: needs a list of increasing instants, none of them negative")
    return instants


def _duration(duration: Any, times: Array | None) -> float:
    if duration is None:
        raise InputError("duration: is needed, since neither times nor a witness gives it")
    if isinstance(duration, np.ndarray | list) and np.size(duration) > 1:
        raise InputError("duration: needs one number; pass a list of instants as times=...")
    length = real_number(duration, "duration", above=0)
    if times is not None and times[-1] > length:
        raise InputError(f"times: go on to {times[-1]:g}, beyond the duration {length:g}")
    return length


def _tolerance(value: Any) -> float:
    tolerance = real_number(value, "tolerance", at_least=1e-13)
    if tolerance > 1e-2:
        raise InputError(f"tolerance: must be at most 0.01, found {tolerance:g}")
    return tolerance


def _start(given: Any, lft: PartlyClosedLft) -> Array:
    start = np.zeros(lft.system.order)
    values = real_array(0 if given is None else given, "initial_state")
    if values.ndim == 0 and values == 0:
        return start
    every = np.arange(len(start))
    x, v, xc = (every[lft.states[name]] for name in ("x", "v", "xc"))
    allowed = {len(places): places for places in (every, np.r_[x, v, xc], np.r_[x, xc], x)}
    if values.size not in allowed:
        counts = " or ".join(map(str, sorted(allowed)))
        raise InputError(f"initial_state: has {values.size} entries, and needs {counts}")
    start[allowed[values.size]] = values.reshape(-1)
    return start


def _history(history: Sinusoid | None, problem: Problem) -> Signal:
    width = problem.plant.size("q")
    if history is None:
        return as_signal(None, width)
    if history.width != width:
        raise InputError(f"witness.history: has {history.width} channels, and needs {width}")
    return history
