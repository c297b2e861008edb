"""Disproofs, witnesses, margins and assumptions speak of the user's parameters."""

import math
import re

import pytest

import iqcore
from iqcore import Parameter, Problem, UncertainPlant


def lag(highest_gain):
    """Stable while the gain is below 2."""
    gain, T = Parameter("gain", 0.5, (0, highest_gain)), Parameter("T", 2, (1, 3))
    return Problem(UncertainPlant((gain - 2) / T, Bd=1 / T, Ce=1))


def test_the_assumptions_give_the_ranges():
    said = " ".join(iqcore.analyze(lag(1)).assumptions)
    assert "gain in [0, 1], constant" in said
    assert "T in [1, 3], constant" in said


def test_a_disproof_names_the_unstable_member():
    for result in (iqcore.analyze(lag(3)), iqcore.falsify(lag(3), effort=0.2)):
        assert result.status == "impossible"
        assert float(re.search(r"gain = ([\d.]+)", result.message)[1]) > 2


def test_a_margin_gives_the_ranges_that_it_covers():
    found = iqcore.margin(lag(1), blocks=1)
    covered, unstable = re.findall(r"gain (?:in \[.*?, |= )([\d.]*\d)", found.message)
    assert 1.95 < float(covered) < 2 <= float(unstable) < 2.05


def test_a_moving_parameter_is_named_by_its_ends():
    """Mathieu's equation: stable for each constant stiffness, and pumped by a varying one."""
    k = Parameter("k", 1, (0.5, 1.5), rate=math.inf)
    result = iqcore.falsify(Problem(UncertainPlant([[0, 1], [-k, -0.1]])), effort=0.2)
    assert result.status == "impossible"
    assert result.worst_case["k"] == pytest.approx((0.5, 1.5))


def _lag_with_delay():
    rate = Parameter("rate", 1, (0.8, 1.3))
    plant = UncertainPlant([[-rate]], Bu=1, Bd=1, Ce=1).with_input_delay(0.5)
    return Problem(plant, controller=iqcore.Controller(D=-1))


@pytest.mark.parametrize("rate", [0.8, 0.9, 2.0])
def test_a_simulation_takes_values_by_name_and_in_their_own_units(rate):
    problem = _lag_with_delay()
    run = iqcore.simulate(problem, 30, disturbance=1.0, members={"rate": rate})
    assert run.e[-1, 0] == pytest.approx(1 / (1 + rate), rel=1e-6)


def test_the_worst_case_of_a_result_can_be_simulated():
    result = iqcore.analyze(_lag_with_delay(), settings=iqcore.Settings(gap=None))
    assert sorted(result.worst_case.values()) == pytest.approx([0.5, 0.8])
    run = iqcore.simulate(result, disturbance=1.0, members=result.worst_case, times=[0, 0.5])
    # The control has not yet arrived.
    assert run.e[-1, 0] == pytest.approx((1 - math.exp(-0.4)) / 0.8, rel=1e-6)


@pytest.mark.parametrize(
    ("members", "cause"),
    [
        ({"rat": 1}, "names are rate, "),
        ({"rate": (1, 2)}, "finite number"),
        ([1], "dict of values"),
    ],
)
def test_members_that_are_misnamed_are_refused(members, cause):
    with pytest.raises(iqcore.InputError, match=cause):
        iqcore.simulate(_lag_with_delay(), 1, members=members)


def test_a_plant_that_has_lost_its_blocks_says_where_they_are():
    with pytest.raises(iqcore.InputError, match="pass its uncertainty too"):
        Problem(_lag_with_delay().plant)
