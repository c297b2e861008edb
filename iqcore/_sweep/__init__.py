"""Run one job on many problems."""

from iqcore._sweep.failure import SweepFailure
from iqcore._sweep.run import sweep

__all__ = ["SweepFailure", "sweep"]
