"""Messages that tell a user why a controller is not the one that they expected."""

import pytest

import iqcore

PI = iqcore.Design(measurement="output", structure="pi")


def test_a_controller_that_fits_y_alone_is_told_to_say_so():
    plant = iqcore.MatrixPlant([[0, 1], [-1, -1]], Bu=[0, 1], Cy=[1, 0])
    with pytest.raises(iqcore.InputError, match="measurement = 'output'"):
        iqcore.Problem(plant, controller=iqcore.Controller(D=-1))


@pytest.mark.parametrize("weighted", [False, True])
def test_a_pi_design_says_when_its_integral_action_is_idle(weighted):
    plant = iqcore.UncertainPlant(
        [[-1, 0, 0], [1, -1, 0], [0, 1, -1]], Bu=[1, 0, 0], Bd=[1, 0, 0], Ce=[0, 0, 1], Cy=[0, 0, 1]
    )
    if weighted:
        plant = plant.with_weights(e=iqcore.StateSpace(-0.01, 1, 1, 1))
    result = iqcore.synthesize(iqcore.Problem(plant, design=PI))
    K = result.controller
    assert (abs((K.C @ K.B / K.D).item()) > 0.03) == weighted
    assert ("integral action" in result.message) != weighted
