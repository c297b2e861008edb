"""Matrices that are affine in named unknowns. They are plain data; no solver is involved."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal, final

import attrs
import numpy as np

from iqcore._errors import InputError
from iqcore._linear.arrays import Array, real_matrix, spans


@final
@attrs.frozen(eq=False)
class Unknown:
    """A matrix Σ xₖ basis[k], with the sign that is required of it."""

    name: str
    basis: Array
    sign: Literal["free", "entrywise", "semidefinite"] = "free"

    def __len__(self) -> int:
        return len(self.basis)

    def expression(self) -> Affine:
        return Affine(np.zeros(self.basis.shape[1:]), {self: self.basis})

    def conditions(self) -> list[Affine]:
        """The matrices that must be positive semidefinite."""
        if self.sign == "entrywise":
            units = np.eye(len(self))[:, :, None, None]
            return [Affine(np.zeros((1, 1)), {self: unit}) for unit in units]
        return [self.expression()] if self.sign == "semidefinite" and len(self) else []


@final
@attrs.frozen(eq=False)
class Affine:
    """A matrix that is affine in some parameters.

    It supports ``+``, ``-``, ``.T``, slices, ``@`` with a constant matrix on either side, and
    ``*`` with a number. A 1×1 expression may also multiply a constant matrix with ``*``.
    """

    _constant: Array
    _terms: Mapping[Unknown, Array]

    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return self._constant.shape[0], self._constant.shape[1]

    @property
    def T(self) -> Affine:
        """The transpose."""
        return self._map(lambda m: np.swapaxes(m, -1, -2))

    def _map(self, linear: Any) -> Affine:
        return Affine(linear(self._constant), {x: linear(m) for x, m in self._terms.items()})

    def __getitem__(self, where: tuple[int | slice, int | slice]) -> Affine:
        rows, columns = (i if isinstance(i, slice) else slice(i, i + 1 or None) for i in where)
        return self._map(lambda m: m[..., rows, columns])

    def __add__(self, other: Any) -> Affine:
        if np.isscalar(other) and other == 0:
            return self
        right = as_affine(other)
        if right.shape != self.shape:
            raise InputError(f"cannot add matrices of shapes {self.shape} and {right.shape}")
        terms = dict(self._terms)
        for x, m in right._terms.items():
            terms[x] = terms[x] + m if x in terms else m
        return Affine(self._constant + right._constant, terms)

    __radd__ = __add__

    def __neg__(self) -> Affine:
        return self * -1.0

    def __sub__(self, other: Any) -> Affine:
        return self + -as_affine(other)

    def __rsub__(self, other: Any) -> Affine:
        return -self + other

    def __mul__(self, factor: Any) -> Affine:
        if not isinstance(factor, Affine) and getattr(factor, "__array_ufunc__", 0) is None:
            return NotImplemented  # as numpy does, so that a parameter can weigh a form
        constant = _constant_factor(factor)
        if constant.ndim and self.shape != (1, 1):
            raise InputError("only a 1×1 expression may multiply a matrix with *; use @")
        return self._map(lambda m: m * constant)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Affine:
        return self * (1 / divisor)

    def __matmul__(self, right: Any) -> Affine:
        constant = _constant_factor(right)
        return self._map(lambda m: m @ constant)

    def __rmatmul__(self, left: Any) -> Affine:
        constant = _constant_factor(left)
        return self._map(lambda m: constant @ m)


def _constant_factor(factor: Any) -> Array:
    if isinstance(factor, Affine):
        raise InputError("a product of two parameter matrices is not affine")
    try:
        return np.asarray(factor, dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            f"cannot multiply parameters and a {type(factor).__name__}; write x.T @ M @ y"
        ) from None


def as_affine(value: Any) -> Affine:
    if isinstance(value, Affine):
        return value
    try:
        return Affine(np.atleast_2d(value).astype(float), {})
    except (TypeError, ValueError):
        raise InputError(
            f"needs one matrix or expression, found a {type(value).__name__}; lay several out "
            "with block_matrix([[X, Y], [Y.T, Z]]) or diagonal_blocks(X, Y)"
        ) from None


def from_coefficients(unknown: Unknown, coefficients: Array) -> Affine:
    """The expression Σ xₖ coefficients[k]."""
    return Affine(np.zeros(coefficients.shape[1:]), {unknown: coefficients})


def unknowns_of(*expressions: Affine) -> list[Unknown]:
    """The unknowns that occur in any of the expressions, each once."""
    return list(dict.fromkeys(x for e in expressions for x in e._terms))


def coefficients_of(expression: Affine, unknowns: Sequence[Unknown]) -> Array:
    """The constant part, followed by one matrix for each scalar of each unknown."""
    stacked = np.zeros((1 + sum(map(len, unknowns)), *expression.shape))
    stacked[0] = expression._constant
    for x, span in zip(unknowns, spans([len(x) for x in unknowns]), strict=True):
        if x in expression._terms:
            stacked[1:][span] = expression._terms[x]
    return stacked


def evaluate(expression: Affine, values: Mapping[Unknown, Array]) -> Array:
    """The matrix at these values. An unknown without a value counts as zero."""
    total = expression._constant
    for x, m in expression._terms.items():
        if x in values:
            total = total + np.tensordot(values[x], m, 1)
    return total


def plus_transpose(expression: Affine) -> Affine:
    return expression + expression.T


def _pattern(rows: Array, columns: Array, shape: tuple[int, int], mirror: float = 0) -> Array:
    basis = np.zeros((len(rows), *shape))
    if mirror:
        basis[np.arange(len(rows)), columns, rows] = mirror
    basis[np.arange(len(rows)), rows, columns] = 1
    return basis


def nonnegative(name: str, size: int = 1) -> Affine:
    """A diagonal matrix of `size` nonnegative weights."""
    index = np.arange(size)
    return Unknown(name, _pattern(index, index, (size, size)), "entrywise").expression()


def nonnegative_entries(name: str, pattern: Array) -> Affine:
    """A matrix with a nonnegative weight wherever `pattern` is not zero, and zeros elsewhere."""
    matrix = real_matrix(1 * pattern if isinstance(pattern, np.ndarray) else pattern, "pattern")
    rows, columns = np.nonzero(matrix)
    return Unknown(name, _pattern(rows, columns, matrix.shape), "entrywise").expression()


def symmetric(name: str, size: int) -> Affine:
    """A symmetric matrix of parameters."""
    rows, columns = np.triu_indices(size)
    return Unknown(name, _pattern(rows, columns, (size, size), 1)).expression()


def positive_definite(name: str, size: int) -> Affine:
    """A symmetric matrix of parameters that has no negative eigenvalue."""
    rows, columns = np.triu_indices(size)
    return Unknown(name, _pattern(rows, columns, (size, size), 1), "semidefinite").expression()


def skew(name: str, size: int) -> Affine:
    """A skew-symmetric matrix of parameters."""
    rows, columns = np.triu_indices(size, 1)
    return Unknown(name, _pattern(rows, columns, (size, size), -1)).expression()


def free(name: str, rows: int = 1, columns: int = 1) -> Affine:
    """A matrix of parameters without any constraint."""
    return patterned(name, np.ones((rows, columns), bool))


def patterned(name: str, pattern: Array) -> Affine:
    """The same, with zeros where the pattern is false."""
    places = np.flatnonzero(pattern)
    entries = np.zeros((len(places), pattern.size))
    entries[np.arange(len(places)), places] = 1
    return Unknown(name, entries.reshape(len(places), *pattern.shape)).expression()


def block_matrix(rows: Sequence[Sequence[Any]]) -> Affine:
    """A matrix laid out from expressions and arrays, in which ``0`` is a block of zeros."""
    cells = {
        (i, j): as_affine(cell)
        for i, row in enumerate(rows)
        for j, cell in enumerate(row)
        if not (np.isscalar(cell) and cell == 0)
    }
    heights = {i: cell.shape[0] for (i, _), cell in cells.items()}
    widths = {j: cell.shape[1] for (_, j), cell in cells.items()}
    # A row or column of zeros alone takes its size from its mirror image.
    down = spans([heights.get(i, widths.get(i, 1)) for i in range(len(rows))])
    across = spans([widths.get(j, heights.get(j, 1)) for j in range(len(rows[0]))])
    constant = np.zeros((down[-1].stop, across[-1].stop))
    terms = {x: np.zeros((len(x), *constant.shape)) for x in unknowns_of(*cells.values())}
    for (i, j), cell in cells.items():
        if cell.shape != (heights[i], widths[j]):
            raise InputError(
                f"block ({i}, {j}): has shape {cell.shape}, and needs {(heights[i], widths[j])}"
            )
        constant[down[i], across[j]] = cell._constant
        for x, m in cell._terms.items():
            terms[x][:, down[i], across[j]] = m
    return Affine(constant, terms)


def diagonal_blocks(*blocks: Any) -> Affine:
    """The block-diagonal matrix of these expressions and arrays."""
    count = range(len(blocks))
    return block_matrix([[as_affine(blocks[i]) if i == j else 0 for j in count] for i in count])


def kron(left: Any, right: Any) -> Affine:
    """The Kronecker product of an expression and a constant matrix, in either order."""
    if isinstance(right, Affine):
        constant = np.atleast_2d(_constant_factor(left))
        return right._map(lambda m: np.kron(constant, m))
    return as_affine(left)._map(lambda m: np.kron(m, np.atleast_2d(right)))
