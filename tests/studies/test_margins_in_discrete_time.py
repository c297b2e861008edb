"""Margins of discrete and sampled loops, and the longest sample time."""

import json

import attrs
import numpy as np
import pytest

from iqcore import Controller, InputError, MatrixPlant, Problem, discretize, margin, save_problem
from iqcore._cli import main
from iqcore._studies.margins import _sampling
from iqcore_plugins.constant_scalar import ConstantScalar

INTEGRATOR = Problem(MatrixPlant(0, Bu=1), controller=Controller(D=-4))
ALTERNATING = Controller(A=-1, B=1, C=0.3, D=-1, sample_time=0.1)


def test_a_discrete_plant_keeps_its_time():
    """x⁺ = (δ - 0.6) x."""
    plant = MatrixPlant(-0.6, Bp=1, Cq=1, Bd=1, Ce=1, sample_time=0.5)
    found = margin(Problem(plant, ConstantScalar(1, 1.0)))
    assert 0.39 < found.certified < 0.4 <= found.unstable < 0.402


def test_a_sampled_loop_has_less_room_than_a_continuous_one():
    """dx/dt = (1 + δ) u with u = -4 x held for 0.4 is stable while 1.6 (1 + δ) < 2."""
    plant = MatrixPlant(0, Bu=1, Bp=1, Dqu=1)
    found = margin(Problem(plant, ConstantScalar(1, 0.5), None, Controller(D=-4, sample_time=0.4)))
    assert 0.45 < found.certified < 0.5 <= found.unstable < 0.51


def test_the_longest_sample_time_of_an_integrator(tmp_path, capsys):
    save_problem(INTEGRATOR, path := tmp_path / "problem.json")
    assert main(["margin", str(path), "--of", "sample_time", "--gap", "5%", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert 0.48 < found["certified"] < 0.5 <= found["unstable"] < 0.505
    assert "at the sample time" in found["message"]


def test_a_controller_with_states_keeps_its_continuous_law():
    K = Controller(A=-3, B=1, C=2, D=-2, measurement="output")
    problem = Problem(MatrixPlant(0, Bu=1, Cy=1), controller=K)
    sampled = attrs.evolve(problem, controller=discretize(problem, 0.1).controller)
    expected = discretize(problem, 0.3)
    for given in (problem, sampled):
        found = _sampling(given)[1](0.3).controller
        for law in (lambda K: K.A, lambda K: K.C @ K.B, lambda K: K.D):
            assert np.allclose(law(found), law(expected))


@pytest.mark.parametrize(
    ("problem", "options", "field"),
    [
        (INTEGRATOR, {"of": "period"}, "of"),
        (INTEGRATOR, {"of": "sample_time", "blocks": 0}, "blocks"),
        (Problem(MatrixPlant(-1, Bu=1)), {"of": "sample_time"}, "of"),
        (attrs.evolve(INTEGRATOR, controller=ALTERNATING), {"of": "sample_time"}, "controller"),
    ],
)
def test_bad_input(problem, options, field):
    with pytest.raises(InputError, match=f"^{field}:"):
        margin(problem, **options)
