"""Problem files, format 1, in TOML or JSON."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs

from iqcore._errors import InputError, located
from iqcore._files import limits
from iqcore._files.atomic import PathLike, as_path, write_atomically
from iqcore._files.blocks import read_block, write_block
from iqcore._files.controllers import read_controller, write_controller
from iqcore._files.keys import read_keys, read_list, read_text, require_format, respell, squash
from iqcore._files.models import read_plant, write_expressions, write_plant
from iqcore._files.numbers import read_array, read_number
from iqcore._files.parameters import (
    Parameters,
    read_known_arrays,
    read_parameters,
    write_parameters,
)
from iqcore._files.text import read_table
from iqcore._files.writing import json_text, toml_text
from iqcore._linear.arrays import require_dimensions
from iqcore._model.design import Design, without_flags
from iqcore._model.fields import require_type
from iqcore._model.measures import MEASURES
from iqcore._model.naming import declared
from iqcore._model.problem import Objective, Problem
from iqcore._model.saturation import Saturation
from iqcore._registry import Registry

FORMAT = 1
_SECTIONS = (
    "format",
    "name",
    "parameters",
    "plant",
    "saturation",
    "uncertainty",
    "controller",
    "objective",
    "design",
)


def load_problem(path: PathLike, *, registry: Registry | None = None) -> Problem:
    """Read a problem file, TOML or JSON.

    Parameters
    ----------
    path
        The file. Any file that it names is found relative to it.
    registry
        The plugins that supply the uncertainty kinds; by default, the installed ones.

    Raises
    ------
    InputError
        With the file, the field and the cause.
    """
    source = as_path(path)
    with located(f"{path}: "):
        table = read_table(source)
        if is_result(table):
            raise InputError("is a result, not a problem; use `iqcore verify` or load_result")
        return read_problem(table, source.parent, registry)


def save_problem(problem: Problem, path: PathLike) -> None:
    """Write a problem to one self-contained file, ``.toml`` or ``.json``. Numbers are exact."""
    require_type(problem, Problem, "problem")
    suffix = as_path(path).suffix.lower()
    if suffix not in (".toml", ".json"):
        raise InputError(f"{path}: the name of a problem file must end in .toml or .json")
    table = write_problem(problem, matrices=False)
    write_atomically(path, toml_text(table) if suffix == ".toml" else json_text(table) + "\n")


def is_result(table: Mapping[str, Any]) -> bool:
    return "status" in table and "problem" in table


def read_problem(table: Any, folder: Path | None, registry: Registry | None) -> Problem:
    """The problem that a table states. Without a `folder`, it may name no other file."""
    require_format(table, FORMAT)
    parts = read_keys(table, "", _SECTIONS, ["plant"])
    parameters = read_parameters(parts.get("parameters", {}))
    listed = parts.get("uncertainty", [])
    listed = [listed] if isinstance(listed, Mapping) else read_list(listed, "uncertainty")
    require_dimensions((len(listed),), "uncertainty")
    if listed and registry is None:
        registry = Registry.installed()
    blocks = [
        read_block(entry, f"uncertainty[{index}]", registry or Registry())
        for index, entry in enumerate(listed)
    ]
    plant, every = read_plant(parts["plant"], parameters, blocks, folder, registry)
    controller = parts.get("controller")
    return Problem(
        plant,
        every,
        _read_saturation(parts["saturation"], parameters) if "saturation" in parts else None,
        None if controller is None else read_controller(controller, plant, folder, parameters),
        _read_objective(parts.get("objective", {})),
        read_text(parts.get("name", ""), "name"),
        _read_design(parts.get("design", {})),
    )


def _read_saturation(table: Any, parameters: Parameters) -> Saturation:
    given = read_keys(table, "saturation", ("limit", "lower", "upper", "rate", "bandwidth"))
    return Saturation(**read_known_arrays(given, "saturation", given, parameters))


def _read_objective(table: Any) -> Objective:
    given = read_keys(table, "objective", attrs.fields_dict(Objective))
    measure = read_text(given.pop("measure", "l2"), "objective.measure")
    read: dict[str, Any] = {
        key: (read_array if key == "region_vertices" else read_number)(value, f"objective.{key}")
        for key, value in given.items()
    }
    return Objective(**read, measure=respell(measure, MEASURES))


def _read_design(table: Any) -> Design:
    given = read_keys(table, "design", attrs.fields_dict(Design))
    for key in given.keys() & {"measurement", "structure"}:
        given[key] = squash(read_text(given[key], f"design.{key}"))
    if "order" in given:
        given["order"] = read_number(given["order"], "design.order")
    if "pattern" in given:
        given["pattern"] = read_array(without_flags(given["pattern"]), "design.pattern")
    return Design(**given)


def write_problem(problem: Problem, *, matrices: bool = True) -> dict[str, Any]:
    """The table that `read_problem` turns into an equal problem.

    Without `matrices`, a plant that was made of expressions is written as those alone.
    """
    table: dict[str, Any] = {"format": FORMAT}
    if problem.name:
        table["name"] = problem.name
    model, brought = _write_model(problem, matrices=matrices)
    table |= model
    if problem.saturation is not None:
        lower, upper = problem.saturation.lower.tolist(), problem.saturation.upper.tolist()
        equal = lower == [-limit for limit in upper]
        table["saturation"] = {"limit": upper} if equal else {"lower": lower, "upper": upper}
        for key in ("rate", "bandwidth"):
            if (entries := getattr(problem.saturation, key)) is not None:
                table["saturation"][key] = entries.tolist()
    table["uncertainty"] = [
        write_block(block, f"uncertainty[{index}]")
        for index, block in enumerate(problem.uncertainty)
        if index >= brought
    ]
    if problem.controller is not None:
        table["controller"] = write_controller(problem.controller)
    table["objective"] = {
        key: value.tolist() if key == "region_vertices" else value
        for key, value in attrs.asdict(problem.objective, recurse=False).items()
        if value is not None and (key != "measure" or value != "l2")
    }
    if problem.design != Design():
        table["design"] = {
            key: value.astype(int).tolist() if key == "pattern" else value
            for key, value in attrs.asdict(problem.design, recurse=False).items()
            if value is not None
        }
    return table


def _write_model(problem: Problem, *, matrices: bool) -> tuple[dict[str, Any], int]:
    """The parameters and the plant, and the number of blocks that reading them brings."""
    source, named = problem.plant._source, list(declared(problem).values())
    plant = write_plant(problem.plant, {})
    texts = [x for found in source.entries.values() for x in found.values()] if source else []
    if source is None or len(named) < len(source.sizes) or not limits.are_few(texts):
        return {"plant": plant}, 0
    table = {"parameters": write_parameters(source.parameters)}
    written = write_plant(source.numbers, source.entries)
    if matrices or any(factor != 1 for _, factor in named):
        return table | {"plant": plant | {"expressions": write_expressions(written, named)}}, 0
    return table | {"plant": written}, len(named)
