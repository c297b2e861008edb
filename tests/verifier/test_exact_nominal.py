"""Nothing is disproved by a zero that rounding may have made."""

import attrs

from iqcore import Parameter, Problem, UncertainPlant
from iqcore._analysis.lower_bounds.fixed_modes import against_fixed_modes


def test_an_actuator_gain_that_rounds_to_zero_fixes_no_mode():
    k = Parameter("k", 0.5, (0.0, 2.0))
    problem = Problem(UncertainPlant([[1]], Bu=[[k - 0.5 + 1e-30 * k]]))
    assert against_fixed_modes(problem) is None
    matrices_alone = attrs.evolve(problem, plant=attrs.evolve(problem.plant))
    assert against_fixed_modes(matrices_alone).status == "impossible"
