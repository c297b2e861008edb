"""The fields of plugin objects as plain data, and back. Reading one never runs code.

What JSON lacks is a table with one key that starts with a dollar sign.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any, final

import attrs
import numpy as np

from iqcore._errors import InputError
from iqcore._files.keys import read_keys, read_list, read_text
from iqcore._linear.arrays import Array, real_array, whole_number
from iqcore._linear.statespace import StateSpace
from iqcore._model.uncertainty import fields_of

_NOT_FINITE = ("inf", "-inf", "nan")


@final
@attrs.frozen
class Unsaved(Mapping[str, Any]):
    """Stands for an object that a file cannot rebuild: its type's name, and any attrs fields."""

    type_name: str
    fields: Mapping[str, Any]

    def __getitem__(self, name: str) -> Any:
        return self.fields[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.fields)

    def __len__(self) -> int:
        return len(self.fields)


def encode(value: Any) -> Any:
    """`value` as strict JSON data."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, complex):
        return {"$complex": [encode(value.real), encode(value.imag)]}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        return {"$array": {"shape": list(value.shape), "entries": encode(value.ravel().tolist())}}
    if isinstance(value, StateSpace):
        return {"$system": {name: encode_matrix(getattr(value, name)) for name in "ABCD"}}
    if isinstance(value, list | tuple):
        return [encode(entry) for entry in value]
    if isinstance(value, Mapping) and not isinstance(value, Unsaved):
        return {"$table": [[encode(key), encode(entry)] for key, entry in value.items()]}
    if not isinstance(value, Unsaved):
        value = Unsaved(type(value).__name__, fields_of(value))
    return {"$unsaved": {"type": value.type_name, "fields": encode(value.fields)}}


def decode(data: Any, field: str) -> Any:
    """The value that `encode` wrote. Sequences come back as tuples."""
    if isinstance(data, list):
        return tuple(decode(entry, field) for entry in data)
    if not isinstance(data, dict):
        return data
    if not any(key.startswith("$") for key in data):
        return {key: decode(entry, f"{field}.{key}") for key, entry in data.items()}
    try:
        ((tag, content),) = data.items()
        return _decode_tagged(tag, content, field)
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{field}: cannot be read from {data!r:.60}") from None


def _decode_tagged(tag: str, content: Any, field: str) -> Any:
    match tag:
        case "$float" if content in _NOT_FINITE:
            return float(content)
        case "$none":  # TOML has no null
            return None
        case "$complex":
            real, imaginary = decode(read_list(content, field), field)
            return complex(real, imaginary)
        case "$array":
            parts = read_keys(content, field, ("shape", "entries"), ("shape", "entries"))
            shape = [whole_number(n, f"{field}.shape", at_least=0) for n in parts["shape"]]
            array = np.array(decode(parts["entries"], field)).reshape(shape)
            if array.dtype.kind not in "biufc":
                raise ValueError(tag)
            array.flags.writeable = False
            return array
        case "$system":
            parts = read_keys(content, field, "ABCD", "ABCD")
            return StateSpace(*(decode_matrix(parts[name], f"{field}.{name}") for name in "ABCD"))
        case "$table":
            return dict(decode(read_list(content, field), field))
        case "$unsaved":
            parts = read_keys(content, field, ("type", "fields"), ("type", "fields"))
            return Unsaved(read_text(parts["type"], field), dict(decode(parts["fields"], field)))
    raise ValueError(tag)


def encode_matrix(matrix: Array) -> Any:
    """Nested lists, unless they would lose the shape of an empty array."""
    matrix = np.asarray(matrix, dtype=float)
    return matrix.tolist() if matrix.size and np.isfinite(matrix).all() else encode(matrix)


def decode_matrix(data: Any, field: str) -> Array:
    return real_array(decode(data, field) if isinstance(data, dict) else data, field)


def is_whole(data: Any) -> bool:
    """Whether encoded data holds all of the value."""
    if isinstance(data, dict):
        return "$unsaved" not in data and all(map(is_whole, data.values()))
    return not isinstance(data, list) or all(map(is_whole, data))
