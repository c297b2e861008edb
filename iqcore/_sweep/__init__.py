"""Run one job on many problems."""

from iqcore._sweep.failure import Failure
from iqcore._sweep.run import sweep

__all__ = ["Failure", "sweep"]
