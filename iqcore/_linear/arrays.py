"""Turn user input into finite, read-only arrays, with errors that name the field."""

from __future__ import annotations

import itertools
import math
from numbers import Integral, Real
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from iqcore._errors import InputError

Array = NDArray[Any]
EPS = float(np.finfo(float).eps)
SAME_ARRAY = attrs.cmp_using(eq=np.array_equal, require_same_type=False)
MAX_DIMENSION = 2000


def require_dimensions(shape: tuple[int, ...], field: str) -> None:
    """Refuse a matrix of a model that is too large to work with, in a file or not."""
    if max(shape, default=0) > MAX_DIMENSION:
        raise InputError(
            f"{field}: has shape {'×'.join(map(str, shape))}, and the limit is {MAX_DIMENSION} "
            "rows or columns; reduce the model"
        )


def model_array(value: Any, field: str) -> Array:
    """Like `real_array`, within the size limit. That is checked before a copy is made."""
    listed = (len(value),) if isinstance(value, list | tuple) else ()
    require_dimensions(getattr(value, "shape", listed), field)
    array = real_array(value, field)
    require_dimensions(array.shape, field)
    return array


def real_array(value: Any, field: str) -> Array:
    """A read-only float copy of `value`, of any number of dimensions."""
    if hasattr(value, "toarray"):
        require_dimensions(value.shape, field)
        value = value.toarray()
    if hasattr(value, "filled") and np.any(value.mask):
        raise InputError(f"{field}: has masked entries; fill them in")
    try:
        raw = np.asarray(value)
    except ValueError:
        raise InputError(f"{field}: is ragged; {_raggedness(value)}") from None
    if raw.dtype.kind not in "iuf":
        found = "complex numbers" if raw.dtype.kind == "c" else f"{value!r:.60}"
        if hasattr(value, "ninputs"):
            found = "a whole system; give its matrices one by one, or use from_system"
        raise InputError(f"{field}: needs real numbers, found {found}")
    array = raw.astype(float, order="C")
    if not np.isfinite(array).all():
        where = [int(i) for i in np.argwhere(~np.isfinite(np.atleast_1d(array)))[0]]
        raise InputError(f"{field}: holds NaN or infinity at index {where}")
    array.flags.writeable = False
    return array


def _raggedness(rows: Any) -> str:
    lengths = [len(row) if hasattr(row, "__len__") else 1 for row in rows]
    if len(set(lengths)) == 1:
        return "its entries are not all of one shape"
    usual = max(set(lengths), key=lambda length: (lengths.count(length), length))
    odd = next(index for index, length in enumerate(lengths) if length != usual)
    return (
        f"its rows have {lengths[:12]} entries, and a {len(lengths)}×{usual} matrix needs "
        f"{usual} in row {odd + 1} too"
    )


def real_matrix(value: Any, field: str) -> Array:
    """Like `real_array`, with a scalar or a flat list read as one row."""
    plain = type(value) is np.ndarray and value.ndim == 2 and value.dtype == float
    if plain and np.count_nonzero(np.isfinite(value)) == value.size:
        copy = value.copy()
        copy.setflags(write=False)
        return copy
    array = real_array(value, field)
    if array.ndim > 2:
        raise InputError(f"{field}: needs a matrix, found {array.ndim} dimensions")
    return array.reshape(0, 0) if array.shape == (0,) else np.atleast_2d(array)


def _moderate(value: Any) -> bool:
    """Compares without converting, since a huge integer has no float."""
    return bool(abs(value) < 1e300)


def real_number(
    value: Any, field: str, *, above: float = -math.inf, at_least: float = -math.inf
) -> float:
    """Return `value` as a finite float, or raise `InputError` naming `field`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not _moderate(value):
        raise InputError(f"{field}: needs a finite number, found {value!r:.60}")
    number = float(value)
    if number <= above:
        raise InputError(f"{field}: must be above {above:g}, found {number:g}")
    if number < at_least:
        raise InputError(f"{field}: must be at least {at_least:g}, found {number:g}")
    return number


def whole_number(value: Any, field: str, *, at_least: int = 1) -> int:
    """Return `value` as an int, or raise `InputError` naming `field`."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < at_least:
        raise InputError(
            f"{field}: needs a whole number of at least {at_least}, found {value!r:.60}"
        )
    return int(value)


def block_diagonal(*blocks: Array) -> Array:
    """Block-diagonal matrix in which blocks without rows or columns still take their share."""
    shape = (sum(b.shape[0] for b in blocks), sum(b.shape[1] for b in blocks))
    result = np.zeros(shape, dtype=np.result_type(float, *(b.dtype for b in blocks)))
    row = column = 0
    for b in blocks:
        result[row : row + b.shape[0], column : column + b.shape[1]] = b
        row, column = row + b.shape[0], column + b.shape[1]
    return result


def selectors(*sizes: int) -> list[Array]:
    """Matrices that pick consecutive parts of these sizes out of one stacked vector."""
    eye = np.eye(sum(sizes))
    return [eye[at] for at in spans(list(sizes))]


def spans(sizes: list[int]) -> list[slice]:
    """Consecutive slices of these lengths."""
    ends = itertools.accumulate(map(int, sizes), initial=0)
    return [slice(start, end) for start, end in itertools.pairwise(ends)]


def combined(weights: Array, stack: Array) -> Array:
    """Σ weights[k] stack[k]."""
    shape = stack.shape[1:]
    return (weights @ stack.reshape(len(stack), math.prod(shape))).reshape(shape)


def adjoint(stack: Array) -> Array:
    """Conjugate transpose of a matrix, or of each matrix in a stack."""
    flipped = np.swapaxes(stack, -1, -2)
    return flipped.conj() if np.iscomplexobj(stack) else flipped


def largest(array: Array) -> float:
    """The largest absolute entry; zero for an empty array."""
    return float(np.abs(array).max(initial=0.0))
