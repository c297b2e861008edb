"""The section [plant]: numbers, expressions or a transfer function, and any dead time.

A problem file holds a plant's expressions alone. A result holds the matrices that its certificate
is about, with the expressions beside them, so that it never depends on how they were pulled out.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from iqcore._errors import InputError, located
from iqcore._files.keys import read_keys, read_list, read_text, squash
from iqcore._files.limits import require_few
from iqcore._files.numbers import read_number
from iqcore._files.parameters import Parameters, Texts, read_entries, read_known_arrays
from iqcore._files.plants import (
    FILE_OPTIONS,
    named_file,
    read_plant_file,
    read_sample_time,
    with_stored_delays,
)
from iqcore._linear.arrays import Array, real_number
from iqcore._model.parameters import Entries, Quantity, factor_on
from iqcore._model.plant import PLANT_LAYOUT, MatrixPlant, matrices_of
from iqcore._model.uncertainty import Uncertainty
from iqcore._modelling.blocks import with_dead_times
from iqcore._modelling.channels import Channels
from iqcore._modelling.pulling import checked_against, pulled_out
from iqcore._modelling.transfer import transfer_function
from iqcore._registry import Registry

_TRANSFER = ("num", "den", "disturbance")
_KEYS = (
    *PLANT_LAYOUT, "labels", "sample_time", "dead_time", *_TRANSFER, "file", *FILE_OPTIONS,
    "expressions",
)  # fmt: skip


def read_plant(
    table: Any,
    parameters: Parameters,
    blocks: Sequence[Uncertainty],
    folder: Path | None,
    registry: Registry | None,
) -> tuple[MatrixPlant, Sequence[Uncertainty]]:
    """The plant's matrices, and the blocks that it brings ahead of the listed `blocks`."""
    given = read_keys(table, "plant", _KEYS)
    own = _read_model(given, parameters, folder, registry)
    if "expressions" in given:
        if own.entries or own.blocks or "dead_time" in given:
            raise InputError("plant.expressions: goes with matrices of plain numbers alone")
        return _with_expressions(own.plant(), given["expressions"], parameters, blocks), blocks
    if "dead_time" in given:
        own = _delayed(
            own, read_known_arrays(given, "plant", ["dead_time"], parameters)["dead_time"], registry
        )
    plant, brought = pulled_out(own, registry)
    return plant, (*brought, *blocks)


def _read_model(
    given: Mapping[str, Any], parameters: Parameters, folder: Path | None, registry: Registry | None
) -> Channels:
    labels = read_keys(given.get("labels", {}), "plant.labels", "xpduqey")
    path, step = named_file(given, "plant", FILE_OPTIONS, folder), read_sample_time(given, "plant")
    if given.keys() & _TRANSFER:
        for key in filter(given.__contains__, [*PLANT_LAYOUT, "file"]):
            raise InputError(f"plant.{key}: does not go with num, den and disturbance")
        num, den = (_read_coefficients(given, key) for key in ("num", "den"))
        place = given.get("disturbance")
        place = None if place is None else squash(read_text(place, "plant.disturbance"))
        return transfer_function(num, den, parameters, place, labels, step)
    typed: dict[str, Array] = {}
    texts: dict[str, Texts] = {}
    for name in filter(given.__contains__, PLANT_LAYOUT):
        typed[name], texts[name] = read_entries(given[name], f"plant.{name}")
        require_few([text for found in texts.values() for text in found.values()], "plant")
    if path:
        plant, delays = read_plant_file(path, given, typed, labels, [k for k in texts if texts[k]])
        if delays and "dead_time" in given:
            raise InputError(
                f"plant.dead_time: {path.name} holds a dead time too; give it once, or list "
                "InputDelay and OutputDelay under ignore"
            )
        return with_stored_delays(Channels.of_texts(plant, texts, parameters), delays, registry)
    if "A" not in typed:
        raise InputError(
            "plant.A: is missing; give A, num and den, or file; or A = [] for a static plant"
        )
    plant = MatrixPlant(**typed, labels=labels, sample_time=step)
    return Channels.of_texts(plant, texts, parameters)


