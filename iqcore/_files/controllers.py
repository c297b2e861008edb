"""A controller in a problem or a result: typed, or in a .mat or .npz file."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from iqcore._errors import InputError, located
from iqcore._files.containers import read_variables
from iqcore._files.keys import read_keys, read_text, squash
from iqcore._files.leftovers import refuse_unused
from iqcore._files.parameters import Parameters, read_known_arrays
from iqcore._files.plants import named_file, read_sample_time, read_selection
from iqcore._files.timing import refuse_timing, sample_time_in
from iqcore._files.variables import (
    inventory,
    numbers,
    present,
    select_model,
    signal_names,
    texts,
)
from iqcore._linear.arrays import Array
from iqcore._model.controller import CONTROLLER_LAYOUT, Controller, controller_matrices, with_labels
from iqcore._model.plant import MatrixPlant
from iqcore._model.shapes import fit_matrices
from iqcore._model.wiring import measurement_of

_FILE_OPTIONS = ("variable", "ignore")


def read_controller(
    table: Any, plant: MatrixPlant, folder: Path | None, parameters: Parameters | None = None
) -> Controller:
    """A controller whose flat lists take their shapes from the plant."""
    keys = [*CONTROLLER_LAYOUT, "measurement", "sample_time", "file", *_FILE_OPTIONS]
    given = read_keys(table, "controller", keys)
    matrices = read_known_arrays(given, "controller", CONTROLLER_LAYOUT, parameters or {})
    stated, step = None, read_sample_time(given, "controller")
    if "measurement" in given:
        stated = squash(read_text(given["measurement"], "controller.measurement"))
    path = named_file(given, "controller", _FILE_OPTIONS, folder)
    if path is None:
        return _fitted(plant, matrices, "state" if stated is None else stated, step)
    if matrices:
        raise InputError("controller.file: give either a file or matrices, not both")
    variable, ignore = read_selection(given, "controller")
    with located(f"controller.file {path.name}: "):
        found = select_model(read_variables(path), variable, "CD", ignore)[1]
        source = present(found, {name: name for name in (*CONTROLLER_LAYOUT, "E", "measurement")})
        stored = squash("".join(texts(found, source.pop("measurement", "")))) or None
        if stored and stated not in (None, stored):
            raise InputError(
                f"has the measurement {stored!r:.60}, and the problem says {stated!r:.60}; remove "
                'the latter, or say ignore = ["measurement"]'
            )
        refuse_timing(found, source.values())
        matrices = {ours: numbers(found, theirs) for ours, theirs in source.items()}
        mass = np.atleast_2d(matrices.pop("E", np.zeros(0)))
        if mass.size and not np.array_equal(mass, np.eye(len(mass))):
            raise InputError("has a matrix E; save the controller in explicit form")
        if not matrices.keys() & {"C", "D"}:
            raise InputError(f"has neither C nor D; it holds {inventory(found)}")
        refuse_unused(found, source, "ABCDE", "rename it, or list it under ignore")
        names = signal_names(found)
        shapes = fit_matrices("controller", CONTROLLER_LAYOUT, matrices, {"u": plant.size("u")})
        step = sample_time_in(found, source.values(), shapes["A"], step or plant.sample_time)
    if stated is None:
        remedy = 'measurement = "output" beside the file'
        stated = stored or measurement_of(plant, shapes["D"].shape[1], remedy)
    return with_labels(
        _fitted(plant, matrices, stated, step), {"y": names["input"], "u": names["output"]}
    )


def _fitted(
    plant: MatrixPlant, matrices: dict[str, Array], measurement: str, step: float | None
) -> Controller:
    measured = plant.size("x" if measurement == "state" else "y")
    if measurement == "state" or (measurement == "output" and measured):
        known = {"u": plant.size("u"), "y": measured}
        matrices = fit_matrices("controller", CONTROLLER_LAYOUT, matrices, known)
    return Controller(**matrices, measurement=measurement, sample_time=step)


def write_controller(controller: Controller) -> dict[str, Any]:
    step = {"sample_time": controller.sample_time} if controller.sample_time else {}
    return {"measurement": controller.measurement, **step} | {
        name: m.tolist() if m.size else [] for name, m in controller_matrices(controller).items()
    }
