"""The search in discrete time, with rate limits and varying delays, and for the other measures."""

import attrs
import numpy as np
import pytest
from scipy import linalg

import iqcore
from iqcore import Controller, MatrixPlant, Objective, Problem, Saturation, falsify, simulate
from iqcore._model.operators import VaryingDelay
from iqcore_plugins.constant_scalar import ConstantScalar
from iqcore_plugins.delay import Delay
from iqcore_plugins.time_varying import TimeVaryingScalar
from iqcore_plugins.varying_delay import TimeVaryingDelay


def searched(problem, effort=0.1):
    return falsify(problem, effort=effort, time_limit=1e4)


def replay(result):
    return simulate(result, tolerance=1e-7)


def spring(step=None, damping=0.2, **more):
    """p, d and u are forces, and q and e the position. With a step, the forces are held."""
    A, B = np.array([[0, 1], [-1, -damping]]), np.array([[0], [1.0]])
    if step:
        A, B = np.hsplit(linalg.expm(np.block([[A, B], [np.zeros((1, 3))]]) * step)[:2], [2])
    given = {name: B if name[0] == "B" else [[1, 0]] for name in ("Bd", "Ce", *more)}
    return MatrixPlant(A, **given, sample_time=step)


@pytest.mark.parametrize(
    ("plant", "true"),
    [
        (MatrixPlant(-0.5, Bd=1, Ce=1, sample_time=0.1), 2),
        (MatrixPlant(0.5, Bd=1, Ce=1, sample_time=0.1), 2),
        (spring(0.3), 5.0063),
    ],
)
def test_a_discrete_gain_replays_at_any_frequency(plant, true):
    worst = searched(Problem(plant))
    assert worst.lower_bound == pytest.approx(true, rel=1e-4)
    assert replay(worst).gain == pytest.approx(worst.lower_bound, rel=1e-4)


@pytest.mark.parametrize("step", [0.08, 0.4])
def test_parametric_resonance_in_discrete_time(step):
    """A stiffness of 1 ± b that switches is unstable from about b = π/2 times the damping."""
    below, above = (
        searched(Problem(spring(step, Bp=1, Cq=1), TimeVaryingScalar(1, b))) for b in (0.2, 0.45)
    )
    assert below.lower_bound > 8  # constant values attain 5.6
    assert replay(below).gain == pytest.approx(below.lower_bound, rel=1e-4)
    assert above.status == "impossible"
    assert np.abs(replay(above).x).max() > 1e6


@pytest.mark.slow
@pytest.mark.parametrize(("measure", "step"), [("energy_to_peak", None), ("peak_to_peak", 0.4)])
def test_peaks_lie_between_the_frozen_and_the_certified_ones(measure, step):
    problem = Problem(
        spring(step, 0.6, Bp=1, Cq=1),
        TimeVaryingScalar(1, 0.3),
        objective=Objective(measure=measure),
    )
    claim = iqcore.analyze(problem)
    worst = searched(claim, effort=0.2)
    assert 1.05 * claim.lower_bound < worst.lower_bound < claim.gamma
    assert replay(worst).gain == pytest.approx(worst.lower_bound, rel=1e-4)
    with pytest.raises(iqcore.FalseCertificateError):
        searched(attrs.evolve(claim, gamma=claim.lower_bound))


@pytest.mark.parametrize("step", [None, 0.5])
def test_pulses_show_the_h2_norm(step):
    plant = MatrixPlant(-0.5, Bp=1, Cq=1, Bd=[[3, 4]], Ce=1, sample_time=step)
    worst = searched(Problem(plant, ConstantScalar(1, 0.3), objective=Objective(measure="h2")))
    assert worst.lower_bound == pytest.approx(5 / 0.6 if step else 5 / 0.4**0.5)
    assert replay(worst).error_norm == pytest.approx(worst.lower_bound, rel=1e-3)


@pytest.mark.parametrize("step", [None, 0.4])
def test_a_rate_that_only_constant_members_keep_is_refuted(step):
    goal = Objective(measure="decay_rate")
    constant = Problem(spring(step, 0.6, Bp=1, Cq=1), ConstantScalar(1, 0.3), objective=goal)
    claim = iqcore.analyze(constant, settings=iqcore.Settings(gap=None))
    assert searched(claim).lower_bound is None
    varying = attrs.evolve(constant, uncertainty=TimeVaryingScalar(1, 0.3))
    with pytest.raises(iqcore.FalseCertificateError, match="varies with a period"):
        searched(attrs.evolve(claim, problem=varying))


