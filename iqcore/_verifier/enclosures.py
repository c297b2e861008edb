"""Solutions and roots of linear equations whose entries are known only to within an error."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import attrs
import numpy as np

from iqcore._linear.arrays import EPS, Array
from iqcore._linear.scaling import powers_of_two

_TINY = 1e-280
_TAYLOR_TERMS = 20
_TAYLOR_REMAINDER = 1e-26
"""More than the further terms add up to, for a matrix of norm at most one half."""


@attrs.frozen(eq=False)
class Enclosure:
    """Every complex matrix within `error` of `value`, entry by entry."""

    value: Array
    error: Array

    @classmethod
    def exact(cls, value: Array) -> Enclosure:
        return cls(value, np.zeros(value.shape))

    @classmethod
    def joined(cls, join: Callable[[list[Array]], Array], parts: Sequence[Enclosure]) -> Enclosure:
        return cls(join([part.value for part in parts]), join([part.error for part in parts]))

    def magnitude(self) -> Array:
        return np.abs(self.value) + self.error

    def __add__(self, other: Enclosure) -> Enclosure:
        value = self.value + other.value
        return Enclosure(value, self.error + other.error + EPS * np.abs(value))

    def __sub__(self, other: Enclosure) -> Enclosure:
        return self + Enclosure(-other.value, other.error)

    def __mul__(self, factor: float) -> Enclosure:
        """The factor may itself be a rounded number."""
        value = factor * self.value
        return Enclosure(value, abs(factor) * self.error + 2 * EPS * np.abs(value))

    def exponential(self) -> Enclosure:
        """By Taylor's series with its remainder, after scaling, and by squaring."""
        norm = self.magnitude().sum(axis=1).max(initial=0.0)
        halvings = max(int(np.frexp(norm)[1]) + 1, 0)
        eye = total = Enclosure.exact(np.eye(len(self.value)))
        for k in range(_TAYLOR_TERMS, 0, -1):
            total = eye + (self * (0.5**halvings / k)) @ total
        total = Enclosure(total.value, total.error + _TAYLOR_REMAINDER)
        for _ in range(halvings):
            total = total @ total
        return total

    def __getitem__(self, where: tuple[Array | slice, Array | slice]) -> Enclosure:
        return Enclosure(self.value[where[0]][:, where[1]], self.error[where[0]][:, where[1]])

    def __matmul__(self, other: Enclosure) -> Enclosure:
        size = np.abs(other.value)
        carried = np.abs(self.value) @ (other.error + _rounding(len(size)) * size)
        return Enclosure(self.value @ other.value, carried + self.error @ (size + other.error))

    def solve(self, right: Enclosure) -> Enclosure:
        """self⁻¹ right, by the residual and an inflated error (Rump, Acta Numerica, 2010).

        For any R, the error obeys δ = R·residual + (I - R T) δ. If that map takes a box into its
        own inside, every T is regular and δ is in the box. Raises `LinAlgError` if none is found.
        """
        T, b, rounding = self.value, right.value, _rounding(len(self.value))
        columns = 1 / powers_of_two(np.abs(T).max(axis=0, initial=0.0))
        R = columns[:, None] * np.linalg.inv((T * columns).T).T
        x = R @ b
        x = x + R @ (b - T @ x)
        spread = self.error + rounding * np.abs(T)
        residual = np.abs(b - T @ x) + right.error + rounding * np.abs(b) + spread @ np.abs(x)
        contraction = np.abs(np.eye(len(T)) - R @ T) + np.abs(R) @ spread
        error = first = np.abs(R) @ residual
        for _ in range(12):
            box = 1.25 * error + _TINY
            error = (first + contraction @ box) * (1 + 2 * rounding)
            if (error < box).all() and np.isfinite(box).all():
                return Enclosure(x, error)
        raise np.linalg.LinAlgError("rounding error hides the solution")


def has_root(T: Enclosure, slope: Enclosure, radius: float, curvature: float) -> bool:
    """Whether det T(s) has a root, of any multiplicity, within `radius` of a point c.

    `T` and `slope` are T and T' at c, and |T(s) - T(c)| ≤ `curvature` |s - c| |T'(c)| on that
    disc. Without a root, g = log det(T(c)⁻¹T(s)) is analytic there. Then |g'(c)|, the trace of
    T⁻¹T', is at most 2 max Re g / radius (the inequality of Borel and Carathéodory).
    """
    varying = np.flatnonzero(slope.value.any(axis=0))
    try:
        ratio = T.solve(slope[:, varying])[varying, :]
    except np.linalg.LinAlgError:
        return False
    doubt = np.trace(ratio.error) + _rounding(len(varying)) * np.trace(np.abs(ratio.value))
    # No row or column of T' has two entries, so |T⁻¹T'| is |T⁻¹||T'|.
    norm = (np.abs(ratio.value) + ratio.error).sum(axis=1).max(initial=0.0)
    highest = len(varying) * np.log1p(curvature * radius * norm)
    return bool(radius * (abs(np.trace(ratio.value)) - doubt) > 2.001 * highest)


def _rounding(terms: int) -> float:
    """A bound on the relative error of a complex sum of products."""
    return (terms + 4) * EPS
