"""Midpoint-radius arithmetic on matrices, with about forty more bits than a float has.

A product splits its factors into slices so short that BLAS multiplies them without error, in any
order of summation (Ozaki, Ogita, Oishi and Rump, 2012). What is left over is multiplied in
floating point, and its rounding goes into the radius.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, final

import numpy as np

from iqcore._linear.arithmetic import Checked
from iqcore._linear.arrays import EPS, Array, combined, largest
from iqcore._linear.scaling import powers_of_two

_UNDERFLOW = 1e-300
"""More than a product of two floats can lose by being too small."""
_COMPUTED = 4 * EPS
"""The relative error allowed for in a number that other code has worked out."""


@final
class Ball(Checked):
    """Every matrix within `radius` of `high` + `low`, entry by entry."""

    def __init__(
        self, matrix: Array, low: Array | None = None, radius: Array | None = None
    ) -> None:
        self.high = np.asarray(matrix, dtype=float)
        self.low = np.zeros(self.high.shape) if low is None else low
        self.radius = np.zeros(self.high.shape) if radius is None else radius

    @classmethod
    def computed(cls, matrix: Array) -> Ball:
        return cls(matrix, radius=_COMPUTED * np.abs(matrix))

    @classmethod
    def combination(cls, weights: Array, stack: Array) -> Ball:
        sizes, terms = combined(np.abs(weights), np.abs(stack)), (stack != 0).sum(axis=0)
        radius = (2 * _COMPUTED + terms * EPS) * sizes + terms * _UNDERFLOW
        return cls(combined(weights, stack), radius=radius)

    @classmethod
    def _joined(cls, join: Callable[[list[Array]], Array], blocks: Sequence[Ball]) -> Ball:
        return cls(*(join([getattr(b, x) for b in blocks]) for x in ("high", "low", "radius")))

    def _rearranged(self, move: Callable[[Array], Array]) -> Ball:
        return Ball(move(self.high), move(self.low), move(self.radius))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.high.shape

    def rounded(self) -> Array:
        return self.high

    def is_zero(self) -> bool:
        return not any(map(np.count_nonzero, (self.high, self.low, self.radius)))

    def error(self) -> Array:
        """A bound on the distance of each entry from `rounded`."""
        return (self.radius + np.abs(self.low)) * (1 + 2 * EPS)

    def magnitude(self) -> Array:
        """A bound on the absolute value of each entry."""
        return (np.abs(self.high) + self.radius) * (1 + 4 * EPS)

    def __neg__(self) -> Ball:
        return Ball(-self.high, -self.low, self.radius)

    def __add__(self, other: Any) -> Ball:
        other = self.of(other)
        if other.shape == self.shape and other.is_zero():
            return self
        high, carry = _two_sum(self.high, other.high)
        lows = self.low + other.low
        low = lows + carry
        radius = self.radius + other.radius + EPS * (np.abs(lows) + np.abs(low))
        return Ball(*_two_sum(high, low), radius * (1 + 4 * EPS))

    def __mul__(self, factor: float | Fraction) -> Ball:
        high = np.full((1, 1), float(factor))
        low = np.full((1, 1), float(Fraction(factor) - Fraction(high[0, 0])))
        column = self._rearranged(lambda entries: entries.reshape(-1, 1))
        product = column @ Ball(high, low, EPS * np.abs(low) + 5e-324)
        return product._rearranged(lambda entries: entries.reshape(self.shape))

    def __matmul__(self, other: Any) -> Ball:
        other, count = self.of(other), self.shape[1]
        if count == len(other) and (self.is_zero() or other.is_zero()):
            return Ball(np.zeros((len(self), other.shape[1])))
        across = np.abs(self.high).max(axis=0, initial=0.0)
        down = np.abs(other.high).max(axis=1, initial=0.0)
        # Terms of like size in every sum let the slices hold most of each.
        useful = (across > 0) & (down > 0)
        t = powers_of_two(np.sqrt(down) / np.sqrt(np.where(useful, across, 1.0))) * useful
        back = (useful / np.where(useful, t, 1.0))[:, None]
        bits = (52 - math.ceil(math.log2(max(count, 1)))) // 2
        A1, A2, A3 = _slices(self.high * t, self.low * t, bits, axis=1)
        scaled = other.high * back
        B1, B2, B3 = _slices(scaled, other.low * back, bits, axis=0)
        high, carry = _two_sum(A1 @ B1, A1 @ B2 + A2 @ B1)
        left, right = np.concatenate([A1, A2, A3], 1), np.concatenate([B3, B2 + B3, scaled])
        low = carry + left @ right
        radius = (2 * count + 4) * EPS * (np.abs(left) @ np.abs(right)) + EPS * np.abs(low)
        if self.radius.any():
            radius += self.radius @ other.magnitude()
        if other.radius.any():
            radius += self.magnitude() @ other.radius
        radius += count * _UNDERFLOW * (1 + largest(across * t))
        return Ball(*_two_sum(high, low), radius * (1 + (count + 4) * EPS))

    def solve(self, right: Ball) -> Ball:
        """With R near the inverse and E = I - R·self, it is (I + E + E² + ...) R·right."""
        near = np.linalg.inv(self.high)
        E, first = np.eye(len(self)) - near @ self, near @ right
        sums = E.magnitude().sum(axis=1, keepdims=True)
        if not largest(sums) < 0.4:
            raise np.linalg.LinAlgError("a matrix is not shown to be regular")
        tail = 2 * (E.magnitude() @ sums) * first.magnitude().max(axis=0, initial=0.0)
        return first + E @ first + Ball(np.zeros(tail.shape), radius=tail + _UNDERFLOW)

    def definiteness(self) -> float:
        """The diagonal matrix of the error's row sums dominates the error, and is taken off."""
        if not len(self):
            return 1.0
        if not (np.diag(self.high) > 1e20 * _UNDERFLOW).all():
            return -1.0
        t = 1 / powers_of_two(np.sqrt(np.diag(self.high)))
        with np.errstate(over="ignore", invalid="ignore"):
            scaled, error = (m * t * t[:, None] for m in (self.high, self.error()))
            rows = (error + error.T).sum(axis=1) * (1 + len(t) * EPS)
            scaled = (scaled + scaled.T - np.diag(rows)) / 2
        if not np.isfinite(scaled).all():
            return -math.inf
        eigenvalues = np.linalg.eigvalsh(scaled)
        return float(eigenvalues[0] - 6 * len(t) * EPS * max(largest(eigenvalues), 1.0))


def _two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """The rounded sum, and exactly what rounding took from it (Knuth)."""
    total = a + b
    share = total - a
    return total, (a - (total - share)) + (b - share)


def _slices(high: Array, low: Array, bits: int, axis: int) -> tuple[Array, Array, Array]:
    """Two slices that hold `bits` bits each below the peak of each line, and the rest."""
    _, exponent = np.frexp(np.abs(high).max(axis=axis, keepdims=True, initial=0.0))
    unit = np.ldexp(1.0, np.maximum(exponent - bits, -900))
    first = np.rint(high / unit) * unit
    rest, unit = high - first, unit * 2.0**-bits
    second = np.rint(rest / unit) * unit
    return first, second, (rest - second) + low
