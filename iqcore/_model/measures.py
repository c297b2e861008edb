"""What is measured from d to e. A measure knows its supply rate, its side conditions and its value.

Every claim rests on one inequality: the change of V, plus the IQCs, is below the supply rate.
To add a measure, write its class here and list it in `MEASURES`.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Literal, final

import attrs

from iqcore._linear.affine import nonnegative, symmetric
from iqcore._linear.arithmetic import times_eye
from iqcore._linear.arrays import Array
from iqcore._linear.norms import energy_to_peak_norm, h2_norm, peak_to_peak_gain
from iqcore._linear.response import peak_gain
from iqcore._linear.statespace import StateSpace
from iqcore._linear.time_domain import TimeDomain


@attrs.frozen(eq=False)
class Forms:
    """What side conditions are made of, in a solver's unknowns or in the verifier's arithmetic.

    Attributes
    ----------
    storage
        V less the terminal costs, which the integral of the supply rate bounds. This and `error`
        are forms on ξ and on those entries of (p, d) that reach e without passing a state.
    error
        eᵀe/γ², with the constraints that hold at each instant.
    d
        The disturbance, as rows on the same variables.
    impulse, impulse_d
        A form on (p, d) that bounds V, and all else of the inequality, just after an impulse from
        rest; and d as rows on its variables. Given only to an `impulsive` measure.
    unit, own
        The 1×1 weight of the disturbance, which is one in a certificate; the measure's `unknown`.
    """

    time: TimeDomain
    storage: Any
    error: Any
    d: Any
    unit: Any
    own: Any
    impulse: Any = None
    impulse_d: Any = None


class Measure(ABC):
    """`name` is its key in an objective, and `title` what a sentence calls it."""

    name: ClassVar[str]
    title: ClassVar[str]
    has_gain: ClassVar[bool] = True
    """Whether the claim has a γ."""
    disturbance: ClassVar[str | None] = "L2 norm"
    """What the objective's `disturbance_norm` bounds; None if it has no place."""
    has_side_conditions: ClassVar[bool] = False
    """If so, a method needs P among its unknowns."""
    is_peak: ClassVar[bool] = False
    """If so, it bounds the state at finite times, and needs hard IQCs or terminal costs."""
    impulsive: ClassVar[bool] = False
    """If so, d acts at the first instant alone, and the dissipation inequality leaves it out."""
    allows_feedthrough: ClassVar[bool] = True
    """Whether it is finite in continuous time if d reaches e without passing a state."""
    weighted: ClassVar[bool] = False
    """If so, every signal has the weight exp(αt), and the analysis searches for α."""
    witness: ClassVar[Literal["sinusoid", "exponentials", "steps"] | None] = None
    """The kind of test signal that attains it. Without one, a gain gets no lower bound.

    The last two are paired with the impulse response; for a peak, with that in one direction of e.
    """

    @property
    def has_floor(self) -> bool:
        """Whether a large disturbance swamps any actuator, and so attains the open loop's gain."""
        return self.witness is not None and not self.impulsive

    def supply(self, e: Any, d: Any) -> tuple[Any, Any]:
        """The rows of e and of d in the supply rate dᵀd - eᵀe/γ²."""
        return e, d

    def weight_on_d(self, unit: Any, own: Any, leak: Any) -> Any:
        """The factor on dᵀd in the supply rate. A supply of `leak` holds a weighted V at one."""
        return unit

    def unknown(self, disturbances: int) -> Any:
        """A matrix that the side conditions are free to choose, or None."""
        return None

    def side_conditions(self, forms: Forms) -> dict[str, Any]:
        """What else must be positive definite, by name."""
        return {}

    @abstractmethod
    def value(self, system: StateSpace, time: TimeDomain) -> float:
        """What a stable linear system from d to e attains. Less is better."""


@final
class L2Gain(Measure):
    """sup ‖e‖₂ over ‖d‖₂ ≤ 1, which is the H∞ norm of a linear system."""

    name, title = "l2", "L2 gain"
    witness = "sinusoid"

    def value(self, system: StateSpace, time: TimeDomain) -> float:
        return peak_gain(time.continuous(system))[0]


