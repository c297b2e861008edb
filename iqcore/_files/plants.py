"""Decide what the variables of a .mat or .npz file mean, or say what is open."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, final

import attrs
import numpy as np

from iqcore._errors import InputError
from iqcore._files.atomic import PathLike, as_path
from iqcore._files.containers import Variables, read_variables
from iqcore._files.keys import read_keys, read_list, read_text, respell, squash
from iqcore._files.text import located
from iqcore._linear.arrays import Array, real_array
from iqcore._linear.convert import require_continuous
from iqcore._model.channels import Pick, split_plant
from iqcore._model.controller import CONTROLLER_LAYOUT
from iqcore._model.plant import PLANT_LAYOUT, MatrixPlant, matrices_of
from iqcore._model.shapes import fit_matrices

_SYSTEM_LAYOUT = {
    "A": ("x", "x"), "B": ("x", "input"), "C": ("output", "x"), "D": ("output", "input"),
}  # fmt: skip
# The generalized plant of H-infinity control, as textbooks and as COMPleib name its matrices.
_GENERALIZED = {"Bd": "B1", "Ce": "C1", "Ded": "D11", "Deu": "D12", "Dyd": "D21", "Dyu": "D22"}
_CONVENTIONS = (_GENERALIZED | {"Bu": "B2", "Cy": "C2"}, _GENERALIZED | {"Bu": "B", "Cy": "C"})
_SAMPLE_TIME = re.compile(r"ts|dt|tsamp(le)?|sampl(e|ing)(time|period)")
_DELAY = re.compile(r"(input|output|internal|io)delay")
_PLANT_MATRIX = re.compile(r"[BCD]_?[0-9a-z]{0,3}|[bcd]")
_LABELS = {"x": "StateName", "input": "InputName", "output": "OutputName"}


def _names(value: Any) -> dict[str, str]:
    given = read_keys({} if value is None else value, "plant.names", [*PLANT_LAYOUT, *"BCDE"])
    return {ours: read_text(theirs, f"plant.names.{ours}") for ours, theirs in given.items()}


def _channels(value: Any) -> dict[str, Pick] | None:
    return None if value is None else read_keys(value, "plant.channels", "pduqey")


def _ignored(value: Any) -> tuple[str, ...]:
    listed = [value] if isinstance(value, str) else read_list(value, "plant.ignore")
    return tuple(read_text(name, "plant.ignore") for name in listed)


def _variable(value: Any) -> str | None:
    return None if value is None else read_text(value, "plant.variable")


@final
@attrs.frozen(kw_only=True)
class Reading:
    """What the user says about a plant's file; see `load_plant`."""

    variable: str | None = attrs.field(converter=_variable)
    names: dict[str, str] = attrs.field(converter=_names)
    channels: dict[str, Pick] | None = attrs.field(converter=_channels)
    ignore: tuple[str, ...] = attrs.field(converter=_ignored)
    continuous: bool


def load_plant(
    path: PathLike,
    *,
    variable: str | None = None,
    names: Mapping[str, str] | None = None,
    channels: Mapping[str, Pick] | None = None,
    ignore: Sequence[str] = (),
    continuous: bool = False,
) -> MatrixPlant:
    """Read a plant from a ``.mat`` or ``.npz`` file.

    A square E is a mass matrix, and is divided out. A sample time or a delay is refused.

    Parameters
    ----------
    path
        The file. MATLAB objects and version 7.3 need the extra ``matlab``.
    variable
        The struct or ``ss`` object that holds the plant, if the file has several.
    names
        The file's name for each of our matrices, as in ``{"Bu": "B", "Ce": "C"}``.
    channels
        For a system (A, B, C, D): its inputs p, d, u and its outputs q, e, y, by name or by
        index from zero, as in ``{"d": [0], "u": ["force"], "e": [0, 1]}``.
    ignore
        Variables that are no part of the plant, though their names suggest it.
    continuous
        Accept an A whose eigenvalues look like those of a discrete-time model.
    """
    reading = Reading(
        variable=variable, names=names, channels=channels, ignore=ignore, continuous=continuous
    )
    return read_plant_file(as_path(path), reading, {}, {})


