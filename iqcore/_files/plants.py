"""A plant in a problem file: typed, or in a .mat or .npz file whose variables must be matched."""

from __future__ import annotations

import os
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from iqcore._errors import InputError, located
from iqcore._files import leftovers
from iqcore._files.atomic import PathLike, as_path
from iqcore._files.containers import Variables, read_variables
from iqcore._files.keys import read_flag, read_keys, read_list, read_text, squash
from iqcore._files.numbers import read_number
from iqcore._files.timing import object_delays, refuse_discrete_look, refuse_timing, sample_time_in
from iqcore._files.variables import (
    inventory,
    is_sample_time,
    numbers,
    present,
    select_model,
    signal_names,
)
from iqcore._linear.arrays import Array
from iqcore._linear.time_domain import checked_sample_time
from iqcore._model.channels import Pick, split_plant
from iqcore._model.plant import PLANT_LAYOUT, MatrixPlant, matrices_of
from iqcore._model.shapes import fit_matrices
from iqcore._modelling.blocks import with_dead_times
from iqcore._modelling.channels import Channels
from iqcore._modelling.plant import UncertainPlant, made_from
from iqcore._registry import Registry

FILE_OPTIONS = ("variable", "names", "channels", "ignore", "continuous")
_SYSTEM_LAYOUT = {
    "A": ("x", "x"), "B": ("x", "input"), "C": ("output", "x"), "D": ("output", "input"),
}  # fmt: skip
# The generalized plant of H-infinity control, as textbooks and as COMPleib name its matrices.
_GENERALIZED = {"Bd": "B1", "Ce": "C1", "Ded": "D11", "Deu": "D12", "Dyd": "D21", "Dyu": "D22"}
_CONVENTIONS = (_GENERALIZED | {"Bu": "B2", "Cy": "C2"}, _GENERALIZED | {"Bu": "B", "Cy": "C"})


def load_plant(
    path: PathLike,
    *,
    variable: str | None = None,
    names: Mapping[str, str] | None = None,
    channels: Mapping[str, Pick] | None = None,
    ignore: Sequence[str] = (),
    continuous: bool = False,
    sample_time: float | None = None,
) -> MatrixPlant | UncertainPlant:
    """Read a plant from a ``.mat`` or ``.npz`` file.

    A square E is a mass matrix, and is divided out. A sample time such as ``Ts`` makes a plant in
    discrete time. The input and output delays of an ``ss`` object make an `UncertainPlant`, which
    brings them as blocks. Any other delay, or a unit of time other than seconds, is refused.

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
    sample_time
        For a discrete-time model whose file does not give one, or leaves it in doubt.
    """
    values = (variable, names, channels, ignore, bool(continuous))
    options = {k: v for k, v in zip(FILE_OPTIONS, values, strict=True) if v is not None}
    plant, delays = read_plant_file(
        as_path(path), options | {"sample_time": sample_time}, {}, {}, ()
    )
    return made_from(with_stored_delays(Channels.of(plant), delays, None)) if delays else plant


def with_stored_delays(
    own: Channels, delays: Mapping[str, Array], registry: Registry | None
) -> Channels:
    """A discrete model of MATLAB counts its delays in steps."""
    for signal, times in delays.items():
        own = with_dead_times(own, signal, times[:, None] * (own.sample_time or 1.0), registry)
    return own


def read_sample_time(given: Mapping[str, Any], section: str) -> float | None:
    field = f"{section}.sample_time"
    return checked_sample_time(read_number(given.get("sample_time"), field), field)


def named_file(
    given: Mapping[str, Any], section: str, options: Collection[str], folder: Path | None
) -> Path | None:
    """A section's file, even if it was written on Windows or its accents are composed otherwise."""
    field = f"{section}.file"
    if "file" not in given:
        for option in filter(given.__contains__, options):
            raise InputError(f"{section}.{option}: says how to read {field}, which is missing")
        return None
    if folder is None:
        raise InputError(f"{field}: a result must hold its matrices, and may name no other file")
    text = read_text(given["file"], field)
    portable = text.strip().replace("\\", "/")
    for spelling in (text, *(unicodedata.normalize(form, portable) for form in ("NFC", "NFD"))):
        if os.path.isfile(path := folder / as_path(spelling, field)):
            return path
    raise InputError(f"{field}: there is no file {text!r:.200} in {folder.resolve()}")


