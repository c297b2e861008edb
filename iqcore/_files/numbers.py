"""Numbers and matrices as people type them: in lists, in quotes, or pasted from MATLAB."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

from iqcore._errors import InputError
from iqcore._linear.arrays import Array, model_array, real_array, require_dimensions

_NUMBER = re.compile(r"[+-]?(\d++\.?\d*+|\.\d++)([eE][+-]?\d++)?", re.ASCII)
_MINUS = str.maketrans("−–", "--")
_NAME = re.compile(r"(?<![\w.])[^\W\d]")
_OPERATORS = tuple("+-−–*/^·⋅×")
_COMMENT = re.compile(r"%[^\n]*")
_PERCENTAGE = re.compile(r"[\d.](%|\s++%\s*+\Z)")
# Without a line to go on in, the dots may be meant as a range, whose end would be lost.
_CONTINUATION = re.compile(r"\.\.\.[^\n]*+\n(?=\s*+\S)")
Symbol = Callable[[str], float] | None
"""Gives the number that stands for an entry that is an expression; without it, none may be."""


def read_number(value: Any, field: str) -> Any:
    """A number for one in quotes or alone in a list. Anything else is for the model to judge."""
    while isinstance(value, list) and len(value) == 1:
        value = value[0]
    if not isinstance(value, str):
        return value
    word = value.translate(_MINUS).strip()
    if not _NUMBER.fullmatch(word):
        hint = "; write decimals with a point" if re.search(r"\d,\d", word) else ""
        raise InputError(f"{field}: needs a finite number, found {value!r:.60}{hint}")
    return int(word) if re.fullmatch(r"[+-]?\d{1,18}", word) else float(word)


def _read_entry(text: str, field: str, symbol: Symbol) -> float:
    word = text.translate(_MINUS).strip()
    if symbol and word not in _OPERATORS and not _NUMBER.fullmatch(word):
        return float(symbol(text))
    return float(read_number(text, field))


def read_array(value: Any, field: str, symbol: Symbol = None) -> Array:
    """A scalar, a flat list or a matrix. One row of MATLAB text counts as a flat list."""
    if isinstance(value, str):
        value = _matlab_rows(value, field, symbol)
        value = value[0] if len(value) == 1 else value
    return model_array(read_nested(value, field, symbol), field)


def read_nested(value: Any, field: str, symbol: Symbol = None) -> Any:
    """Nested lists of floats, in which MATLAB text stands for a matrix."""
    if isinstance(value, str):
        is_matrix = value.lstrip().startswith("[")
        return (_matlab_rows if is_matrix else _read_entry)(value, field, symbol)
    if isinstance(value, list):
        require_dimensions((len(value),), field)
        plain = set(map(type, value)) <= {float}
        return value if plain else [read_nested(entry, field, symbol) for entry in value]
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InputError(f"{field}: needs real numbers, found {value!r:.60}")
    if isinstance(value, int) and abs(value) > 1e300:
        raise InputError(f"{field}: holds a number that is too large")
    return float(value)


def _matlab_rows(text: str, field: str, symbol: Symbol) -> list[list[float]]:
    """The rows of "[0 1; -10 -8]"."""
    body = _CONTINUATION.sub(" ", _COMMENT.sub("", text)).strip().removesuffix(";")
    transposed = body.endswith("]'")
    body = body.removesuffix("'") if transposed else body
    bracketed = body.startswith("[") and body.endswith("]")
    if "..." in body:
        raise InputError(f"{field}: {text!r:.60} has dots; write a range as [low, high]")
    if not bracketed and _PERCENTAGE.search(text):
        raise InputError(f"{field}: {text!r:.60} may be a percentage; write the number itself")
    lines = [
        line.strip().strip(",") for line in re.split(r"[;\n]", body[1:-1] if bracketed else body)
    ]
    require_dimensions((sum(map(bool, lines)),), field)
    rows = [_matlab_row(line, field, bracketed, symbol) for line in lines if line]
    if not rows and not bracketed:
        raise InputError(f"{field}: needs real numbers, found {text!r:.60}")
    return real_array(rows, field).T.tolist() if transposed else rows


def _matlab_row(line: str, field: str, bracketed: bool, symbol: Symbol) -> list[float]:
    # Commas part no entries if spaces do, nor before a leading zero, as in 0,05 and 1,000.
    if re.search(r"\d,\d", line) and (not bracketed or re.search(r"\d\s++[^,\s]|\d,0\d", line)):
        raise InputError(
            f"{field}: {line!r:.60} may hold decimal commas; write decimals with a point, and a "
            "space after each comma between entries"
        )
    words = re.split(r"\s*+,\s*+|\s++", line.strip())
    require_dimensions((len(words),), field)
    if symbol and _NAME.search(line):  # between plain numbers, a lone sign is more likely a slip
        words = [entry for cell in line.split(",") for entry in _joined(cell.split()) or [""]]
    return [_read_entry(word, field, symbol) for word in words]


def _joined(words: list[str]) -> list[str]:
    """As in MATLAB, "a - b" and "(a -b)" are one entry, and "a -b" is two."""
    entries: list[list[str]] = []
    depth = 0
    for word in words:
        binary = word in _OPERATORS or word.startswith(_OPERATORS[4:])
        if not (entries and (depth > 0 or binary or entries[-1][-1].endswith(_OPERATORS))):
            entries.append([])
        entries[-1].append(word)
        depth += word.count("(") - word.count(")")
    return list(map(" ".join, entries))
