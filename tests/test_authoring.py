"""Filters combine as their transfer matrices do, and a slip in a builder names its remedy."""

import numpy as np
import pytest

from iqcore import InputError, StateSpace
from iqcore.authoring import Factorization, diagonal_blocks, nonnegative, repeat, stack

LAG = StateSpace(-3, 3, 1, 0)
PAIR = repeat(LAG, 2)
GAIN = np.array([[1.0, 2.0], [-3.0, 0.5]])
WEIGHT = nonnegative("weight")


@pytest.mark.parametrize("s", [0, 2j, 1 - 40j])
def test_a_constant_may_stand_on_either_side_of_a_filter(s):
    lag = 3 / (s + 3)
    assert (1 - LAG @ LAG)(s) == pytest.approx(1 - lag**2)
    assert (2 + LAG * 5)(s) == pytest.approx(2 + 5 * lag)
    assert (GAIN - PAIR)(s) == pytest.approx(GAIN - lag * np.eye(2))
    assert (GAIN + 2 * PAIR)(s) == pytest.approx(GAIN + 2 * lag * np.eye(2))


@pytest.mark.parametrize(
    ("slip", "remedy"),
    [
        (lambda: LAG * LAG, "use @"),
        (lambda: GAIN * PAIR, "use @"),
        (lambda: LAG @ GAIN, "repeat"),
        (lambda: 1 - PAIR, r"shapes \(2, 2\) and \(1, 1\)"),
        (lambda: stack([LAG, LAG]), "not in a list"),
        (lambda: stack(PAIR, LAG, np.eye(3)), "same number of inputs"),
        (lambda: diagonal_blocks([WEIGHT, WEIGHT]), r"diagonal_blocks\(X, Y\)"),
        (lambda: Factorization(PAIR, [[0, WEIGHT], [WEIGHT, 0]], hard=True), "block_matrix"),
    ],
)
def test_a_slip_is_refused_with_its_remedy(slip, remedy):
    with pytest.raises(InputError, match=remedy):
        slip()
