"""What a plugin is written with: parameter builders, filters and members of uncertainty sets."""

from iqcore._linear.affine import (
    Affine,
    block_matrix,
    diagonal_blocks,
    free,
    kron,
    nonnegative,
    nonnegative_entries,
    positive_definite,
    skew,
    symmetric,
)
from iqcore._linear.arrays import Array, real_array, selectors
from iqcore._linear.bases import filter_basis, low_pass_chain
from iqcore._linear.statespace import repeat, side_by_side, stack
from iqcore._model.drawing import draw_gain
from iqcore._model.factorization import Factorization
from iqcore._model.fields import COUNT, FLAG, NONNEGATIVE, NUMBER, RATES
from iqcore._model.multiplier import Context
from iqcore._model.operators import Nonlinearity, Operator, PiecewiseLinear, PureDelay, VaryingGain
from iqcore._model.scalings import POLES, Poles, basis_poles
from iqcore._model.uncertainty import Properties

__all__ = [
    "COUNT",
    "FLAG",
    "NONNEGATIVE",
    "NUMBER",
    "POLES",
    "RATES",
    "Affine",
    "Array",
    "Context",
    "Factorization",
    "Nonlinearity",
    "Operator",
    "PiecewiseLinear",
    "Poles",
    "Properties",
    "PureDelay",
    "VaryingGain",
    "basis_poles",
    "block_matrix",
    "diagonal_blocks",
    "draw_gain",
    "filter_basis",
    "free",
    "kron",
    "low_pass_chain",
    "nonnegative",
    "nonnegative_entries",
    "positive_definite",
    "real_array",
    "repeat",
    "selectors",
    "side_by_side",
    "skew",
    "stack",
    "symmetric",
]