def read_plant_file(
    path: Path, reading: Reading, typed: Mapping[str, Array], labels: Mapping[str, Any]
) -> MatrixPlant:
    """The plant in a file, completed by the matrices and labels that a problem file states."""
    with located(f"plant.file {path.name}: "):
        everything = read_variables(path)
        found = _select(everything, reading.variable, reading.names.get("A", "A"), reading.ignore)
        _refuse_timing(found, reading.names.values())
        source = _match(found, reading)
        stored = {ours: _numbers(found, theirs) for ours, theirs in source.items()}
        mass, through = stored.pop("E", None), stored.pop("Dyu", np.zeros(0))
        if through.any():
            raise InputError(
                f"{source['Dyu']} is not zero, and y may not depend on u directly; subtract that "
                "term from y in the controller and list it under ignore, or add a sensor lag"
            )
        named: dict[str, Any] = {}
        if reading.channels is not None:
            stored, named = _split(stored, found, reading.channels)
        for name in typed.keys() & {name for name, matrix in stored.items() if matrix.size}:
            raise InputError(f"{name} is both in the file and typed; give it once")
        plant = MatrixPlant(**(stored | dict(typed)), labels=named | dict(labels))
        if reading.channels is None:
            _refuse_lost_feedthrough(plant, found, source)
        if mass is not None and mass.size:
            plant = _without_mass(plant, mass, source["E"])
        foreign = reading.channels is not None or any(k != v for k, v in source.items())
        stated = any(is_sample_time(name) for name in found)
        if not (reading.continuous or stated) and (foreign or len(plant.A) > 3):
            _refuse_discrete_look(plant.A)
        return plant


def read_controller_file(path: Path) -> tuple[dict[str, Array], str | None]:
    """The matrices of a controller in a file, and its measurement if the file states it."""
    with located(f"controller.file {path.name}: "):
        found = _select(read_variables(path), None, "D", ())
        source = _present(found, {name: name for name in (*CONTROLLER_LAYOUT, "E")})
        _refuse_timing(found, source.values())
        matrices = {ours: _numbers(found, theirs) for ours, theirs in source.items()}
        mass = np.atleast_2d(matrices.pop("E", np.zeros(0)))
        if mass.size and not np.array_equal(mass, np.eye(len(mass))):
            raise InputError("has a matrix E; save the controller in explicit form")
        if not matrices.keys() & {"C", "D"}:
            raise InputError(f"has neither C nor D; it holds {_inventory(found)}")
        _refuse_unused(found, source, "rename or remove it")
        stated = found.get("measurement")
        return matrices, None if stated is None else "".join(map(str, np.ravel(stated)))


def is_sample_time(name: str) -> bool:
    return _SAMPLE_TIME.fullmatch(squash(name)) is not None


def _select(
    everything: Variables, variable: str | None, anchor: str, ignore: tuple[str, ...]
) -> Variables:
    """The variables of the chosen struct, over those of the levels around it."""
    everything = {unicodedata.normalize("NFC", name): v for name, v in everything.items()}
    holders = {name.rpartition(".")[0] for name in everything}
    if variable is None:
        anchored = {name.rpartition(".")[0] for name in everything if _is_named(name, anchor)}
        choices = sorted(anchored or holders)
        if "." in anchor and anchor in everything:
            choices = [anchor.rpartition(".")[0]]
        if len(choices) > 1 and anchored and "" not in choices:
            raise InputError(
                f'holds several models; choose one with variable = "..." from {choices}'
            )
        variable = choices[0] if choices else ""
    elif variable not in holders:
        if isinstance(everything.get(variable), str):
            raise InputError(f"{variable} {everything[variable]}")
        raise InputError(
            f"has no struct or model {variable!r:.60}; it holds {_inventory(everything)}"
        )
    prefix = f"{variable}." if variable else ""
    inner = {k.removeprefix(prefix): v for k, v in everything.items() if k.startswith(prefix)}
    # A struct that is silent on E or the sample time may have them beside it.
    beside = {
        name: value
        for name, value in everything.items()
        if (name == "E" or is_sample_time(name)) and "InternalDelay" not in inner
    }
    found = beside | inner
    for name in ignore:
        if name not in found:
            raise InputError(f"has no {name!r:.60} to ignore; it holds {_inventory(found)}")
    return {name: value for name, value in found.items() if name not in ignore}