def read_selection(given: Mapping[str, Any], section: str) -> tuple[str | None, list[str]]:
    """The options `variable` and `ignore`."""
    variable, ignore = given.get("variable"), given.get("ignore", ())
    listed = [ignore] if isinstance(ignore, str) else read_list(ignore, f"{section}.ignore")
    return (
        None if variable is None else read_text(variable, f"{section}.variable"),
        [read_text(name, f"{section}.ignore") for name in listed],
    )


def read_plant_file(
    path: Path,
    options: Mapping[str, Any],
    typed: Mapping[str, Array],
    labels: Mapping[str, Any],
    symbolic: Collection[str],
) -> tuple[MatrixPlant, dict[str, Array]]:
    """The plant in a file, completed by the matrices and labels that a problem file states.

    The `symbolic` ones among them are yet to get their expressions. Beside the plant come the
    delays of its signals.
    """
    variable, ignore = read_selection(options, "plant")
    given = read_keys(options.get("names", {}), "plant.names", [*PLANT_LAYOUT, *"BCDE"])
    names = {ours: read_text(theirs, f"plant.names.{ours}") for ours, theirs in given.items()}
    split = "channels" in options
    channels = read_keys(options.get("channels", {}), "plant.channels", "pduqey")
    continuous = read_flag(options.get("continuous", False), "plant.continuous")
    stated = read_sample_time(options, "plant")
    if continuous and stated:
        raise InputError("plant.continuous: is true, and the plant has a sample_time")
    with located(f"plant.file {path.name}: "):
        prefix, found = select_model(read_variables(path), variable, [names.get("A", "A")], ignore)
        names = {ours: theirs.removeprefix(prefix) for ours, theirs in names.items()}
        held = object_delays(found)
        refuse_timing(found, [*names.values(), *held])
        source = _match(found, names, split=split)
        stored = {ours: numbers(found, theirs) for ours, theirs in source.items()}
        mass = stored.pop("E", np.zeros(0))
        if split:
            stored, named = _split(stored, found, source, channels)
        for name in typed.keys() & {name for name, matrix in stored.items() if matrix.size}:
            raise InputError(f"{name} is both in the file and typed; give it once")
        plant = MatrixPlant(**(stored | dict(typed)), labels=None, sample_time=None)
        if not split:
            gaps = leftovers.absent_feedthroughs(plant, {*source, *typed})
            leftovers.refuse_lost_feedthrough(found, source, gaps)
            named = _whole_labels(plant, found, source)
        leftovers.refuse_lost_mass(found, source, len(plant.A))
        matrices = _without_mass(plant, mass, source["E"]) if mass.size else matrices_of(plant)
        for name in symbolic if mass.size else ():
            if PLANT_LAYOUT[name][0] == "x":
                raise InputError(f"has a mass matrix, so {name} can hold plain numbers only")
        step = sample_time_in(found, source.values(), matrices["A"], stated)
        if step and continuous:
            raise InputError("stores a sample time, and continuous is true; list it under ignore")
        foreign = split or any(ours != theirs for ours, theirs in source.items())
        settled = continuous or step or any(map(is_sample_time, found))
        if not settled and (foreign or len(plant.A) > 3):
            refuse_discrete_look(matrices["A"])
        plant = MatrixPlant(**matrices, labels=named | dict(labels), sample_time=step)
        return plant, _delays(found, held, source, channels, typed) if held else {}


def _delays(
    found: Variables,
    held: Mapping[str, Array],
    source: Mapping[str, str],
    channels: Mapping[str, Pick],
    typed: Collection[str],
) -> dict[str, Array]:
    """The delay on each entry of our signals, picked as those of B and C are."""
    rows = {}
    for matrix, name, axis in (("B", "InputDelay", 1), ("C", "OutputDelay", 0)):
        times, count = (
            held.get(name, np.zeros(1)),
            np.atleast_2d(numbers(found, matrix)).shape[axis],
        )
        if len(times) not in (1, count) or (times < 0).any():
            raise InputError(f"{name} needs {count} times that are not negative")
        rows[matrix] = np.expand_dims(np.broadcast_to(times, count), 1 - axis)
    if channels:
        system = rows | {"A": np.zeros((1, 1)), "D": rows["C"] @ rows["B"]}
        picked = split_plant(system, signal_names(found), channels)[0]
    else:
        picked = {ours: rows[theirs] for ours, theirs in source.items() if theirs in rows}
    delays = {name[1]: m.ravel() for name, m in picked.items() if len(name) == 2 and m.any()}
    if delays.keys() & {"p", "q"} or any(name[0] == "D" for name in typed):
        raise InputError(
            f"{min(held)} cannot be read onto p or q, nor beside a typed feedthrough; state the "
            f"delay as dead_time or as an uncertainty block, and say ignore = {list(held)}"
        )
    return delays


