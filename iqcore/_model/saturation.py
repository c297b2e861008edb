"""Actuator limits, and the dead zone that they put in the loop."""

from __future__ import annotations

from typing import Any, ClassVar, final

import attrs
import numpy as np

from iqcore._errors import InputError
from iqcore._linear.arrays import EPS, SAME_ARRAY, Array, real_array
from iqcore._model.operators import Nonlinearity, Operator
from iqcore._model.uncertainty import Properties, Uncertainty

_OFF_CENTRE = "; measure u from its value at the operating point, which lies between the limits"
_ADVICE = {
    "limit": "; for a range, write Saturation(lower=..., upper=...)",
    "lower": _OFF_CENTRE,
    "upper": _OFF_CENTRE,
}


@final
@attrs.frozen(init=False)
class Saturation:
    """Limits on the actuators: ±`limit`, or `lower` and `upper` with zero strictly between.

    With `rate` and `bandwidth`, the plant gets not sat(u) but the position v of an actuator with
    dv/dt = sat_rate(bandwidth (sat(u) - v)), where sat_rate clips to ±`rate`. In discrete time v
    moves by the sample time times that in each step.

    Each is a list with an entry for each actuator, or one number for all of them.
    """

    lower: Array = attrs.field(eq=SAME_ARRAY)
    upper: Array = attrs.field(eq=SAME_ARRAY)
    rate: Array | None = attrs.field(eq=SAME_ARRAY)
    bandwidth: Array | None = attrs.field(eq=SAME_ARRAY)

    def __init__(
        self, limit: Any = None, *, lower: Any = None, upper: Any = None,
        rate: Any = None, bandwidth: Any = None,
    ) -> None:  # fmt: skip
        if limit is not None and lower is None and upper is None:
            high = _limits(limit, "limit", 1)
            low = -high
        elif limit is None and lower is not None and upper is not None:
            low, high = _limits(lower, "lower", -1), _limits(upper, "upper", 1)
        else:
            raise InputError("saturation: give either limit, or both lower and upper")
        given = {"lower": low, "upper": high} | _motion(rate, bandwidth)
        count = max(map(len, given.values()))
        for name, entries in given.items():
            if len(entries) not in (1, count):
                field = "limit" if limit is not None and name in ("lower", "upper") else name
                raise InputError(
                    f"saturation.{field}: has {len(entries)} entries, and needs 1 or {count}"
                )
        fields = {name: np.broadcast_to(entries, count) for name, entries in given.items()}
        absent = {"rate": None, "bandwidth": None}
        self.__attrs_init__(**absent | fields)  # type: ignore[attr-defined, arg-type]

    def __call__(self, u: Any) -> Array:
        """sat(u), with actuators along the last axis."""
        return np.clip(u, self.lower, self.upper)

    @property
    def _dead_band(self) -> Array:
        """The nearer limit of each actuator."""
        return np.minimum(self.upper, -self.lower)

    def dead_zone(self) -> Uncertainty:
        """The block w = u - sat(u), which multipliers treat like any other uncertainty."""
        return DeadZone(self)


def _motion(rate: Any, bandwidth: Any) -> dict[str, Array]:
    if rate is None and bandwidth is None:
        return {}
    if rate is None or bandwidth is None:
        raise InputError(
            f"saturation.{'rate' if rate is None else 'bandwidth'}: is missing; the actuator "
            "dv/dt = sat_rate(bandwidth (sat(u) - v)) needs both rate and bandwidth"
        )
    return {"rate": _limits(rate, "rate", 1), "bandwidth": _limits(bandwidth, "bandwidth", 1)}


def _limits(value: Any, field: str, sign: int) -> Array:
    array = real_array(value, f"saturation.{field}")
    if array.size == 0 or array.size != max(array.shape, default=1):
        raise InputError(f"saturation.{field}: needs one number for each actuator")
    if not (sign * array > 0).all():
        wanted = "positive" if sign > 0 else "negative"
        advice = _ADVICE.get(field, "")
        raise InputError(f"saturation.{field}: must be {wanted}, found {array.tolist()}{advice}")
    return array.reshape(-1)


def has_rate(saturation: Saturation | None) -> bool:
    return saturation is not None and saturation.rate is not None


@final
@attrs.frozen
class DeadZone(Uncertainty):
    """w = u - sat(u). Its multiples by 0 to 1 have the same properties, so the centre is zero.

    With rate limits, the dead zones of the rates a = bandwidth (sat(u) - v) come first. As v never
    leaves the limits, |a| is at most bandwidth (upper - lower). So the block may be continued past
    that on the line through zero, which keeps it in a sector narrower than [0, 1].
    """

    kind: ClassVar[str] = "saturation"
    saturation: Saturation

    @property
    def limits(self) -> Saturation:
        """The plain limits on all of the block's channels."""
        given = self.saturation
        if given.rate is None:
            return given
        return Saturation(
            lower=np.r_[-given.rate, given.lower], upper=np.r_[given.rate, given.upper]
        )

    @property
    def shape(self) -> tuple[int, int]:
        size = len(self.saturation.upper) * (1 + has_rate(self.saturation))
        return size, size

    @property
    def properties(self) -> Properties:
        limits, gains = self.limits, self._largest_gains()
        lower, upper, narrower = limits.lower, limits.upper, has_rate(self.saturation)
        identical = (lower == lower[0]).all() and (upper == upper[0]).all() and not narrower
        return Properties(
            structure="repeated" if identical else "diagonal",
            memoryless=True,
            time_invariant=True,
            odd=bool((lower == -upper).all()),
            norm_bound=1.0,
            sector=(0.0, 1.0),
            channel_sectors=np.c_[0 * gains, gains] if narrower else None,
            slope=(0.0, 1.0),
            dead_band=limits._dead_band,
            centre=np.zeros(self.shape),
        )

    def draw(self, rng: np.random.Generator, time_scale: float) -> Operator:
        return Nonlinearity(self._excess)

    def _largest_gains(self) -> Array:
        """Bounds on w/q, rounded up."""
        given, ones = self.saturation, np.ones(len(self.saturation.upper))
        if given.rate is None:
            return ones
        passed = given.rate / (given.bandwidth * (given.upper - given.lower))
        return np.r_[np.clip(1 - passed + 64 * EPS, 0, 1), ones]

    def _excess(self, q: Array) -> Array:
        most = self._largest_gains() * np.abs(q)
        return np.clip(q - self.limits(q), -most, most)
