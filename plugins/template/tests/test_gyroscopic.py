"""The plugin conforms, and gives the answers that are known in closed form."""

from pathlib import Path

import pytest
from iqcore_gyroscopic import Gyroscopic, Spin

import iqcore
from iqcore.testing import parametrize_with_checks

ROTOR = Path(__file__).with_name("rotor.toml")


@parametrize_with_checks([(Gyroscopic(), Spin(0.2)), (Gyroscopic(), Spin(30))], seeds=range(2))
def test_conformance(check):
    check()


def test_a_problem_file_names_the_kind():
    assert iqcore.load_problem(ROTOR).uncertainty == (Spin(3.0),)


def test_spin_does_not_change_the_gain():
    """The energy obeys d|x|²/dt = -|x|² + 2 xᵀd at any spin, so the gain is 2."""
    result = iqcore.analyze(iqcore.load_problem(ROTOR))
    assert result.gamma == pytest.approx(2, rel=2e-3)
    assert "gyroscopic" in [term.name for term in result.multipliers]


def test_the_norm_bound_alone_proves_nothing():
    assert iqcore.analyze(iqcore.load_problem(ROTOR), "time_varying").status == "not_certified"


def test_a_design_keeps_the_guarantee_and_adds_damping():
    result = iqcore.synthesize(iqcore.load_problem(ROTOR))
    assert result.gamma == pytest.approx(2, rel=0.02)
    assert result.small_signal_gain < 1
    assert "gyroscopic" in [term.name for term in result.multipliers]
