"""The cost that stands for each measure on a linear loop."""

from __future__ import annotations

from iqcore._model.measures import EnergyToPeak, H2Norm, L2Gain, Measure, PeakToPeak
from iqcore._synthesis.costs import Cost
from iqcore._synthesis.costs.gramian import Covariance, InvariantEllipsoid
from iqcore._synthesis.costs.modal import ModalSystem
from iqcore._synthesis.costs.norm import PeakGain
from iqcore._synthesis.costs.poles import TimeConstant


def linear_cost(measure: Measure, near: ModalSystem, sharpness: float) -> Cost:
    """What analysis would certify for systems `near` this one, with every maximum softened."""
    match measure:
        case L2Gain():
            return PeakGain.near(near, sharpness)
        case H2Norm():
            return Covariance(2.0)
        case EnergyToPeak():
            return Covariance(sharpness)
        case PeakToPeak():
            return InvariantEllipsoid(sharpness)
    return TimeConstant(sharpness)
