"""Continuous and discrete time: all that differs between dx/dt = Ax + Bu and x⁺ = Ax + Bu.

Both have the same storage inequalities once x⁺ - x stands for dx/dt and (x⁺ + x)/2 for x, which
is the bilinear map. So a numerical method is written for continuous time, and is handed the
`continuous` image of a discrete system. Frequencies from zero to infinity are those of the image;
`frequency` gives the true one.
"""

from __future__ import annotations

import decimal
import math
from abc import ABC, abstractmethod
from fractions import Fraction
from typing import Any, final

import attrs
import numpy as np
from scipy import linalg

from iqcore._linear.arrays import Array, real_number
from iqcore._linear.lyapunov import lyapunov
from iqcore._linear.statespace import StateSpace


class TimeDomain(ABC):
    """`step` is the sample time, or None."""

    step: float | None

    @abstractmethod
    def storage_signals(self, state: Any, rate: Any) -> tuple[Any, Any]:
        """The a and b with which V = xᵀPx changes by 2 aᵀPb. `rate` is Ax + Bu."""

    @abstractmethod
    def exponents(self, poles: Array) -> Array:
        """The s with which each mode goes as exp(st)."""

    @abstractmethod
    def point(self, omega: Any) -> Any:
        """The point of the stability boundary at a true frequency."""

    @abstractmethod
    def frequency(self, omega: Any) -> Any:
        """The true frequency that goes with one of the continuous image."""

    @abstractmethod
    def continuous(self, system: StateSpace) -> StateSpace:
        """The image in continuous time, which has the same gains and storage functions."""

    @abstractmethod
    def from_continuous(self, image: StateSpace) -> StateSpace:
        """The system that has this image."""

    @abstractmethod
    def lyapunov(self, A: Array, Q: Array) -> Array:
        """The X for which xᵀXx falls by xᵀQx along A. The caller judges its accuracy."""

    @abstractmethod
    def weighted(self, rate: Any, state: Any, decay: float) -> Any:
        """The rate of the state when every signal has the weight exp(decay t)."""

    @abstractmethod
    def leak(self, decay: float) -> Fraction:
        """The supply that holds V at one under that weight."""

    @abstractmethod
    def proved_decay(self, decay: float) -> Fraction:
        """A lower bound on the rate of the weight as `weighted` has rounded it."""

    def storage_change(self, P: Any, state: Any, rate: Any) -> Any:
        """The form of dV/dt, or of V(x⁺) - V(x), for signals given as matrices."""
        a, b = self.storage_signals(state, rate)
        half = a.T @ (P @ b)
        return half + half.T

    def decay(self, poles: Array) -> float:
        """The decay rate of the slowest mode, which is positive if all are stable."""
        return float(-self.exponents(poles).real.max(initial=-np.inf))

    def is_stable(self, A: Array) -> bool:
        """By the computed eigenvalues."""
        return self.decay(np.linalg.eigvals(A)) > 0


@final
@attrs.frozen
class Continuous(TimeDomain):
    step: None = attrs.field(default=None, init=False)

    def storage_signals(self, state: Any, rate: Any) -> tuple[Any, Any]:
        return state, rate

    def exponents(self, poles: Array) -> Array:
        return np.asarray(poles, dtype=complex)

    def point(self, omega: Any) -> Any:
        return 1j * omega

    def frequency(self, omega: Any) -> Any:
        return omega

    def continuous(self, system: StateSpace) -> StateSpace:
        return system

    def from_continuous(self, image: StateSpace) -> StateSpace:
        return image

    def lyapunov(self, A: Array, Q: Array) -> Array:
        return lyapunov(A, Q)

    def weighted(self, rate: Any, state: Any, decay: float) -> Any:
        return rate + state * decay

    def leak(self, decay: float) -> Fraction:
        return 2 * Fraction(decay)

    def proved_decay(self, decay: float) -> Fraction:
        return Fraction(decay)


@final
@attrs.frozen
class Discrete(TimeDomain):
    """The image has s = 2 (z - 1)/(z + 1), so its time is counted in steps."""

    step: float

    def storage_signals(self, state: Any, rate: Any) -> tuple[Any, Any]:
        return (rate + state) * 0.5, rate - state

    def exponents(self, poles: Array) -> Array:
        return (np.log(np.abs(poles).clip(1e-300)) + 1j * np.angle(poles)) / self.step

    def point(self, omega: Any) -> Any:
        return np.exp(1j * omega * self.step)

    def frequency(self, omega: Any) -> Any:
        return 2 * np.arctan(omega / 2) / self.step

    def continuous(self, system: StateSpace) -> StateSpace:
        eye = np.eye(system.order)
        back = midpoint_inverse(system.A)
        C = system.C @ back
        return StateSpace((system.A - eye) @ back, back @ system.B, C, system.D - C @ system.B / 2)

    def from_continuous(self, image: StateSpace) -> StateSpace:
        eye = np.eye(image.order)
        back = np.linalg.inv(eye - image.A / 2)
        C = image.C @ back
        return StateSpace(eye + image.A @ back, back @ image.B, C, image.D + C @ image.B / 2)

    def lyapunov(self, A: Array, Q: Array) -> Array:
        eye = np.eye(len(A))
        back = midpoint_inverse(A)
        return lyapunov((A - eye) @ back, back.T @ Q @ back)

    def weighted(self, rate: Any, state: Any, decay: float) -> Any:
        return rate * self._growth(decay)

    def leak(self, decay: float) -> Fraction:
        return Fraction(self._growth(decay)) ** 2 - 1

    def proved_decay(self, decay: float) -> Fraction:
        digits = decimal.Context(prec=40)
        logarithm = digits.next_minus(digits.ln(decimal.Decimal(self._growth(decay))))
        return Fraction(logarithm) / Fraction(self.step)

    def _growth(self, decay: float) -> float:
        return math.exp(decay * self.step)


def zero_order_hold(rate: Array, span: float) -> Array:
    """The map of (x, u) over a span of time in which dx/dt = rate @ (x, u), and u is held."""
    return linalg.expm(np.pad(rate, ((0, rate.shape[1] - len(rate)), (0, 0))) * span)


def midpoint_inverse(A: Array) -> Array:
    """The inverse of (A + I)/2. A pole at -1 has no image, and is moved just outside the circle."""
    try:
        return np.linalg.inv((A + np.eye(len(A))) / 2)
    except np.linalg.LinAlgError:
        return np.linalg.inv((A * (1 + 2.0**-40) + np.eye(len(A))) / 2)


CONTINUOUS = Continuous()


def time_domain(sample_time: float | None) -> TimeDomain:
    return CONTINUOUS if sample_time is None else Discrete(sample_time)


def checked_sample_time(value: Any, field: str) -> float | None:
    return None if value is None else real_number(value, field, above=0)