@final
class H2Norm(Measure):
    """The root of the energy of e, summed over an impulse on each entry of d, per unit of its size.

    A unit impulse leaves V below dᵀYd, and from then on V pays for eᵀe/γ². So trace Y < 1 suffices.
    """

    name, title, disturbance = "h2", "H2 norm", None
    witness = "exponentials"
    has_side_conditions = impulsive = True
    allows_feedthrough = False

    def supply(self, e: Any, d: Any) -> tuple[Any, Any]:
        return e, d[:0]

    def unknown(self, disturbances: int) -> Any:
        return symmetric("Y", disturbances)

    def side_conditions(self, forms: Forms) -> dict[str, Any]:
        Y, d = forms.own, forms.impulse_d
        trace = sum((Y[i : i + 1, i : i + 1] for i in range(1, len(d))), Y[:1, :1])
        return {"impulse": d.T @ Y @ d - forms.impulse, "trace": forms.unit - trace}

    def value(self, system: StateSpace, time: TimeDomain) -> float:
        return h2_norm(system, time)


@final
class EnergyToPeak(Measure):
    """sup ‖e(t)‖ over ‖d‖₂ ≤ 1. V stays below the energy of d so far, and bounds eᵀe/γ²."""

    name, title = "energy_to_peak", "energy-to-peak gain"
    witness = "exponentials"
    has_side_conditions = is_peak = True
    allows_feedthrough = False

    def supply(self, e: Any, d: Any) -> tuple[Any, Any]:
        return e[:0], d

    def side_conditions(self, forms: Forms) -> dict[str, Any]:
        room = forms.storage - forms.error
        # In discrete time, the present d has a share of the energy that V does not yet hold.
        return {"peak": room + _square(forms.d, forms.unit) if forms.time.step else room}

    def value(self, system: StateSpace, time: TimeDomain) -> float:
        return energy_to_peak_norm(system, time)


@final
class PeakToPeak(Measure):
    """sup ‖e(t)‖ over ‖d(t)‖ ≤ 1, by an invariant ellipsoid.

    V decays at the rate 2α and stays below 1 - μ, and V + μ dᵀd bounds eᵀe/γ².
    """

    name, title, disturbance = "peak_to_peak", "peak-to-peak gain", "peak"
    witness = "steps"
    has_side_conditions = is_peak = weighted = True

    def supply(self, e: Any, d: Any) -> tuple[Any, Any]:
        return e[:0], d

    def weight_on_d(self, unit: Any, own: Any, leak: Any) -> Any:
        return (unit - own) * leak

    def unknown(self, disturbances: int) -> Any:
        return nonnegative("mu")

    def side_conditions(self, forms: Forms) -> dict[str, Any]:
        return {
            "peak": forms.storage + _square(forms.d, forms.own) - forms.error,
            "share of the present d": forms.own,
            "share of the past d": forms.unit - forms.own,
        }

    def value(self, system: StateSpace, time: TimeDomain) -> float:
        return peak_to_peak_gain(system, time)


class _WithoutGain(Measure):
    has_gain = False

    def value(self, system: StateSpace, time: TimeDomain) -> float:
        """The time constant of the slowest mode."""
        decay = time.decay(system.poles())
        return 1 / decay if decay > 0 else math.inf


@final
class DecayRate(_WithoutGain):
    """The α in ‖x(t)‖ ≤ c exp(-αt) ‖x(0)‖: the loop is stable with the weight exp(αt)."""

    name, title, disturbance, weighted = "decay_rate", "decay rate", None, True


@final
class Stability(_WithoutGain):
    """What is left to claim without d or e, or about a region of attraction alone."""

    name, title = "stability", "stability"


def _square(rows: Array, factor: Any) -> Any:
    return rows.T @ times_eye(factor, len(rows)) @ rows


MEASURES: dict[str, Measure] = {
    measure.name: measure
    for measure in (L2Gain(), H2Norm(), EnergyToPeak(), PeakToPeak(), DecayRate())
}
STABILITY = Stability()
