"""Discrete plants, held controllers, rate limits and varying delays, against direct recursions."""

import attrs
import numpy as np
import pytest
from scipy import linalg

from iqcore import Controller, InputError, MatrixPlant, Objective, Problem, Saturation, simulate
from iqcore._model.operators import PureDelay, VaryingDelay, VaryingGain
from iqcore._simulation.witness import Witness, witness_from_json, witness_to_json
from iqcore_plugins.delay import Delay
from iqcore_plugins.time_varying import TimeVaryingScalar

A, B, C = np.array([[0, 1], [-1, -0.3]]), np.array([[0], [1.0]]), np.array([[1.0, 0]])


def limited_pi(step):
    return Controller(
        A=1, B=step, Bw=0.4, C=-1, D=-2, Dw=0.2, measurement="output", sample_time=step
    )


def by_hand(step, count, Dyu=0.0):
    """The states and commands at the samples, under d = 0.2 from x = (2, 0)."""
    move = linalg.expm(np.block([[A, B], [np.zeros((1, 3))]]) * step)[:2]
    x, xc, held, rows = np.array([2.0, 0]), 0.0, 0.0, []
    for _ in range(count):
        y = x[0] + Dyu * held
        free = -xc - 2 * y
        held = np.clip(free, -0.5, 0.5)
        w = (free - held) / 0.8
        rows.append([*x, held + w])
        x, xc = move @ np.r_[x, held + 0.2], xc + step * y + 0.4 * w
    return move, np.array(rows)


@pytest.mark.parametrize("Dyu", [0.0, 0.3])
def test_a_sampled_controller_reads_first_and_then_holds(Dyu):
    plant = MatrixPlant(A, Bu=B, Bd=B, Cy=C, Ce=C, Dyu=Dyu)
    problem = Problem(plant, (), Saturation(0.5), limited_pi(0.1))
    times = np.linspace(0, 12, 241)
    run = simulate(problem, disturbance=0.2, initial_state=[2, 0], times=times)
    np.testing.assert_allclose(np.c_[run.x, run.u][::2], by_hand(0.1, 121, Dyu)[1], atol=1e-8)
    np.testing.assert_array_equal(run.u[1::2], run.u[:-1:2])
    assert run.time_saturated == pytest.approx(0.1 * (np.abs(run.u[:-1:2]) > 0.5).sum())
    every = simulate(problem, 12.0, disturbance=0.2, initial_state=[2, 0])
    assert (np.diff(every.t) > 0).all()
    np.testing.assert_allclose(every.u, run.u[::2][(every.t / 0.1 + 1e-9).astype(int)], atol=1e-8)


def test_a_discrete_plant_follows_its_recursion():
    move, rows = by_hand(0.1, 121)
    plant = MatrixPlant(move[:, :2], Bu=move[:, 2], Bd=move[:, 2], Cy=C, Ce=C, sample_time=0.1)
    problem = Problem(plant, (), Saturation(0.5), limited_pi(0.1))
    run = simulate(problem, 12.0, disturbance=0.2, initial_state=[2, 0])
    np.testing.assert_allclose(np.c_[run.x, run.u], rows, atol=1e-12)
    assert run.gain == pytest.approx(np.linalg.norm(run.e) / np.linalg.norm(run.d))
    with pytest.raises(InputError, match="times: must be multiples"):
        simulate(problem, times=[0, 0.15])


