"""Speak of blocks and their members by the user's names, and in the user's units."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from iqcore._errors import InputError
from iqcore._linear.statespace import StateSpace
from iqcore._model.channels import stem
from iqcore._model.linear_witness import members_of
from iqcore._model.operators import PureDelay, VaryingGain
from iqcore._model.parameters import Quantity, factor_on, range_in_words, value_at
from iqcore._model.problem import Problem

if TYPE_CHECKING:
    from iqcore._model.result import Result

Values = dict[str, float | tuple[float, float]]
"""A constant's value; the lowest and highest values of a parameter that moves."""


def declared(problem: Problem) -> dict[int, tuple[Quantity, float]]:
    """Each block's parameter, and the factor on its range. Empty if any block was replaced."""
    source, found = problem.plant._source, {}
    for index, (name, size) in enumerate(source.sizes.items() if source else ()):
        block, parameter = problem.uncertainty[index], source.parameters[name]  # type: ignore[union-attr]
        if block.shape != (size, size) or (factor := factor_on(parameter, block)) is None:
            return {}
        found[index] = parameter, factor
    return found


def parameters_of(problem: Problem) -> dict[int, Quantity]:
    """The named parameters by the index of their block, over the ranges that the blocks cover."""
    return {index: _widened(*found) for index, found in declared(problem).items()}


def _widened(parameter: Quantity, factor: float) -> Quantity:
    if factor == 1:
        return parameter
    low, high = sorted(value_at(parameter, end) for end in (-factor, factor))
    middle = value_at(parameter, 0)
    nominal = min(max(middle + factor * (parameter.nominal - middle), low), high)
    return Quantity(parameter.name, nominal, (low, high), factor * parameter.rate)


def value_of(problem: Problem, index: int, delta: float) -> float:
    """The value of a block's parameter, where the block's gain is δ."""
    return value_at(declared(problem)[index][0], delta)


def delta_of(problem: Problem, index: int, value: float) -> float:
    """The block's gain δ for a value of its parameter."""
    low, high = declared(problem)[index][0].range
    return ((value - low) - (high - value)) / (high - low) if low < high else 0.0


def block_names(problem: Problem) -> dict[int, str]:
    """What each parameter's block and each delay is called, by its index."""
    names, channel = {k: found[0].name for k, found in declared(problem).items()}, 0
    for index, block in enumerate(problem.uncertainty):
        if block.properties.max_delay is not None:
            label = stem(problem.plant.names("p")[channel])
            names[index] = f"delay[{index}]" if label in ("p", *names.values()) else label
        channel += block.shape[0]
    return names


def values_of(problem: Problem, members: Sequence[Any]) -> Values:
    """The named parameters at one member of each block, and any delays beside them."""
    named, names, values = declared(problem), block_names(problem), Values()
    for index, (block, given) in enumerate(zip(problem.uncertainty, members, strict=False)):
        member = given.member_of(block) if hasattr(given, "member_of") else given
        if index in named and isinstance(member, StateSpace | VaryingGain):
            deltas = (member.D if isinstance(member, StateSpace) else member.values)[..., 0, 0]
            low, high = (value_at(named[index][0], x) for x in (deltas.min(), deltas.max()))
            values[names[index]] = low if low == high else (low, high)
        elif named and isinstance(member, PureDelay):
            values[names.get(index, f"delay[{index}]")] = member.delay
    return values


def in_words(problem: Problem, members: Sequence[Any]) -> str:
    """As in "k = 2.6, m = 1.8"; empty for a problem without named parameters."""
    return values_in_words(values_of(problem, members))


def values_in_words(values: Mapping[str, Any]) -> str:
    return ", ".join(
        f"{name} moving between {x[0]:.6g} and {x[1]:.6g}"
        if isinstance(x, tuple)
        else f"{name} = {x:.6g}"
        for name, x in values.items()
    )


def worst_case(result: Result) -> Values:
    """The values in the witness of the result's lower bound, or of its instability."""
    problem, linear, found = result.problem, result.lower_bound_witness, result.witness
    if not declared(problem):
        return {}
    if found is not None and (linear is None or found.gain is None):
        return values_of(problem, found.members)
    try:
        members = members_of(problem.uncertainty, linear.choices) if linear else None
    except InputError:  # a loaded witness is only as good as its file
        return {}
    return values_of(problem, members or ())


def set_in_words(parameter: Quantity) -> str:
    """As in "m in [1.8, 4.2], constant"."""
    moves = f"changing by at most {parameter.rate:.12g} in a unit of time"
    how = {0.0: "constant", math.inf: "varying at any rate"}.get(parameter.rate, moves)
    return f"{range_in_words(parameter)}, {how}"