@pytest.mark.parametrize(("measure", "edge"), [("l2", 0.5 * 1.25**0.5), ("peak_to_peak", 0.25)])
def test_escape_in_discrete_time(measure, edge):
    """x⁺ = 1.5 x + sat(u) + d has no way back from |x| = 2. No d below `edge` takes it there."""
    plant = MatrixPlant(1.5, Bu=1, Bd=1, Ce=1, sample_time=0.1)

    def status(size):
        goal = Objective(measure=measure, disturbance_norm=size)
        return searched(Problem(plant, (), Saturation(1), Controller(D=-1.5), goal)).status

    assert (status(edge), status(2.5)) == ("not_certified", "impossible")


def test_the_lag_of_an_actuator_stays_in_the_unsaturated_loop():
    """With the lag, s³ + 1.2 s² + 1.2 s + 1 + k is stable up to k = 0.44."""

    def worst(k, rate=1e3):
        limits, goal = Saturation(50, rate=rate, bandwidth=1), Objective(disturbance_norm=3)
        return searched(Problem(spring(Bu=1), (), limits, Controller(D=[[-k, 0]]), goal))

    assert worst(0.45).status == "impossible"
    s = 1j * np.linspace(1, 1.2, 2001)
    peak = np.abs((s + 1) / np.polyval([1, 1.2, 1.2, 1.3], s)).max()
    assert worst(0.3).lower_bound == pytest.approx(peak, rel=1e-4)


@pytest.mark.slow
def test_a_rate_limit_takes_damping_away():
    limits, goal = Saturation(50, rate=0.05, bandwidth=20), Objective(disturbance_norm=3)
    worst = searched(Problem(spring(Bu=1), (), limits, Controller(D=[[0, -2]]), goal))
    run = replay(worst)
    assert worst.lower_bound > 4 * worst.small_signal_gain
    assert run.gain == pytest.approx(worst.lower_bound, rel=1e-4)
    assert np.abs(np.diff(run.v[:, 0]) / np.diff(run.t)).max() == pytest.approx(0.05, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("step", [None, 0.25])
def test_a_delay_that_varies_is_worse_than_any_constant_one(step):
    """dx/dt = -x - 2 x(t - τ) is stable for constant delays up to 1.209; as a hold, up to ln 3."""
    plant, longest = MatrixPlant(-1, Bp=-2, Cq=1), 1.2
    if step:
        plant, longest = MatrixPlant(0.9, Bp=-0.2, Cq=1, sample_time=step), 10 * step
    assert searched(Problem(plant, Delay(1, longest))).status == "not_certified"
    worst = falsify(Problem(plant, TimeVaryingDelay(1, longest)), time_limit=1e4)
    assert worst.status == "impossible"
    assert isinstance(worst.witness.members[0], VaryingDelay)


@attrs.frozen
class RampingDelay(TimeVaryingDelay):
    """It draws as in continuous time, and leaves the rounding to the library."""

    def draw(self, rng, time_scale):
        top = self.max_delay
        return VaryingDelay([0, 1, 7, 8], [0, top, top, 0], periodic=True)


def test_a_discrete_delay_is_rounded_down():
    """x⁺ = x - 0.9 x(k - τ) decays for a delay of up to one step, and grows for two."""
    plant = MatrixPlant(1, Bp=-0.9, Cq=1, sample_time=1.0)
    assert searched(Problem(plant, RampingDelay(1, 1.9))).status == "not_certified"
    assert searched(Problem(plant, RampingDelay(1, 2.9))).status == "impossible"


def held(step, *blocks, gain=-1.0, **more):
    """The spring under a sampled damper."""
    plant = spring(Bu=1, **({"Bp": 1, "Cq": 1} if blocks else {}))
    return Problem(plant, blocks, controller=Controller(D=[[0, gain]], sample_time=step), **more)


@pytest.mark.slow
def test_a_held_loop_has_a_burst_close_to_its_replayed_gain():
    worst = searched(held(0.8, ConstantScalar(1, 0.2)))
    assert worst.lower_bound_witness is not None
    assert 0.9 * worst.lower_bound < replay(worst).gain < 1.001 * worst.lower_bound


def test_a_held_loop_that_samples_too_slowly_diverges():
    worst = searched(held(2.0, gain=-3.0))
    assert worst.status == "impossible"
    assert replay(worst).diverged


@pytest.mark.slow
def test_parametric_resonance_under_a_held_controller():
    worst = searched(held(0.3, TimeVaryingScalar(1, 0.7), gain=-0.1))
    assert "varies with a period" in worst.message
    assert np.abs(replay(worst).x).max() > 1e6


@pytest.mark.slow
def test_a_held_command_that_saturates():
    problem = held(0.4, saturation=Saturation(0.3), objective=Objective(disturbance_norm=3))
    claim = iqcore.analyze(problem, "regional_sector")
    worst = searched(claim)
    assert 2 * claim.lower_bound < worst.lower_bound < claim.gamma
    assert replay(worst).time_saturated > 0