def _match(found: Variables, names: Mapping[str, str], *, split: bool) -> dict[str, str]:
    """The file's name for each matrix of ours that it holds."""
    allowed = [*("ABCD" if split else PLANT_LAYOUT), "E"]
    stated = {}
    for ours, theirs in names.items():
        if ours not in allowed:
            raise InputError(f"names.{ours}: B, C and D go with channels; Bd, Bu, ... go without")
        stated[ours] = unicodedata.normalize("NFC", theirs)
        if stated[ours] not in found:
            raise InputError(f"names.{ours}: has no {theirs!r:.60}; it holds {inventory(found)}")
    free = {name: value for name, value in found.items() if name not in stated.values()}
    source = present(free, {name: name for name in allowed}) | stated
    if not stated and not split and source.keys() <= {"A", "E"}:
        source |= _convention(found)
    remedy = (
        'say what each is, as in names = { Bu = "B", Ce = "C" }, or split the system, as in '
        "channels = { d = [0], u = [1], e = [0] }"
    )
    if "A" not in source:
        raise InputError(
            f'has no A, and holds {inventory(found)}; map them with names = {{ A = "..." }}'
        )
    if split and not source.keys() >= {"B", "C"}:
        raise InputError(f"channels: needs B and C, and the file holds {inventory(found)}")
    if not split and stated.keys() <= {"A", "E"}:
        remedies = f"{remedy}; list what is no part of the plant under ignore"
        leftovers.refuse_unused(found, source, "BCD", remedies)
        if source.keys() <= {"A", "E"} and len(found) > len(source):
            raise InputError(f"has none of Bp, Bd, Bu, and holds {inventory(found)}; {remedy}")
    return source


def _convention(found: Variables) -> dict[str, str]:
    """The usual names, if they account for every matrix; B0 or B3 would change their meaning."""
    matrices = set(filter(leftovers.is_matrix_name, found))
    for convention in _CONVENTIONS:
        source = present(found, convention)
        if source.keys() >= {"Bd", "Bu", "Ce", "Cy"} and matrices <= set(source.values()):
            return source
    return {}


def _split(
    stored: Mapping[str, Array],
    found: Variables,
    source: Mapping[str, str],
    channels: Mapping[str, Pick],
) -> tuple[dict[str, Array], dict[str, Any]]:
    # MATLAB users write D = 0 for a zero matrix of any shape.
    given = {name: m for name, m in stored.items() if name != "D" or m.any()}
    system, labels = fit_matrices("plant", _SYSTEM_LAYOUT, given, {}), signal_names(found)
    if "D" not in source:
        leftovers.refuse_lost_feedthrough(found, source, {"D": system["D"].shape})
    with located("channels."):
        return split_plant(system, labels, channels)


def _whole_labels(
    plant: MatrixPlant, found: Variables, source: Mapping[str, str]
) -> dict[str, Any]:
    """The file's names for the state, and for each signal that takes the whole of B or of C."""
    names = signal_names(found)
    sides = {"b": names["input"], "c": names["output"]}
    named = {"x": names["x"]} | {
        k[-1]: sides.get(squash(v), []) for k, v in source.items() if len(k) == 2
    }
    return {k: v for k, v in named.items() if v and all(v) and len(v) == plant.size(k)}


def _without_mass(plant: MatrixPlant, mass: Array, name: str) -> dict[str, Array]:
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
    return {
        key: np.linalg.solve(even, matrix / rows) if PLANT_LAYOUT[key][0] == "x" else matrix
        for key, matrix in matrices_of(plant).items()
    }
