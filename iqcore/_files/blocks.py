"""Uncertainty blocks in files: a kind that a plugin registers, and that class's fields."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from iqcore._errors import InputError, located
from iqcore._files import values
from iqcore._files.keys import read_flag, read_keys, read_text, respell, squash
from iqcore._files.numbers import read_nested, read_number
from iqcore._linear.arrays import require_dimensions
from iqcore._model.uncertainty import Uncertainty, arguments_of, fields_of
from iqcore._registry import Registry


def read_block(table: Any, section: str, registry: Registry) -> Uncertainty:
    if not isinstance(table, Mapping):
        raise InputError(f"{section}: needs a table with a kind, found {table!r:.60}")
    stated = [value for key, value in table.items() if squash(key) == "kind"]
    if not stated:
        raise InputError(f"{section}.kind: is missing; installed: {', '.join(registry.kinds)}")
    name = read_text(stated[0], f"{section}.kind")
    with located(f"{section}.kind: "):
        kind = registry.kind(respell(name, registry.kinds))
    fields = arguments_of(kind)
    required = [alias for alias, field in fields.items() if field.default is attrs.NOTHING]
    given = read_keys(table, section, ["kind", *fields], required)
    arguments = {
        alias: _read_field(given[alias], f"{section}.{alias}", str(field.type))
        for alias, field in fields.items()
        if alias in given
    }
    try:
        block = kind(**arguments)
        shape = block.shape
    except Exception as error:  # a plugin may refuse a value with any type of error
        names_field = re.match(r"\w+", str(error))
        joint = "." if names_field and names_field[0] in fields else ": "
        raise InputError(f"{section}{joint}{error}") from None
    require_dimensions(shape, section)
    return block


def _read_field(value: Any, field: str, annotation: str) -> Any:
    """Text stands for numbers or flags only where the field's annotation asks for those."""
    words = set(re.findall(r"\w+", annotation))
    if isinstance(value, dict) or "str" in words:
        return values.decode(value, field)
    if words & {"Array", "NDArray", "ndarray"} and not _holds_table(value):
        return read_nested(value, field)
    if isinstance(value, str) and "bool" in words:
        return read_flag(value, field)
    if isinstance(value, str) and words & {"int", "float"}:
        return (read_nested if "[" in value else read_number)(value, field)
    return values.decode(value, field)


def _holds_table(value: Any) -> bool:
    return isinstance(value, dict) or (isinstance(value, list) and any(map(_holds_table, value)))


def write_block(block: Uncertainty, section: str) -> dict[str, Any]:
    """Every field is written, so that the file keeps its meaning if a default changes."""
    title = f"{section}: a {type(block).__name__} cannot be saved"
    if not isinstance(getattr(block, "kind", None), str):
        raise InputError(f"{title}, because its class has no kind")
    state = getattr(block, "__dict__", None) or getattr(block, "__slots__", None)
    if state and "__attrs_attrs__" not in vars(type(block)):
        raise InputError(f"{title}, because it is not an attrs class and has data of its own")
    table: dict[str, Any] = {"kind": block.kind}
    for alias, value in fields_of(block).items():
        if value is None:
            table[alias] = {"$none": True}
        elif isinstance(value, np.ndarray) and value.dtype.kind == "f":
            table[alias] = values.encode_matrix(value)
        else:
            table[alias] = values.encode(value)
        if not values.is_whole(table[alias]):
            raise InputError(f"{title}, because its field {alias!r} is not plain data")
    return table
