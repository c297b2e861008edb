"""The Lyapunov equation, at sizes on both sides of that at which it is halved."""

import numpy as np
import pytest
from scipy import linalg

from iqcore._linear.lyapunov import from_schur


@pytest.mark.parametrize("dual", [False, True])
@pytest.mark.parametrize("n", [1, 2, 48, 49, 98, 131])
def test_the_residual_is_at_the_level_of_rounding(n, dual):
    A, C = np.random.default_rng(n).standard_normal((2, n, n))
    A -= 2 * n**0.5 * np.eye(n)
    X = from_schur(linalg.schur(A), C.T @ C, dual=dual)
    half = A @ X if dual else X @ A
    assert np.abs(half + half.T + C.T @ C).max() < 1e-12 * np.abs(half).max()