def test_discrete_signals_and_members_act_at_their_samples():
    plant = MatrixPlant(0, Bd=1, Cq=0, Dqd=1, Dep=1, Ce=0, sample_time=0.1)
    d = (np.linspace(0, 0.7, 8), np.arange(1, 9))

    def e(block, member):
        return (
            simulate(Problem(plant, block), 0.8, disturbance=d, members=[member]).e[:, 0].tolist()
        )

    assert e(Delay(1, 0.3), PureDelay(0.3)) == [0, 0, 0, 1, 2, 3, 4, 5, 6]
    late = VaryingDelay([0, 0.3, 0.6], [0, 0.2, 0], hold=True, periodic=True)
    assert e(Delay(1, 0.3), late) == [1, 2, 3, 2, 3, 4, 7, 8, 0]
    ramp = VaryingDelay([0, 0.4], [0, 0.28])  # 0, 0.7, 1.4, 2.1 and then 2.8 steps, rounded down
    assert e(Delay(1, 0.3), ramp) == [1, 2, 2, 2, 3, 4, 5, 6, 7]
    flips = VaryingGain([0, 0.3, 0.6], [[[1]], [[-1]], [[1]]], hold=True, periodic=True)
    assert e(TimeVaryingScalar(1, 1), flips) == [1, 2, 3, -4, -5, -6, 7, 8, 0]
    with pytest.raises(InputError, match="multiple of the sample time"):
        e(Delay(1, 0.3), PureDelay(0.25))


@pytest.mark.parametrize(("pole", "diverges"), [(-1.2, True), (0.99, False), (1, False)])
def test_divergence_in_discrete_time(pole, diverges):
    run = simulate(Problem(MatrixPlant(pole, Bd=1, sample_time=1e-3)), 1.0, disturbance=1)
    assert run.diverged == diverges


@pytest.mark.parametrize("step", [None, 0.25])
def test_a_rate_limited_actuator_ramps_and_then_lags(step):
    """The command is beyond its limit throughout."""
    K = Controller(D=5, sample_time=step)
    problem = Problem(MatrixPlant(0, Bu=0), (), Saturation(1, rate=0.4, bandwidth=2), K)
    run = simulate(problem, initial_state=[1], times=np.linspace(0, 5, 21))
    true = np.where(run.t < 2, 0.4 * run.t, 1 - 0.2 * np.exp(-2 * (run.t - 2)))
    np.testing.assert_allclose(run.v[:, 0], true, atol=1e-7)
    assert (run.sat_u == 1).all()
    gentle = attrs.evolve(problem, controller=attrs.evolve(K, D=0.8))
    assert simulate(gentle, 5.0, initial_state=[1]).time_saturated == pytest.approx(1.5, abs=1e-3)


def test_a_known_dead_time_is_nominal_and_exact():
    problem = Problem(MatrixPlant(0, Bp=-1, Cq=1), Delay(1, 1.0, min_delay=1.0))
    run = simulate(problem, initial_state=[1], times=[1, 2, 3])
    np.testing.assert_allclose(run.x[:, 0], [1, 0, -0.5], atol=1e-8)


def test_a_delay_that_grows_from_zero():
    """dx/dt = -x(t/2) has the solution Σ (-t)ⁿ / (n! 2^(n(n-1)/2))."""
    problem, member = (
        Problem(MatrixPlant(0, Bp=-1, Cq=1), Delay(1, 2.0)),
        VaryingDelay([0, 4], [0, 2]),
    )
    witness = Witness(description="", members=[member], duration=4.0, initial_state=[1])
    run = simulate(problem, witness=witness_from_json(witness_to_json(witness)))
    terms = np.cumprod([1, *(-4 / n / 2 ** (n - 1) for n in range(1, 20))])
    assert run.x[-1, 0] == pytest.approx(terms.sum(), abs=1e-7)


def test_a_sawtooth_delay_is_a_sample_and_hold():
    saw = VaryingDelay([0, 0.5], [0, 0.5], periodic=True)
    problem = Problem(MatrixPlant(0, Bp=-1, Cq=1), Delay(1, 0.5))
    still = VaryingDelay([0, 1], [0, 0])
    ends = [simulate(problem, 3.0, initial_state=[1], members=[m]).x[-1, 0] for m in (saw, still)]
    assert ends == pytest.approx([0.5**6, np.exp(-3)], abs=1e-6)


def test_the_gain_of_a_run_follows_the_measure():
    def gain(measure):
        problem = Problem(MatrixPlant(-1, Bd=1, Ce=1), objective=Objective(measure=measure))
        return simulate(problem, 9.0, disturbance=([0, 4], [2, 2])).gain

    assert gain("peak_to_peak") == pytest.approx(1 - np.exp(-4))
    assert gain("energy_to_peak") == pytest.approx((1 - np.exp(-4)) / 2)
