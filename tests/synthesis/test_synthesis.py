"""Designs against published values, closed forms and their own promises."""

import attrs
import numpy as np
import pytest
from problems import CART_FLOOR, nominal_poles, oscillator, unstable_scalar, with_goal

from iqcore import (
    InputError,
    MatrixPlant,
    Objective,
    Problem,
    Saturation,
    Settings,
    analyze,
    gain_curve,
    largest_disturbance,
    load_example,
    simulate,
    synthesize,
    verify,
)
from iqcore_plugins.delay import Delay
from iqcore_plugins.polytope import Polytope
from iqcore_plugins.popov import Popov
from iqcore_plugins.sector import Sector
from iqcore_plugins.time_varying import TimeVaryingScalar

CART = load_example("cart")


@pytest.mark.parametrize("method", ["alternate", "theorem1"])
@pytest.mark.parametrize(("name", "best"), [("second_order", 1.5086), ("cart", CART_FLOOR)])
def test_the_best_guarantee_for_the_papers_plants(name, best, method):
    result = synthesize(with_goal(load_example(name), slack=0), method=method)
    assert result.gamma == pytest.approx(best, rel=1e-3)
    assert verify(result)


@pytest.mark.parametrize("alpha", [0.1, 100])
def test_theorem_1_has_the_lag_for_any_alpha(alpha):
    problem = with_goal(load_example("second_order"), slack=0)
    result = synthesize(problem, ["time_varying", "sector", "popov"], "theorem1", alpha=alpha)
    assert result.gamma == pytest.approx(1.5086, rel=1e-3)
    assert result.controller.order == 1
    assert not result.controller.D.any()


def test_the_slack_buys_an_unsaturated_gain_near_the_least_possible():
    result = synthesize(CART)
    assert CART_FLOOR <= result.gamma <= 1.01 * CART_FLOOR
    assert result.small_signal_gain < 0.9
    assert np.abs(nominal_poles(result)).max() < 150
    assert "floor" in result.message


def test_the_sector_alone_gives_a_static_gain_without_an_algebraic_loop():
    K = synthesize(CART, ["sector"]).controller
    assert K.order == 0
    assert not K.Dw.any()


def test_fixed_weights_reach_the_certificate():
    result = synthesize(CART, 1 * Sector() + 0.03 * Popov())
    weights = {term.name: term.weight for term in result.multipliers}
    assert weights["popov"] / weights["sector"] == pytest.approx(0.03)
    assert result.gamma <= 1.01 * CART_FLOOR


@pytest.mark.slow
@pytest.mark.parametrize(("norm", "gamma"), [(0.1, 1.377), (1, 51.3)])
def test_the_cart_under_bounded_disturbances(norm, gamma):
    problem = with_goal(CART, disturbance_norm=norm, max_frequency=100)
    assert 0.999 * gamma <= synthesize(problem).gamma <= 1.011 * gamma


def test_without_saturation_it_is_the_optimal_linear_design():
    """For dx/dt = -x + d + u and e = (x, u), the least gain is 1/√2."""
    plant = MatrixPlant(-1, Bd=1, Bu=1, Ce=[[1], [0]], Deu=[[0], [1]])
    assert 0.5**0.5 <= synthesize(Problem(plant)).gamma <= 1.011 * 0.5**0.5


def test_poles_are_held_where_nothing_else_bounds_the_gain():
    result = synthesize(Problem(MatrixPlant([[0, 1], [-1, -1]], Bd=[0, 1], Bu=[0, 1], Ce=[1, 0])))
    assert np.abs(nominal_poles(result)).max() <= 8
    assert "max_frequency" in result.message


@pytest.mark.parametrize("norm", [None, 1.0])
def test_the_poles_lie_in_the_region(norm):
    goal = {"min_decay": 0.6, "min_damping": 0.6, "max_frequency": 4.0}
    poles = nominal_poles(synthesize(oscillator(disturbance_norm=norm, **goal)))
    assert (poles.real <= -0.6).all()
    assert (-poles.real >= 0.6 * np.abs(poles)).all()
    assert (np.abs(poles) <= 4).all()


