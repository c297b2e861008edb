"""A design of state feedback stops once it is near the optimum, and spends its slack well."""

import pytest
from problems import with_goal

from iqcore import Settings, load_example, synthesize, verify

CART = with_goal(load_example("cart"), disturbance_norm=0.1)
NAMED = ["sector", "regional_sector", "zames_falb"]


@pytest.mark.parametrize("multipliers", [None, NAMED])
def test_the_slack_of_a_regional_design_buys_a_low_unsaturated_gain(multipliers):
    """The sector LMI has the optimum 1.3772, and release 0.1.0 got an unsaturated gain of 0.786."""
    result = synthesize(CART, multipliers)
    assert verify(result)
    assert result.gamma <= 1.01 * 1.3772
    assert result.small_signal_gain <= 0.786
    assert set(multipliers or ()) <= {term.name for term in result.certificate.terms}


def test_nothing_more_is_tried_near_the_optimum():
    steps = []
    result = synthesize(CART, settings=Settings(progress=steps.append))
    stages = [step.stage for step in steps]
    assert "Riccati search" not in stages
    assert sum(stage.startswith("analysis") for stage in stages) == 1
    assert {"sector", "popov"} <= {x.name for x in result.skipped}
