"""The worst member in the user's own parameters, and what each block adds to the worst case."""

from __future__ import annotations

import attrs
import numpy as np

from iqcore._analysis.lower_bounds.frozen import Frozen, highest_attained, worst_gain
from iqcore._errors import InputError
from iqcore._iqc.balancing import conditioned_response
from iqcore._iqc.frequency_response import FrequencyResponse
from iqcore._linear.statespace import StateSpace
from iqcore._model import naming
from iqcore._model.linear_witness import Choices, LinearWitness, members_of
from iqcore._model.measures import STABILITY
from iqcore._model.operators import Operator, PureDelay
from iqcore._model.problem import Problem
from iqcore._model.result import Result
from iqcore._model.scalar import is_real_gain
from iqcore._model.summary import block_title
from iqcore._model.uncertainty import Properties, Uncertainty, centre_of
from iqcore._report import markup
from iqcore._verifier.cover import extent

_EFFORT = 60
_MOST_BLOCKS = 24


@attrs.frozen
class _Held(Uncertainty):
    """A block that stays at its centre."""

    kind = "held"
    block: Uncertainty

    @property
    def shape(self) -> tuple[int, int]:
        return self.block.shape

    @property
    def properties(self) -> Properties:
        return self.block.properties

    def draw(self, rng: np.random.Generator, time_scale: float) -> Operator:
        return StateSpace.static(centre_of(self.block))


def worst_without(response: FrequencyResponse, index: int, start: Choices) -> float | None:
    """An estimate of the worst value of the measure, with this block at its nominal value."""
    loop = response.loop
    ports = [attrs.evolve(x, block=_Held(x.block)) if x.key == index else x for x in loop.ports]
    held = attrs.evolve(response, loop=attrs.evolve(loop, ports=tuple(ports)))
    rest = tuple(np.zeros(0) if k == index else choice for k, choice in enumerate(start))
    found = worst_gain(held, effort=_EFFORT, start=rest)
    return found.value if found else None


def culprits(result: Result) -> list[str]:
    """A table of the blocks, the most costly first; nothing where no worst member is known."""
    problem = result.closed_loop
    worst: LinearWitness | Frozen | None = result.lower_bound_witness
    measure, count = problem._measure, len(problem.uncertainty)
    if result.status == "impossible" or measure is STABILITY or not 0 < count <= _MOST_BLOCKS:
        return []
    if not measure.has_gain:  # a decay rate keeps no witness of its slowest member
        worst = highest_attained(problem, conditioned_response(problem), effort=_EFFORT)
    if worst is None:
        return []
    try:
        members = members_of(problem.uncertainty, worst.choices) or (None,) * count
    except InputError:  # a loaded witness is only as good as its file
        return []
    alone = attrs.evolve(problem, controller=None)
    response = conditioned_response(alone if worst.open_loop else problem)
    whole = worst_gain(response, effort=_EFFORT, start=worst.choices)
    values = {k: worst_without(response, k, worst.choices) for k in range(count)}
    known = sorted((value, k) for k, value in values.items() if value is not None)
    if whole is None or not known or not 0 < (top := max(whole.value, known[-1][0])) < np.inf:
        return []
    rows = [
        (
            block_title(problem, k),
            _member(problem, k, members[k]),
            f"{value if measure.has_gain else 1 / value:.4g}",
            f"{100 * (1 - value / top):.1f}%",
        )
        for value, k in known
    ]
    head = ("block", "in the worst case", f"worst {measure.title} without it", "costs")
    return [
        markup.table(rows, head),
        markup.note(
            f"{rows[0][0]} costs most. "
            * (count > 1)
            + "Each row holds one block at its nominal value and searches the others again. These "
            "are estimates, from members that do not vary in time, with the actuators "
            f"{'swamped' if worst.open_loop else 'unsaturated'}."
        ),
    ]


def _in_units(problem: Problem, index: int, value: float) -> str:
    named = index in naming.parameters_of(problem)
    return f"{naming.value_of(problem, index, value) if named else value:.6g}"


def _member(problem: Problem, index: int, member: StateSpace | PureDelay | None) -> str:
    if isinstance(member, PureDelay):
        return f"a delay of {member.delay:.6g}"
    if member is None:
        return ""
    if is_real_gain(problem.uncertainty[index]):
        return _in_units(problem, index, member.D[0, 0])
    kind = f"a system of order {member.order}" if member.order else "a constant gain"
    return f"{member.D.item():.6g}" if member.D.size == 1 and not member.order else kind


def range_of(problem: Problem, index: int, part: Uncertainty) -> str:
    """What a cell holds of one of the problem's blocks."""
    if part is problem.uncertainty[index]:
        return "all"
    ends = extent(part)
    return " to ".join(_in_units(problem, index, end) for end in ends) if ends else "a part"
