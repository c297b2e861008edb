"""The plant that is described in physical terms, and brings its own uncertainty."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, final

import attrs
import numpy as np

from iqcore._errors import InputError
from iqcore._linear.arrays import Array
from iqcore._linear.convert import as_statespace
from iqcore._linear.statespace import StateSpace, repeat, side_by_side
from iqcore._linear.time_domain import time_domain
from iqcore._model.channels import pick_channels
from iqcore._model.fields import require_type
from iqcore._model.plant import PLANT_LAYOUT, MatrixPlant, Plant, realized
from iqcore._model.uncertainty import Uncertainty
from iqcore._modelling.blocks import delay_block, dynamic_block
from iqcore._modelling.channels import Channels, numbered
from iqcore._modelling.parameters import Expression, as_expression, parameters_in
from iqcore._modelling.pulling import pulled_out
from iqcore._modelling.transfer import transfer_function

Selection = int | str | Sequence[int | str] | None


@final
@attrs.frozen(init=False)
class UncertainPlant(Plant):
    """A plant whose matrices may be rational in some `Parameter` objects.

    The matrices and `labels` are those of `MatrixPlant`. Each parameter becomes one block, in the
    order of their names, repeated as often as the rank of its coefficient needs. The ``with_``
    methods return a new plant; each adds its block after the others, and the states of its
    weight after the plant's.

    Examples
    --------
    >>> from iqcore import Parameter
    >>> k = Parameter("k", 2.0, (1.5, 2.5))
    >>> plant = UncertainPlant([[0, 1], [-k, -0.4]], Bu=[0, 1]).with_input_delay(0.1)
    >>> [block.kind for block in plant.blocks()]
    ['constant_scalar', 'delay']
    """

    _matrices: MatrixPlant
    _blocks: tuple[Uncertainty, ...]
    _channels: Channels = attrs.field(eq=False, repr=False)

    def __init__(
        self, A: Any, *, Bp: Any = None, Bd: Any = None, Bu: Any = None,
        Cq: Any = None, Dqp: Any = None, Dqd: Any = None, Dqu: Any = None,
        Ce: Any = None, Dep: Any = None, Ded: Any = None, Deu: Any = None,
        Cy: Any = None, Dyp: Any = None, Dyd: Any = None, Dyu: Any = None,
        labels: Mapping[str, Sequence[str]] | None = None, sample_time: float | None = None,
    ) -> None:  # fmt: skip
        values = (A, Bp, Bd, Bu, Cq, Dqp, Dqd, Dqu, Ce, Dep, Ded, Deu, Cy, Dyp, Dyd, Dyu)
        given = {
            name: as_expression(value, f"plant.{name}")
            for name, value in zip(PLANT_LAYOUT, values, strict=True)
            if value is not None or name == "A"
        }
        numbers = {name: value.constant for name, value in given.items()}
        plant = MatrixPlant(**numbers, labels=labels, sample_time=sample_time)
        texts = {name: value.texts() for name, value in given.items()}
        self._fill(Channels.of_texts(plant, texts, parameters_in(given.values())))

    def _fill(self, channels: Channels) -> UncertainPlant:
        self.__attrs_init__(*pulled_out(channels), channels)  # type: ignore[attr-defined]
        return self

    @classmethod
    def from_transfer_function(
        cls,
        num: Any,
        den: Any,
        *,
        disturbance: str | None = None,
        labels: Mapping[str, Sequence[str]] | None = None,
        sample_time: float | None = None,
    ) -> UncertainPlant:
        """The plant y = G u, where the coefficients of G may hold constant parameters.

        Parameters
        ----------
        num, den
            The coefficients, the highest power of s first; of z, with a `sample_time`.
        disturbance
            ``"input"`` for y = G (u + d), or ``"output"`` for y = G u + d. Either makes e = y.
        """
        b, a = as_expression(num, "plant.num"), as_expression(den, "plant.den")
        parts = _coefficients(b, "plant.num"), _coefficients(a, "plant.den"), parameters_in([b, a])
        return made_from(transfer_function(*parts, disturbance, labels, sample_time))

    @classmethod
    def from_plant(cls, plant: Plant) -> UncertainPlant:
        """Any other plant, with the blocks that it brings, so that more can be added to it."""
        require_type(plant, Plant, "plant", "; MatrixPlant.from_system makes one of a system")
        return made_from(channels_of(plant))

    def realize(self) -> MatrixPlant:
        return self._matrices

    def blocks(self) -> tuple[Uncertainty, ...]:
        return self._blocks

    def with_input_delay(
        self, max_delay: float, channels: Selection = None, *, min_delay: float = 0.0
    ) -> UncertainPlant:
        """Delay what the actuators deliver by one constant time from `min_delay` to `max_delay`.

        `channels` picks actuators by index or label, and means all by default. For independent
        delays, call this once for each.
        """
        picked = _picked(self._channels, "u", channels)
        block = delay_block(len(picked), min_delay, max_delay, None)
        return made_from(self._channels.through("u", picked, block, "delay"))

    def with_input_uncertainty(self, weight: Any, channels: Selection = None) -> UncertainPlant:
        """Let the plant receive (I + Δ W) sat(u), for any stable linear Δ of gain at most one.

        The `weight` W is a number or a stable system, which gives the relative error at each
        frequency; a scalar one acts on every channel. `channels` picks actuators by index or
        label. Δ couples those that it covers; to keep them apart, call this once for each.
        """
        return self._with_error("u", weight, channels, "input error")

    def with_output_uncertainty(self, weight: Any, channels: Selection = None) -> UncertainPlant:
        """Let the controller measure (I + Δ W) y. The performance output e is left as it is.

        The arguments are those of `with_input_uncertainty`, with `channels` picking from y.
        """
        return self._with_error("y", weight, channels, "output error")

    def _with_error(self, signal: str, weight: Any, pick: Selection, label: str) -> UncertainPlant:
        picked = _picked(self._channels, signal, pick)
        W = fitted_weight(self._channels, weight, "weight", len(picked), axis=1)
        block = dynamic_block(len(picked), W.shape[0])
        return made_from(self._channels.through(signal, picked, block, label, W))

    def with_weights(self, *, d: Any = None, e: Any = None) -> UncertainPlant:
        """Shape the disturbance with the weight `d`, and judge the error through the weight `e`.

        Each is a number, a matrix or a stable system; a scalar one acts on every channel. Gains
        and `Objective.disturbance_norm` then refer to the input of `d` and the output of `e`.
        """
        own = self._channels
        if d is not None:
            W = fitted_weight(own, d, "d", _count(own, "d", "d"), axis=0)
            front = side_by_side(np.eye(own.size("p")), W, np.eye(own.size("u")))
            names = _renamed(own, "d", W.shape[1])
            own = own.between(front, np.eye(own.system.shape[0]), "d weight", d=names)
        if e is not None:
            W = fitted_weight(own, e, "e", _count(own, "e", "e"), axis=1)
            behind = side_by_side(np.eye(own.size("q")), W, np.eye(own.size("y")))
            names = _renamed(own, "e", W.shape[0])
            own = own.between(np.eye(own.system.shape[1]), behind, "e weight", e=names)
        return made_from(own)


def made_from(channels: Channels) -> UncertainPlant:
    return object.__new__(UncertainPlant)._fill(channels)


def channels_of(plant: Plant) -> Channels:
    """Any plant with its blocks; an `UncertainPlant` with its parameters still in place."""
    return plant._channels if isinstance(plant, UncertainPlant) else Channels.of(*realized(plant))


def _coefficients(value: Expression, field: str) -> list[float | str]:
    if np.ndim(value.constant) > 1:
        raise InputError(f"{field}: needs one list of coefficients, the highest power first")
    texts = value.texts()
    return [texts.get(k, number) for k, number in enumerate(np.ravel(value.constant).tolist())]


def _count(own: Channels, signal: str, field: str) -> int:
    if not own.size(signal):
        matrix = {"u": "Bu", "d": "Bd", "e": "Ce", "y": "Cy"}[signal]
        raise InputError(f"{field}: the plant has no signal {signal} (no {matrix})")
    return own.size(signal)


def _picked(own: Channels, signal: str, channels: Selection) -> Array:
    """The matrix that picks these entries of a signal."""
    count = _count(own, signal, "plant")
    pick = range(count) if channels is None else channels
    indices = pick_channels(pick, own.names[signal], count, "channels")
    if not indices:
        raise InputError("channels: is empty; leave it out to pick all")
    return np.eye(count)[indices]


def fitted_weight(own: Channels, value: Any, field: str, width: int, axis: int) -> StateSpace:
    """A stable weight whose outputs (axis 0) or inputs (axis 1) are `width` wide."""
    W = as_statespace(value, field, own.sample_time)
    if not time_domain(own.sample_time).is_stable(W.A):
        where = "inside the unit circle" if own.sample_time else "to the left"
        raise InputError(
            f"{field}: a weight must be stable; move an integrator's pole a little {where}"
        )
    W = repeat(W, width) if W.shape == (1, 1) else W
    if W.shape[axis] != width or 0 in W.shape:
        raise InputError(
            f"{field}: has shape {W.shape[0]}×{W.shape[1]}, and needs to be scalar or to have "
            f"{width} {('outputs', 'inputs')[axis]}"
        )
    return W


def _renamed(own: Channels, signal: str, count: int) -> tuple[str, ...]:
    return own.names[signal] if count == own.size(signal) else numbered(signal, count)