def _is_named(dotted: str, name: str) -> bool:
    return squash(dotted.rpartition(".")[2]) == squash(name.rpartition(".")[2])


def _inventory(found: Variables) -> str:
    entries = [
        f"{name} (which {value})"
        if isinstance(value, str)
        else f"{name} ({'×'.join(map(str, value.shape)) or 'scalar'})"
        for name, value in found.items()
        if isinstance(value, str) or (value.size and not _DELAY.fullmatch(squash(name)))
    ]
    return ", ".join(entries[:24] + ["..."] * (len(entries) > 24)) or "nothing"


def _present(found: Variables, wanted: Mapping[str, str]) -> dict[str, str]:
    spelt = {ours: t if t in found else respell(t, found) for ours, t in wanted.items()}
    return {ours: theirs for ours, theirs in spelt.items() if theirs in found}


def _match(found: Variables, reading: Reading) -> dict[str, str]:
    """The file's name for each matrix of ours that it holds."""
    allowed = [*(PLANT_LAYOUT if reading.channels is None else "ABCD"), "E"]
    stated = {}
    for ours, theirs in reading.names.items():
        if ours not in allowed:
            raise InputError(f"names.{ours}: B, C and D go with channels; Bd, Bu, ... go without")
        spellings = (theirs, unicodedata.normalize("NFC", theirs), theirs.rpartition(".")[2])
        stated[ours] = next((name for name in spellings if name in found), "")
        if not stated[ours]:
            raise InputError(f"names.{ours}: has no {theirs!r:.60}; it holds {_inventory(found)}")
    free = {name: value for name, value in found.items() if name not in stated.values()}
    source = _present(free, {name: name for name in (*allowed, "Dyu")}) | stated
    if not stated and reading.channels is None:
        source |= _convention(found) if source.keys() <= {"A", "E"} else {}
    remedy = (
        'say what each is, as in names = { Bu = "B", Ce = "C" }, or split the system, as in '
        "channels = { d = [0], u = [1], e = [0] }"
    )
    if "A" not in source:
        raise InputError(
            f'has no A, and holds {_inventory(found)}; map them with names = {{ A = "..." }}'
        )
    if reading.channels is None and stated.keys() <= {"A", "E"}:
        _refuse_unused(found, source, f"{remedy}; list what is no part of the plant under ignore")
        if source.keys() <= {"A", "E"} and len(found) > len(source):
            raise InputError(f"has none of Bp, Bd, Bu, and holds {_inventory(found)}; {remedy}")
    if reading.channels is not None and not source.keys() >= {"B", "C"}:
        raise InputError(f"channels: needs B and C, and the file holds {_inventory(found)}")
    return source


def _convention(found: Variables) -> dict[str, str]:
    """The usual names, if they account for every matrix; B0 or B3 would change their meaning."""
    matrices = {name for name in found if _PLANT_MATRIX.fullmatch(name)}
    for convention in _CONVENTIONS:
        source = _present(found, convention)
        if source.keys() >= {"Bd", "Bu", "Ce", "Cy"} and matrices <= set(source.values()):
            return source
    return {}


def _unused(found: Variables, source: Mapping[str, str]) -> Variables:
    """The variables with names like those of system matrices that were not taken, zeros apart."""
    return {
        name: value
        for name, value in found.items()
        if _PLANT_MATRIX.fullmatch(name) and name not in source.values() and not _is_zero(value)
    }


def _is_zero(value: Array | str) -> bool:
    return not isinstance(value, str) and value.dtype.kind in "biufc" and not value.any()


def _refuse_unused(found: Variables, source: Mapping[str, str], remedy: str) -> None:
    if unused := _unused(found, source):
        raise InputError(f"the meaning of {_inventory(unused)} is open; {remedy}")


