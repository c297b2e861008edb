"""Semidefinite programs over affine matrices. A solution is a proposal, never a proof."""

from iqcore._sdp.program import Outcome, Solution
from iqcore._sdp.solve import Effort, maximize

__all__ = ["Effort", "Outcome", "Solution", "maximize"]
