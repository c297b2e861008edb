"""Named parameters in files, and the expressions in them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from iqcore._errors import InputError, located
from iqcore._files.keys import read_keys, read_mapping, squash
from iqcore._files.limits import require_few
from iqcore._files.numbers import read_array, read_number
from iqcore._linear.arrays import Array, real_number, require_dimensions
from iqcore._model.parameters import Quantity, is_known
from iqcore._modelling import Parameter
from iqcore._modelling.pulling import known_value
from iqcore._modelling.syntax import parse

Parameters = Mapping[str, Quantity]
Texts = dict[int, str]
"""The expressions of an array, by their flat index."""
_ANY_RATE = ("any", "inf", "infinity")


def read_parameters(table: Any) -> dict[str, Quantity]:
    given = read_mapping(table, "parameters")
    require_dimensions((len(given),), "parameters")
    with located("parameters."):
        return {name: _read_parameter(name, given[name]) for name in sorted(given)}


def _read_parameter(name: str, value: Any) -> Quantity:
    if isinstance(value, list) and len(value) > 1:
        raise InputError(f"{name}: needs a number, or a table such as {{ range = {value!r:.40} }}")
    if not isinstance(value, Mapping):
        number = real_number(read_number(value, name), name)
        return Parameter(name, number, (number, number))
    given = read_keys(value, name, ("nominal", "range", "rate"), ["range"])
    ends, rate = read_array(given["range"], f"{name}.range").ravel(), given.get("rate", 0)
    nominal = read_number(given.get("nominal", float((ends / 2).sum())), f"{name}.nominal")
    unlimited = isinstance(rate, str) and squash(rate) in _ANY_RATE
    return Parameter(
        name, nominal, ends, math.inf if unlimited else read_number(rate, f"{name}.rate")
    )


def write_parameters(parameters: Parameters) -> dict[str, Any]:
    return {name: _write_parameter(parameter) for name, parameter in parameters.items()}


def _write_parameter(x: Quantity) -> Any:
    if is_known(x) and not x.rate:
        return x.nominal
    rate = {"rate": "any" if x.rate == math.inf else x.rate} if x.rate else {}
    return {"nominal": x.nominal, "range": list(x.range), **rate}


def read_entries(value: Any, field: str) -> tuple[Array, Texts]:
    """An array with zero for each expression, and those expressions."""
    places: dict[str, int] = {}

    def mark(text: str) -> float:
        return places.setdefault(text.strip(), len(places) + 1)

    marked = read_array(value, field, mark)
    if not places:
        return marked, {}
    numbers, texts = read_array(value, field, lambda _: 0.0), list(places)
    marks = np.ravel(marked - numbers).astype(int)
    found = {k: texts[marks[k] - 1] for k in np.flatnonzero(marks).tolist()}
    require_few(found.values(), field)
    for k, text in found.items():  # at once, since a slip here would also upset the shapes
        with located(f"{field}{list(map(int, np.unravel_index(k, numbers.shape))) or ''}: "):
            parse(text)
    return numbers, found


def read_known_arrays(
    given: Mapping[str, Any], section: str, names: Iterable[str], parameters: Parameters
) -> dict[str, Array]:
    """Arrays whose expressions hold no uncertain parameter."""
    arrays = {}
    for name in filter(given.__contains__, names):
        numbers, texts = read_entries(given[name], f"{section}.{name}")
        arrays[name] = numbers.copy()
        with located(f"{section}.{name}: "):
            for index, text in texts.items():
                arrays[name].flat[index] = known_value(text, parameters)
    return arrays