def _read_coefficients(given: Mapping[str, Any], key: str) -> list[float | str]:
    if key not in given:
        raise InputError(f"plant.{key}: is missing; a transfer function needs num and den")
    numbers, texts = read_entries(given[key], f"plant.{key}")
    if numbers.size not in numbers.shape[-1:] and numbers.ndim:
        raise InputError(f"plant.{key}: needs one list of coefficients, the highest power first")
    return [texts.get(k, number) for k, number in enumerate(numbers.ravel().tolist())]


def _delayed(own: Channels, times: Array, registry: Registry | None) -> Channels:
    """One time or range that all actuators share, or a row for each."""
    count = own.size("u")
    if not count:
        raise InputError("plant.dead_time: delays u, and the plant has no Bu")
    if times.shape == (2,) and count == 2:
        low, high = times.tolist()
        raise InputError(
            f"plant.dead_time: write [[{low}, {high}]] for one range, or [[{low}], [{high}]] for "
            "the time of each actuator"
        )
    rows = times[:, None] if times.shape == (count,) else np.atleast_2d(times)
    fits = rows.ndim == 2 and len(rows) in (1, count) and rows.shape[1] in (1, 2)
    if not (fits and (rows[:, 0] >= 0).all() and (rows[:, 0] <= rows[:, -1]).all()):
        raise InputError(
            "plant.dead_time: needs a time or [shortest, longest], or a row of that for each "
            f"actuator; found {times.tolist()!r:.60}"
        )
    with located("plant.dead_time: "):
        return with_dead_times(own, "u", rows, registry)


def _with_expressions(
    plant: MatrixPlant, table: Any, parameters: Parameters, blocks: Sequence[Uncertainty]
) -> MatrixPlant:
    given = read_keys(table, "plant.expressions", ("blocks", "plant"), ("blocks", "plant"))
    sizes: dict[str, int] = {}
    for index, entry in enumerate(read_list(given["blocks"], "plant.expressions.blocks")):
        field = f"plant.expressions.blocks[{index}]"
        stated = read_keys(entry, field, ("parameter", "factor"), ["parameter"])
        name = read_text(stated["parameter"], f"{field}.parameter")
        factor = real_number(read_number(stated.get("factor", 1), field), f"{field}.factor")
        if name not in parameters or name in sizes or index >= len(blocks):
            raise InputError(f"{field}: needs a parameter of its own, and a block in uncertainty")
        found = factor_on(parameters[name], blocks[index])
        if found != factor:
            raise InputError(
                f"uncertainty[{index}]: is not the set that parameters.{name} states; one of "
                "them was changed"
            )
        sizes[name] = blocks[index].shape[0]
    with located("plant.expressions."):
        own = _read_model(
            read_keys(given["plant"], "plant", [*PLANT_LAYOUT, "labels"]), parameters, None, None
        )
    return checked_against(plant, own, sizes)


def write_plant(plant: MatrixPlant, entries: Mapping[str, Entries]) -> dict[str, Any]:
    """A, the matrices that are not zero, and any zero one that alone gives a signal's size."""
    matrices = matrices_of(plant)
    kept = {name for name, matrix in matrices.items() if name == "A" or matrix.any()} | {*entries}
    for name, signals in PLANT_LAYOUT.items():
        sized = {signal for other in kept for signal in PLANT_LAYOUT[other]}
        if matrices[name].size and not sized.issuperset(signals):
            kept.add(name)
    table: dict[str, Any] = {name: m.tolist() for name, m in matrices.items() if name in kept}
    for name, texts in entries.items():
        for (i, j), text in texts.items():
            table[name][i][j] = text
    if plant.sample_time is not None:
        table["sample_time"] = plant.sample_time
    if plant.labels:
        table["labels"] = {signal: list(names) for signal, names in plant.labels.items()}
    return table


def write_expressions(
    written: Mapping[str, Any], named: Sequence[tuple[Quantity, float]]
) -> dict[str, Any]:
    """The plant as it was `written`, and the parameter of each block with a margin's factor."""
    blocks = [{"parameter": x.name} | ({} if f == 1 else {"factor": f}) for x, f in named]
    return {"blocks": blocks, "plant": {k: v for k, v in written.items() if k != "sample_time"}}
