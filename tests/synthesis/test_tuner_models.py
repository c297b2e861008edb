"""Tuning on a reduced plant, and the norm that it lowers."""

import math

import attrs
import numpy as np
import pytest

from iqcore import Design, MatrixPlant, Objective, Problem, synthesize, verify
from iqcore._linear.time_domain import CONTINUOUS
from iqcore._synthesis.costs.modal import ModalSystem
from iqcore._synthesis.costs.norm import PeakGain
from iqcore._synthesis.tuner import models

STATIC = Design(measurement="output", order=0)


def rod(step=None):
    """Heat in 40 cells, with a source that makes one mode unstable."""
    eye = np.eye(40)
    A = 40 * (np.eye(40, k=1) + np.eye(40, k=-1) - 2 * eye) + 0.4 * eye
    A, scale = (A, 1.0) if step is None else (eye + step * A, step)
    plant = MatrixPlant(
        A, Bd=scale * eye[:, [18]], Bu=scale * eye[:, [20]], Ce=[eye[18], 0 * eye[0]],
        Deu=[[0], [0.02]], Cy=eye[[21]], sample_time=step,
    )  # fmt: skip
    return Problem(plant, design=STATIC)


@pytest.mark.parametrize("step", [None, 0.005])
def test_a_model_keeps_the_unstable_mode_and_the_feedthrough(step):
    problem = rod(step)
    first, finer, last = models.models_of(problem)
    assert last is problem
    assert len(first.plant.A) < 15
    assert np.array_equal(first.plant.Deu, problem.plant.Deu)
    assert not problem._time.is_stable(first.plant.A)

    def closed(P):
        points = problem._time.point(np.array([0.0, 1, 10, 100]))[:, None, None]
        gaps = points * np.eye(len(P.A)) - P.A + 30 * P.Bu @ P.Cy
        return P.Ce @ np.linalg.inv(gaps) @ P.Bd

    true = closed(problem.plant)
    assert closed(finer.plant) == pytest.approx(true, abs=1e-3 * np.abs(true).max())


@pytest.mark.parametrize("tolerance", [1e-3, 0.5], ids=["faithful", "too small"])
def test_a_design_on_a_model_is_as_good_as_one_on_the_plant(monkeypatch, tolerance):
    monkeypatch.setattr(models, "_TOLERANCES", (tolerance,))
    problem = rod()
    assert len(list(models.models_of(problem))) == 2
    result, P = synthesize(problem), problem.plant

    def gain(k):
        A = P.A - k * P.Bu @ P.Cy
        poles, modes = np.linalg.eig(A)
        C, B = (P.Ce - k * P.Deu @ P.Cy) @ modes, np.linalg.solve(modes, P.Bd)
        G = C @ (B / (1j * np.r_[0, np.geomspace(0.01, 1e4, 400)] - poles[:, None]))
        return np.linalg.norm(G, axis=0).max() if (poles.real < 0).all() else math.inf

    assert verify(result)
    assert result.gamma == pytest.approx(min(map(gain, np.geomspace(1, 1e4, 80))), rel=0.015)


def test_a_claim_about_every_pole_gets_no_model():
    problem = attrs.evolve(rod(), objective=Objective(min_decay=0.1))
    assert [model is problem for model in models.models_of(problem)] == [True]


def test_the_softened_norm_does_not_jump_when_a_peak_appears():
    def system(height):
        """A lag, and a resonance that rises out of its flat part."""
        rows = [[-30, 0, 0, 30], [0, 0, 1, 0], [0, -1, -0.6, 1], [1, 0, height, 0]]
        return ModalSystem(np.array(rows, float), 3, CONTINUOUS)

    cost, heights = PeakGain.near(system(0.0), 30), np.linspace(-0.01, 0.05, 301)
    values, slopes = zip(*((v, g[3, 2]) for v, g in map(cost, map(system, heights))), strict=True)
    rises, ends = np.diff(values) / np.diff(heights), np.array([slopes[:-1], slopes[1:]])
    assert (ends.min(axis=0) - 0.01 < rises).all()
    assert (rises < ends.max(axis=0) + 0.01).all()
