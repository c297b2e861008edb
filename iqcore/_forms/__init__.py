"""Multipliers given as matrices or transfer functions, and their J-spectral factors."""

from iqcore._forms.assumed import AssumedMultiplier
from iqcore._forms.factor import spectral_factor
from iqcore._linear.spectral import SpectralFactor

__all__ = ["AssumedMultiplier", "SpectralFactor", "spectral_factor"]
