"""The abstract multiplier, and sums of multipliers."""

from __future__ import annotations

import cmath
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, final

import attrs

from iqcore._errors import FactorizationError, InputError
from iqcore._linear.arrays import Array, real_number
from iqcore._linear.time_domain import checked_sample_time
from iqcore._model.factorization import Factorization
from iqcore._model.fields import NONNEGATIVE, checked
from iqcore._model.uncertainty import Uncertainty


def _stable_poles(values: Iterable[complex]) -> tuple[complex, ...]:
    poles = tuple(complex(value) for value in values)
    if not all(pole.real < 0 and abs(pole) < 1e300 for pole in poles):
        raise InputError(f"poles: must be finite with negative real parts, found {poles}")
    return poles


@final
@attrs.frozen
class Context:
    """What the loop suggests to a multiplier, and which constraint it needs.

    Attributes
    ----------
    poles
        Stable poles for a filter basis, one of each complex pair, chosen from the loop's dynamics.
        With none, a multiplier should give its static form if it has one; design uses that.
        They are always in the left half-plane and in the model's unit of time. With a sample
        time h, the pole s stands for z = (1 + sh/2)/(1 - sh/2).
    sample_time
        None in continuous time. Otherwise the filter is a discrete system, and integrals are sums.
    decay
        A rate α ≥ 0. The constraint has to hold for the weighted signals exp(αt) q and exp(αt) p.
        In discrete time the weight grows by the float ``math.exp(decay * sample_time)`` each step.
    """

    poles: tuple[complex, ...] = attrs.field(default=(), converter=_stable_poles)
    sample_time: float | None = attrs.field(
        default=None, validator=checked(checked_sample_time), kw_only=True
    )
    decay: float = attrs.field(default=0.0, validator=NONNEGATIVE, kw_only=True)

    @property
    def rates(self) -> tuple[float, ...]:
        """The distinct magnitudes of the poles, for a basis that has to be real."""
        return tuple(sorted({abs(pole) for pole in self.poles}))

    def point(self, omega: float) -> complex:
        """Where a filter is evaluated at this frequency: jω, or exp(jωh) in discrete time."""
        return 1j * omega if self.sample_time is None else cmath.exp(1j * omega * self.sample_time)


class Multiplier(ABC):
    """A family of integral quadratic constraints that holds for some blocks.

    Write a subclass as a frozen attrs class with a `name`. Its fields are its options, and a
    saved result records them, so that the verifier can build the same factorization again.

    ``a + b`` combines multipliers with free weights. ``1 * a + 0.03 * b`` fixes the ratio of
    their weights, and leaves the common scale free. A factor on a sum fixes every weight in it.

    Attributes
    ----------
    discrete, weighted
        Whether `factorize` honours the `sample_time` and the `decay` of its context. If not, it
        is never called with one. A subclass that replaces `factorize` or `refusal` has to say
        so again. For a block that has no such form, raise `FactorizationError` with the reason.
    """

    discrete: bool = False
    weighted: bool = False

    # Whether the options are themselves the claim, so that no file may be allowed to supply them.
    _on_trust: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for flag in ("discrete", "weighted"):
            names = {flag, "factorize", "refusal"}
            if flag not in next(vars(base) for base in cls.__mro__ if names & vars(base).keys()):
                setattr(cls, flag, False)

    @property
    @abstractmethod
    def name(self) -> str:
        """The name that users and result files know it by. A class attribute will do."""

    @abstractmethod
    def refusal(self, block: Uncertainty) -> str | None:
        """The hypothesis that the block lacks, or None if the multiplier applies."""

    @abstractmethod
    def factorize(self, block: Uncertainty, context: Context) -> Factorization:
        """The factorization for a block that is not refused. Equal arguments give equal data."""

    def supersedes(self, block: Uncertainty) -> tuple[str, ...]:
        """The names of multipliers that add nothing to this one on a block that it accepts.

        An analysis that chooses its own multipliers leaves those out, which saves it time.
        """
        return ()

    def formula(
        self, block: Uncertainty, context: Context, parameters: Mapping[str, Array], omega: float
    ) -> Array | None:
        """Π(jω) on (q, p), or on (q, p, r) if regional, written without the factorization.

        The conformance kit compares the two. In discrete time it is Π at ``context.point(omega)``.
        """
        return None

    def __add__(self, other: Multiplier | Mix | str) -> Mix:
        return Mix(((self, None),)) + other

    def __radd__(self, other: str) -> Mix:
        return self + other

    def __mul__(self, weight: float) -> Mix:
        return Mix(((self, None),)) * weight

    __rmul__ = __mul__


def factorization_for(
    multiplier: Multiplier, block: Uncertainty, context: Context
) -> Factorization | str:
    """The constraint in the context's time domain, or why the multiplier has none.

    Analysis, design and the verifier all ask a plugin through this function alone.
    """
    if (refusal := multiplier.refusal(block)) is not None:
        return refusal
    if context.sample_time is not None and multiplier.discrete is not True:
        return "it has no form for discrete time (it does not set discrete = True)"
    if context.decay and multiplier.weighted is not True:
        return "it has no weighted form for a decay rate (it does not set weighted = True)"
    try:
        found = multiplier.factorize(block, context)
    except FactorizationError as error:
        return str(error)
    if not isinstance(found, Factorization):
        raise InputError(
            f"multiplier {multiplier.name!r}: factorize returned a {type(found).__name__}, "
            "and must return a Factorization"
        )
    if found.sample_time not in (None, context.sample_time):
        raise InputError(f"multiplier {multiplier.name!r}: its filter has another sample time")
    return attrs.evolve(found, sample_time=context.sample_time)


@final
@attrs.frozen
class Mix:
    """A sum of multipliers or their names, each with a fixed weight or (None) a free one."""

    parts: tuple[tuple[Multiplier | str, float | None], ...]

    def __add__(self, other: Multiplier | Mix | str) -> Mix:
        if isinstance(other, int) and other == 0:  # where the built-in sum starts
            return self
        if not isinstance(other, Multiplier | Mix | str):
            raise InputError(f"multipliers: cannot add {other!r:.60} to a multiplier")
        return Mix(self.parts + (other.parts if isinstance(other, Mix) else ((other, None),)))

    __radd__ = __add__

    def __mul__(self, weight: float) -> Mix:
        factor = real_number(weight, "weight", above=0)
        return Mix(tuple((part, factor * (fixed or 1.0)) for part, fixed in self.parts))

    __rmul__ = __mul__


Choice = Multiplier | Mix | str | Iterable[Multiplier | Mix | str]
Multipliers = Choice | Mapping[int | str, Choice] | None