def _refuse_lost_feedthrough(
    plant: MatrixPlant, found: Variables, source: Mapping[str, str]
) -> None:
    """Refuse a D that was left out, though the B and C that go with it were taken."""
    taken = {name: squash(theirs)[1:] for name, theirs in source.items()}
    for name, value in _unused(found, source).items():
        for output, into in ((o, i) for o in "qey" for i in "pdu"):
            row, column = taken.get(f"C{output}"), taken.get(f"B{into}")
            if row is None or column is None or f"D{output}{into}" in source:
                continue
            fits = np.shape(value) == (plant.size(output), plant.size(into))
            if squash(name) == f"d{row}{column}" or (
                fits and squash(name) in (f"d{row}", f"d{column}")
            ):
                raise InputError(
                    f"{name} is not zero, and seems to lead from {into} to {output}; add it to "
                    f'names, or say ignore = ["{name}"]'
                )


def _numbers(found: Variables, name: str) -> Array:
    value = found[name]
    if isinstance(value, str):
        raise InputError(f"{name} {value}")
    return real_array(value.astype(float) if value.dtype.kind == "b" else value, name)


def _refuse_timing(found: Variables, used: Iterable[str]) -> None:
    for name in sorted(found.keys() - set(used)):
        if is_sample_time(name) and not _is_zero(found[name]):
            try:
                require_continuous(float(max(_numbers(found, name).flat, key=abs, default=0)), name)
            except InputError as error:
                escape = f'; if {name} is no sample time of this model, say ignore = ["{name}"]'
                raise InputError(f"{error}{'' if 'InternalDelay' in found else escape}") from None
        if _DELAY.fullmatch(squash(name)) and not _is_zero(found[name]):
            raise InputError(
                f"{name} is not zero; take the delay out of the model, and state it as an "
                "uncertainty block"
            )


def _split(
    stored: Mapping[str, Array], found: Variables, channels: Mapping[str, Pick]
) -> tuple[dict[str, Array], dict[str, Any]]:
    # MATLAB users write D = 0 for a zero matrix of any shape.
    given = {name: m for name, m in stored.items() if name != "D" or m.any()}
    system = fit_matrices("plant", _SYSTEM_LAYOUT, given, {})
    texts = {
        signal: [str(text) for text in np.ravel(found[name])]
        for signal, name in _LABELS.items()
        if name in found
    }
    with located("channels."):
        return split_plant(system, texts, channels)


def _without_mass(plant: MatrixPlant, mass: Array, name: str) -> MatrixPlant:
    """E dx/dt = A x + ... in explicit form, on the same state."""
    mass, order = np.atleast_2d(mass), len(plant.A)
    if mass.shape != (order, order):
        raise InputError(
            f"{name} has shape {'×'.join(map(str, mass.shape))}, and a mass matrix needs "
            f'{order}×{order}; say what it is, as in names = {{ Bd = "{name}" }}, or ignore it'
        )
    rows = np.abs(mass).max(axis=1, keepdims=True)
    even = mass / np.where(rows > 0, rows, 1.0)
    columns = np.abs(even).max(axis=0)
    if not columns.all() or not np.linalg.cond(even / columns) < 1e12:
        raise InputError(
            f"the mass matrix {name} is singular, or nearly; eliminate the algebraic states "
            "first (dss2ss in MATLAB)"
        )
    matrices = {
        key: np.linalg.solve(even, matrix / rows) if PLANT_LAYOUT[key][0] == "x" else matrix
        for key, matrix in matrices_of(plant).items()
    }
    return MatrixPlant(**matrices, labels=plant.labels)


def _refuse_discrete_look(A: Array) -> None:
    """A sampled stable model has its poles in the unit disc, mostly on the right."""
    if np.trace(A) <= 0:
        return
    poles = np.linalg.eigvals(A)
    if np.abs(poles).max() <= 1 + 1e-6 and np.mean(poles.real > 0) > 0.5:
        raise InputError(
            "A looks like a discrete-time model: its eigenvalues lie in the unit disc, mostly in "
            "the right half plane, and no sample time is stored. iqcore works in continuous time; "
            "convert the model (d2c in MATLAB), or say continuous = true if it is one already"
        )