@pytest.mark.slow
def test_a_stated_guarantee_is_held_and_spent():
    tight = synthesize(oscillator(disturbance_norm=3.0, slack=0.001))
    loose = synthesize(oscillator(disturbance_norm=3.0, max_gamma=1.5 * tight.gamma))
    assert loose.gamma <= 1.5 * tight.gamma
    assert loose.small_signal_gain < 0.95 * tight.small_signal_gain


@pytest.mark.slow
def test_a_stated_guarantee_out_of_reach_is_not_certified():
    assert synthesize(with_goal(CART, max_gamma=100)).status == "impossible"
    result = synthesize(with_goal(CART, max_gamma=5, disturbance_norm=0.3))
    assert (result.status, result.gamma, result.controller) == ("not_certified", None, None)
    assert "max_gamma" in result.message


def test_the_designed_region_is_nearly_all_that_can_be_recovered():
    assert 0.985 < synthesize(unstable_scalar(region_vertices=[[1]])).region_scale < 1


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e4])
def test_the_designed_region_of_an_uncertain_plant_is_that_of_its_worst_member(unit):
    """dx/dt = (1 + δ₁ + δ₂) x + sat(u) can be recovered up to x = limit / 1.002."""
    plant = MatrixPlant(1, Bu=1, Bp=[[0.001, 0.001]], Cq=[[1], [1]])
    blocks = [TimeVaryingScalar(size=1, bound=1.0)] * 2
    goal = Objective(region_vertices=[[unit]])
    steps = []
    problem = Problem(plant, blocks, Saturation(unit), objective=goal)
    result = synthesize(problem, settings=Settings(progress=steps.append))
    assert 0.98 < 1.002 * result.region_scale < 1
    assert not any("members" in step.stage for step in steps)  # the convex design was enough


def test_an_unstable_plant_has_no_global_design():
    assert synthesize(unstable_scalar()).status == "impossible"


def test_an_unstable_mode_that_no_actuator_reaches_is_named():
    result = synthesize(Problem(MatrixPlant(np.diag([1, -1]), Bu=[0, 1])))
    assert result.status == "impossible"
    assert "no actuator" in result.message


def test_a_delay_is_designed_for_with_its_dynamic_multiplier():
    plant = MatrixPlant(-1, Bp=1, Cq=0, Dqu=1, Bd=1, Ce=[[1], [0]], Deu=[[0], [0.3]])
    result = synthesize(Problem(plant, Delay(1, 0.2)))
    assert result.gamma < 0.37
    assert result.gamma <= 1.01 * result.lower_bound


def test_a_polytope_is_designed_for_more_tightly_than_the_ball_around_it():
    plant = MatrixPlant(-1, Bp=1, Cq=1, Bd=1, Bu=1, Ce=[[1], [0]], Deu=[[0], [1]])
    problem = Problem(plant, Polytope([[[-0.9]], [[0.2]]]), objective=Objective(slack=0))
    for name, slowest in (("polytope", 0.8), ("time_varying", 0.1)):
        assert synthesize(problem, [name]).gamma == pytest.approx(
            (1 + slowest**2) ** -0.5, rel=2e-3
        )


def ringing_chain(**goal):
    k = 12
    springs = 2 * np.eye(k) - np.eye(k, k=1) - np.eye(k, k=-1)
    A = np.block([[np.zeros((k, k)), np.eye(k)], [-springs, -0.05 * np.eye(k)]])
    push = np.eye(2 * k)[k + 3]
    plant = MatrixPlant(A, Bd=push, Bu=push, Ce=np.eye(2 * k)[5])
    return Problem(plant, (), Saturation(1), objective=Objective(**goal))


def test_a_large_plant_keeps_its_open_loop_guarantee_and_gains_damping():
    result = synthesize(ringing_chain())
    assert result.gamma <= 1.011 * result.lower_bound
    assert result.small_signal_gain < 0.2 * result.lower_bound


