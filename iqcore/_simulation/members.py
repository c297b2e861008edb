"""Read the members that a user gives for the blocks of a loop."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from iqcore._errors import InputError
from iqcore._linear.arrays import real_number
from iqcore._linear.convert import as_statespace
from iqcore._model.naming import block_names, declared, delta_of
from iqcore._model.operators import Nonlinearity, Operator, PureDelay, VaryingDelay, VaryingGain
from iqcore._model.problem import Problem
from iqcore._model.uncertainty import Uncertainty, nominal_member
from iqcore._simulation.witness import Drawn


def as_members(given: Any, problem: Problem) -> tuple[Operator, ...]:
    """Read one member for each block. None stands for the nominal value."""
    blocks, step = problem.uncertainty, problem.plant.sample_time
    if given is None:
        given = [None] * len(blocks)
    elif isinstance(given, Mapping):
        return as_members(_by_name(given, problem), problem)
    if not isinstance(given, list | tuple) or len(given) != len(blocks):
        names = ", ".join(block_names(problem).values())
        raise InputError(
            f"members: needs a list with one entry for each of {len(blocks)} blocks"
            + f", or a dict of values for {names}" * bool(names)
        )
    members = []
    for index, (value, block) in enumerate(zip(given, blocks, strict=True)):
        field = f"members[{index}]"
        members.append(_as_member(value, block, field, step))
        _question_number(value, block, field)
        _require_whole_steps(members[-1], step, field)
    return tuple(members)


def _by_name(values: Mapping[str, Any], problem: Problem) -> list[Any]:
    """The members at these values of parameters and delays, in the user's units."""
    places, parameters = {name: k for k, name in block_names(problem).items()}, declared(problem)
    members: list[Any] = [None] * len(problem.uncertainty)
    for name, value in values.items():
        if (index := places.get(name)) is None:
            known = ", ".join(places) or "none; give a list"
            raise InputError(f"members: has {name!r:.60}, and the problem's names are {known}")
        field = f"members[{name!r}]"
        if index in parameters:
            delta = delta_of(problem, index, real_number(value, field))
            members[index] = delta * np.eye(*problem.uncertainty[index].shape)
        else:
            members[index] = PureDelay(real_number(value, field, at_least=0))
    return members


def _question_number(value: Any, block: Uncertainty, field: str) -> None:
    """A physical value or a time, taken for a gain, would simulate another loop unnoticed."""
    if not isinstance(value, Real):
        return
    known, gain = block.properties, float(value)
    if known.max_delay is not None and gain != 1:
        raise InputError(
            f"{field}: a number is a gain, and this block is a delay; give "
            f"PureDelay({gain:g}) from iqcore.authoring"
        )
    if known.norm_bound is not None and abs(gain) > known.norm_bound:
        warnings.warn(
            f"{field}: the gain {gain:g} is beyond the block's bound of "
            f"{known.norm_bound:g}. For a Parameter, -1 and 1 are the ends of its range; a "
            "dict of names takes values in your own units.",
            stacklevel=5,
        )


def _require_whole_steps(member: Operator, step: float | None, field: str) -> None:
    if step is None or not isinstance(member, PureDelay | VaryingDelay):
        return
    steps = np.array(member.delay if isinstance(member, PureDelay) else member.delays) / step
    ramps = isinstance(member, VaryingDelay) and not member.hold
    if not ramps and np.abs(steps - np.round(steps)).max() > 1e-6:
        raise InputError(f"{field}: a delay must be a multiple of the sample time {step:g}")


def _as_member(value: Any, block: Uncertainty, field: str, step: float | None) -> Operator:
    rows, columns = block.shape
    if value is None:
        value = nominal_member(block)
    elif isinstance(value, Drawn):
        value = value.member_of(block)
    elif isinstance(value, Real) and rows == columns:
        value = real_number(value, field) * np.eye(rows)
    if isinstance(value, VaryingGain):
        shape = value.values.shape[1:]
    elif isinstance(value, PureDelay | VaryingDelay):
        shape = (columns, columns)
    elif isinstance(value, Nonlinearity):
        shape = (_width_of(value, columns, field), columns)
    elif callable(value) and type(value).__name__ in ("function", "ufunc", "partial"):
        raise InputError(
            f"{field}: a bare function could be of q or of t; give a Nonlinearity or a "
            "VaryingGain from iqcore.authoring"
        )
    else:
        value = as_statespace(value, field, step)
        shape = value.shape
    if shape != block.shape:
        raise InputError(f"{field}: has shape {shape}, and its block has {block.shape}")
    return value


def _width_of(member: Nonlinearity, columns: int, field: str) -> int:
    knots = getattr(member.function, "knots", None)
    if knots is not None and len(knots) != columns:
        raise InputError(f"{field}: has {len(knots)} channels, and its block has {columns}")
    return np.size(member.function(np.zeros(columns)))
