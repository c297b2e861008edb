"""The members and signals that attain a lower bound or show instability, and their JSON form."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, final

import attrs
import numpy as np

from iqcore._errors import InputError, located
from iqcore._linear.arrays import SAME_ARRAY, Array, real_array, real_number, whole_number
from iqcore._linear.statespace import StateSpace
from iqcore._model.fields import checked
from iqcore._model.operators import (
    Nonlinearity,
    Operator,
    PiecewiseLinear,
    PureDelay,
    VaryingDelay,
    VaryingGain,
)
from iqcore._model.uncertainty import Uncertainty, fields_of
from iqcore._simulation.signals import Samples, Sinusoid


@final
@attrs.frozen
class Drawn:
    """The member that a block draws from this seed. It stands for code, which cannot be saved."""

    seed: int = attrs.field(validator=checked(whole_number, at_least=0))
    time_scale: float = attrs.field(validator=checked(real_number, above=0))

    def member_of(self, block: Uncertainty) -> Operator:
        return block.draw(np.random.default_rng(self.seed), self.time_scale)


Member = Operator | Drawn


def _members(value: Iterable[Member]) -> tuple[Member, ...]:
    return tuple(value)


def _state(value: Any) -> Array | None:
    return None if value is None else real_array(value, "initial_state").reshape(-1)


@final
@attrs.frozen(kw_only=True)
class Witness:
    """An admissible experiment that `falsify` found, and that `simulate` repeats.

    Attributes
    ----------
    description
        What the experiment is, in words.
    members
        One member of each uncertainty block.
    disturbance
        d as a function of time, or None for no disturbance.
    duration
        The length of the experiment.
    gain
        What the experiment attains of the problem's measure. None if it shows growth or decay.
    initial_state
        The loop's states, and then those of the dynamic members; None for rest. With a
        `gain`, this is the steady oscillation that the same disturbance approaches from rest.
    history
        q before the start, for the delays to read; None for zero.
    """

    description: str
    members: tuple[Member, ...] = attrs.field(converter=_members, repr=False)
    disturbance: Samples | Sinusoid | None = attrs.field(default=None, repr=False)
    duration: float = attrs.field(validator=checked(real_number, above=0))
    gain: float | None = attrs.field(default=None, validator=checked(real_number, at_least=0))
    initial_state: Array | None = attrs.field(
        default=None, converter=_state, eq=SAME_ARRAY, repr=False
    )
    history: Sinusoid | None = attrs.field(default=None, repr=False)


_MEMBERS: Mapping[str, type] = {
    "linear": StateSpace,
    "varying_gain": VaryingGain,
    "piecewise_linear": PiecewiseLinear,
    "delay": PureDelay,
    "varying_delay": VaryingDelay,
    "drawn": Drawn,
}
_SIGNALS: Mapping[str, type] = {"samples": Samples, "sinusoid": Sinusoid}


def witness_to_json(witness: Witness) -> dict[str, Any]:
    """The witness as strict JSON data."""
    state = witness.initial_state
    return {
        "description": witness.description,
        "members": [_write(member) for member in witness.members],
        "disturbance": None if witness.disturbance is None else _write(witness.disturbance),
        "duration": witness.duration,
        "gain": witness.gain,
        "initial_state": None if state is None else state.tolist(),
        "history": None if witness.history is None else _write(witness.history),
    }


def witness_from_json(data: Any) -> Witness:
    """The inverse of `witness_to_json`. Raises `InputError` for anything else."""
    table = _table(data, Witness, "witness")
    if not isinstance(table["description"], str):
        raise InputError("witness.description: needs a text")
    if not isinstance(table["members"], list):
        raise InputError("witness.members: needs a list")
    table["members"] = [
        _read(member, _MEMBERS, f"witness.members[{index}]")
        for index, member in enumerate(table["members"])
    ]
    for key, forms in (("disturbance", _SIGNALS), ("history", {"sinusoid": Sinusoid})):
        if table[key] is not None:
            table[key] = _read(table[key], forms, f"witness.{key}")
    with located("witness."):
        return Witness(**table)


def _write(part: Any) -> dict[str, Any]:
    part = part.function if isinstance(part, Nonlinearity) else part
    for form, cls in {**_MEMBERS, **_SIGNALS}.items():
        if isinstance(part, cls):
            fields = fields_of(part)
            return {"form": form} | {name: np.asarray(v).tolist() for name, v in fields.items()}
    raise InputError(f"witness: holds a {type(part).__name__}, which cannot be saved")


def _read(data: Any, forms: Mapping[str, type], field: str) -> Any:
    form = data.get("form") if isinstance(data, Mapping) else None
    if not isinstance(form, str) or form not in forms:
        raise InputError(f"{field}: needs a table whose form is one of {list(forms)}")
    table = _table({key: v for key, v in data.items() if key != "form"}, forms[form], field)
    for flag in {"hold", "periodic"} & table.keys():
        if not isinstance(table[flag], bool):
            raise InputError(f"{field}.{flag}: must be true or false")
    with located(f"{field}."):
        part = forms[form](**table)
    return Nonlinearity(part) if isinstance(part, PiecewiseLinear) else part


def _table(data: Any, cls: type, field: str) -> dict[str, Any]:
    keys = [attribute.alias for attribute in attrs.fields(cls) if attribute.init]
    if not isinstance(data, Mapping) or set(data) != set(keys):
        raise InputError(f"{field}: needs a table with exactly the keys {keys}")
    return dict(data)
