"""Enclosures of a large system's transfer matrix, against rational arithmetic."""

import attrs
import numpy as np
import pytest

import iqcore
from iqcore._analysis.lower_bounds.frozen import highest_attained
from iqcore._iqc.balancing import conditioned_response
from iqcore._linear.norms import h2_norm
from iqcore._linear.rational import Rational
from iqcore._linear.time_domain import time_domain
from iqcore._verifier.enclosures import Enclosure
from iqcore._verifier.replay import with_lower_bound
from iqcore._verifier.resolvent import Resolvent

N = 6


def exactly(M, point):
    solved = (point * np.eye(N) - Rational(M[:N, :N])).solve(Rational(M[:N, N:]))
    return Rational(M[N:, :N]) @ solved + M[N:, N:]


@pytest.mark.parametrize("doubt", [0, 1e-9])
@pytest.mark.parametrize("seed", range(4))
def test_every_system_and_point_within_the_errors_is_enclosed(seed, doubt):
    rng = np.random.default_rng(seed)
    units = 10 ** rng.uniform(-4, 4, N)
    M = rng.standard_normal((N + 2, N + 3)) * np.r_[units, 1, 1, 1] / np.r_[units, 1, 1][:, None]
    found = Resolvent(Enclosure(M, 2 * doubt * np.abs(M)), N).at(0.5, 2 * doubt)
    assert (found.error < (1e-10 + 1e5 * doubt) * np.abs(found.value).max()).all()
    for signs in rng.choice([-1, 1], (3, *M.shape)):
        true = exactly(M * (1 + doubt * signs), 0.5 + doubt * signs[0, 0])
        assert ((true - found.value.real).magnitude() <= found.error).all()


def test_nothing_is_said_where_a_pole_may_lie():
    M = np.pad(np.diag(np.arange(1.0, N + 1)), (0, 1), constant_values=1)
    assert Resolvent(Enclosure.exact(M), N).at(1.001, 0.002) is None
    assert Resolvent(Enclosure(M, 0.002 * np.abs(M)), N).at(1.001, 0) is None


@pytest.mark.parametrize("defective", [False, True])
@pytest.mark.parametrize("step", [None, 0.1])
def test_the_h2_bound_of_a_large_loop_is_attained_and_no_more(step, defective):
    rng, n = np.random.default_rng(0), 42
    A = np.eye(n, k=1) / 4 if defective else rng.standard_normal((n, n)) / (4 * n**0.5)
    B, C = rng.standard_normal((2, n))
    G = iqcore.StateSpace(A - np.eye(n) / 2, B[:, None], C, 0)
    plant = iqcore.MatrixPlant(G.A, Bd=G.B, Ce=G.C, sample_time=step)
    problem = iqcore.Problem(plant, objective=iqcore.Objective(measure="h2"))
    bound = highest_attained(problem, conditioned_response(problem))
    norm = h2_norm(G, time_domain(step))
    assert 0.999 * norm < bound.value <= norm
    result = iqcore.Result(
        status="not_certified", message="", problem=problem,
        lower_bound=bound.value, lower_bound_witness=bound.witness,
    )  # fmt: skip
    assert with_lower_bound(result, iqcore.Verdict(True, ""))
    forged = attrs.evolve(result, lower_bound=norm * (1 + 1e-9))
    assert not with_lower_bound(forged, iqcore.Verdict(True, ""))