def test_a_large_regional_design_gets_a_low_unsaturated_gain_too():
    best = synthesize(ringing_chain(disturbance_norm=30, slack=0))
    result = synthesize(ringing_chain(disturbance_norm=30, max_frequency=20))
    assert result.gamma <= 1.01 * best.gamma
    assert result.small_signal_gain < 0.3 * best.small_signal_gain
    assert np.abs(nominal_poles(result)).max() <= 20


def test_a_spent_time_limit_keeps_the_best_verified_design():
    class Clock:
        """Lets the time run out once a design is verified."""

        now = 0.0

        def monotonic(self):
            return self.now

        def __call__(self, step):
            self.now = 1e12 if step.gamma else self.now

    clock = Clock()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("iqcore._search.budget.time", clock)
        result = synthesize(CART, settings=Settings(time_limit=1e3, progress=clock))
    assert verify(result)
    assert "time limit" in result.message


@pytest.mark.slow
def test_the_gain_curve_rises_from_the_linear_gain_to_the_global_one():
    problem = synthesize(oscillator(0.0), ["time_varying", "sector"]).closed_loop
    results = gain_curve(problem, [3.0, 0.01, 1e4])
    assert [r.problem.objective.disturbance_norm for r in results] == [3.0, 0.01, 1e4]
    middle, low, high = (result.gamma for result in results)
    assert low == pytest.approx(results[0].small_signal_gain, rel=0.005)
    assert low < middle < high
    assert high == pytest.approx(analyze(problem).gamma, rel=0.005)


def test_the_largest_disturbance_for_an_unstable_pole():
    """V = Px² needs P ≤ 2(1/x - 1) at the edge x of the region, so s² = Px² is at most 1/2."""
    result = largest_disturbance(unstable_scalar(20), ["regional_sector"])
    norm = result.problem.objective.disturbance_norm
    assert 0.98 * 0.5**0.5 <= norm <= 0.5**0.5
    assert verify(result)


def test_a_region_of_attraction_is_not_taken_for_a_global_guarantee():
    result = largest_disturbance(unstable_scalar(20, region_vertices=[[1]]), ["regional_sector"])
    assert 0.98 * 0.5**0.5 <= result.problem.objective.disturbance_norm <= 0.5**0.5


@pytest.mark.slow
def test_a_design_may_ask_for_a_gain_and_a_region_at_once():
    both = synthesize(unstable_scalar(disturbance_norm=0.5, region_vertices=[[1]]))
    alone = synthesize(unstable_scalar(disturbance_norm=0.5))
    assert both.gamma == pytest.approx(alone.gamma, rel=0.01)
    assert 0 < both.region_scale < 1
    assert verify(both)


def test_a_global_guarantee_has_no_largest_disturbance():
    problem = attrs.evolve(oscillator(), objective=Objective(disturbance_norm=1))
    result = largest_disturbance(problem, ["time_varying", "sector"], design=True)
    assert result.status == "certified"
    assert result.problem.objective.disturbance_norm is None


@pytest.mark.parametrize(
    ("call", "field"),
    [
        (lambda: synthesize(CART, method="newton"), "method"),
        (lambda: synthesize(CART, alpha=0), "alpha"),
        (lambda: synthesize(CART, ["sektor"]), "sektor"),
        (lambda: synthesize(Problem(MatrixPlant(-1, Bd=1, Ce=1))), "Bu"),
        (lambda: gain_curve(CART, [1, -1]), "norms"),
        (lambda: synthesize(CART.plant), r"Problem\(plant\)"),
        (lambda: synthesize(CART, Objective()), "objective="),
        (lambda: gain_curve(CART, []), "norms"),
    ],
)
def test_bad_arguments_are_named(call, field):
    with pytest.raises(InputError, match=field):
        call()


def test_simulating_a_failed_design_warns_that_the_loop_is_open():
    with pytest.warns(UserWarning, match="no controller"):
        run = simulate(synthesize(unstable_scalar()), 1, initial_state=[1])
    assert run.x[-1, 0] == pytest.approx(np.e)
