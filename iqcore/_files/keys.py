"""Match the keys of a table as people spell them, and refuse the ones that are unknown."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

from iqcore._errors import InputError
from iqcore._files.numbers import read_number
from iqcore._linear.arrays import whole_number
from iqcore._model.fields import require_flag

_SYNONYMS = {"ts": "sampletime", "dt": "sampletime", "delay": "deadtime", "inputdelay": "deadtime"}


def squash(name: str) -> str:
    """A name without its letter case, letter width, hyphens, underscores and spaces."""
    return re.sub(r"[-_\s]", "", unicodedata.normalize("NFKC", name)).casefold()


def respell(name: str, known: Iterable[str]) -> str:
    """The known spelling of `name`, or `name` itself if there is not exactly one."""
    matches = [other for other in known if squash(other) == squash(name)]
    return matches[0] if len(matches) == 1 else name


def nearest(name: str, known: Iterable[str]) -> str:
    """The end of an error message: the nearest known name, and all of them."""
    table = {squash(other): other for other in known}
    word = squash(name)
    word = _SYNONYMS[word] if _SYNONYMS.get(word) in table else word
    near = difflib.get_close_matches(word[:80], table, 1, cutoff=0.5)
    guess = f"did you mean {table[near[0]]!r}? " if near else ""
    return f"{guess}Known here: {', '.join(table.values()) or 'none'}"


def read_keys(
    table: Any, section: str, known: Iterable[str], required: Iterable[str] = ()
) -> dict[str, Any]:
    """`table` under the known spelling of each key. A null counts as absent."""
    names, prefix = list(known), f"{section}." if section else ""
    found: dict[str, Any] = {}
    for key, value in read_mapping(table, section).items():
        name = respell(str(key), names)
        if name not in names:
            raise InputError(f"{prefix}{key!s:.60}: unknown key; {nearest(name, names)}")
        if name in found:
            raise InputError(f"{prefix}{name}: is given twice, once as {key!r:.60}")
        found[name] = value
    for name in required:
        if found.get(name) is None:
            raise InputError(f"{prefix}{name}: is missing")
    return {name: value for name, value in found.items() if value is not None}


def require_format(table: Any, newest: int) -> None:
    """Look at the format number first: a newer file may well have keys that are unknown."""
    for key, value in table.items() if isinstance(table, Mapping) else ():
        if squash(key) == "format":
            number = whole_number(read_number(value, "format"), "format")
            if number > newest:
                raise InputError(
                    f"format: {number} is newer than format {newest}, which this version of "
                    "iqcore reads; upgrade iqcore"
                )


def read_text(value: Any, field: str) -> str:
    if not isinstance(value, str):
        raise InputError(f"{field}: needs text in quotes, found {value!r:.60}")
    return value


def read_mapping(value: Any, field: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{field}: needs a table of keys and values, found {value!r:.60}")
    return value


def read_list(value: Any, field: str) -> list[Any]:
    if not isinstance(value, list | tuple):
        raise InputError(f"{field}: needs a list, found {value!r:.60}")
    return list(value)


def read_flag(value: Any, field: str) -> bool:
    if isinstance(value, str):
        value = {"true": True, "false": False}.get(squash(value), value)
    require_flag(value, field)
    return value
