"""Build a plant from physical parameters, weights and delays."""

from iqcore._modelling.parameters import Parameter
from iqcore._modelling.plant import UncertainPlant

__all__ = ["Parameter", "UncertainPlant"]
