"""The uncertainty blocks of a model. They are asked for by their kinds in a problem file."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from iqcore._linear.arrays import Array
from iqcore._model.uncertainty import Uncertainty
from iqcore._modelling.parameters import Parameter
from iqcore._registry import Registry

_ROUNDING = 1e-13


def _block(kind: str, **fields: Any) -> Uncertainty:
    return Registry.installed().kind(kind)(**fields)


def middle_and_reach(parameter: Parameter) -> tuple[float, float]:
    """The parameter is middle + reach · δ, with |δ| ≤ 1."""
    low, high = parameter.range
    return (low + high) / 2, (high - low) / 2


def parameter_block(parameter: Parameter, size: int) -> Uncertainty:
    """The set of its δ, repeated `size` times."""
    middle, reach = middle_and_reach(parameter)
    offset = parameter.nominal - middle
    centred = abs(offset) <= _ROUNDING * abs(middle)
    nominal = 0.0 if centred else min(max(offset / reach, -1.0), 1.0)
    common = {"size": size, "bound": 1.0, "nominal": nominal}
    if parameter.rate == 0:
        return _block("constant_scalar", **common)
    if parameter.rate == math.inf:
        return _block("time_varying_scalar", **common)
    return _block("rate_bounded_scalar", **common, rate=parameter.rate / reach)


def dynamic_block(rows: int, columns: int) -> Uncertainty:
    return _block("lti_dynamic", rows=rows, columns=columns, bound=1.0)


def delay_block(size: int, max_delay: float) -> Uncertainty:
    return _block("delay", size=size, max_delay=max_delay)


def rank_factors(matrix: Array) -> tuple[Array, Array]:
    """L and R with L R = matrix, and as few columns in L as the rank.

    Elimination with full pivoting keeps zero rows and columns exactly zero, so it makes no false
    feedthrough. An entry is dropped only if it is rounding beside the terms that formed it, so a
    small coefficient in other units is never lost.
    """
    rest, sizes = matrix.copy(), np.abs(matrix)
    left, right = np.zeros((len(matrix), 0)), np.zeros((0, matrix.shape[1]))
    while rest.any():
        i, j = np.unravel_index(np.abs(rest).argmax(), rest.shape)
        root = np.sqrt(abs(rest[i, j]))
        column, row = rest[:, j] / root, rest[i] * (root / rest[i, j])
        left, right = np.column_stack([left, column]), np.vstack([right, row])
        removed = np.outer(column, row)
        rest, sizes = rest - removed, sizes + np.abs(removed)
        rest[np.abs(rest) <= _ROUNDING * sizes] = 0
    return left, right
