"""The witness of a lower bound in a result file. A complex vector is two rows of real numbers."""

from __future__ import annotations

from typing import Any

from iqcore._errors import InputError
from iqcore._files.keys import read_keys, read_list
from iqcore._linear.arrays import Array, real_array, real_number
from iqcore._model.fields import require_flag
from iqcore._model.linear_witness import Alignment, Choice, LinearWitness

_FIELD = "lower_bound_witness"
_KEYS = ("members", "open_loop", "omega", "direction")


def write_linear_witness(witness: LinearWitness) -> dict[str, Any]:
    members = [_write_choice(choice) for choice in witness.choices]
    entries = (members, witness.open_loop, witness.omega, _rows(witness.direction))
    nodes = {} if witness.nodes is None else {"nodes": _rows(witness.nodes)}
    return dict(zip(_KEYS, entries, strict=True)) | nodes


def read_linear_witness(table: Any) -> LinearWitness:
    given = read_keys(table, _FIELD, (*_KEYS, "nodes"), _KEYS)
    require_flag(given["open_loop"], f"{_FIELD}.open_loop")
    members = read_list(given["members"], f"{_FIELD}.members")
    return LinearWitness(
        tuple(_read_choice(m, f"{_FIELD}.members[{i}]") for i, m in enumerate(members)),
        given["open_loop"],
        real_number(given["omega"], f"{_FIELD}.omega", at_least=0),
        _vector(given["direction"], f"{_FIELD}.direction"),
        _vector(given["nodes"], f"{_FIELD}.nodes") if "nodes" in given else None,
    )


def _write_choice(choice: Choice) -> Any:
    if isinstance(choice, Alignment):
        return {"omega": choice.omega, "q": _rows(choice.q), "p": _rows(choice.p)}
    return None if choice is None else choice.tolist()


def _read_choice(data: Any, field: str) -> Choice:
    if not isinstance(data, dict):
        return None if data is None else real_array(data, field)
    given = read_keys(data, field, ("omega", "q", "p"), ("omega", "q", "p"))
    omega = real_number(given["omega"], f"{field}.omega", above=0)
    return Alignment(omega, _vector(given["q"], f"{field}.q"), _vector(given["p"], f"{field}.p"))


def _rows(vector: Array) -> list[list[float]]:
    return [(part + 0.0).tolist() for part in (vector.real, vector.imag)]


def _vector(data: Any, field: str) -> Array:
    rows = real_array(data, field)
    if rows.ndim != 2 or len(rows) != 2:
        raise InputError(f"{field}: needs a row of real parts and a row of imaginary parts")
    return rows[0] + 1j * rows[1]
