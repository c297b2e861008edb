"""Decide a claim that was proved cell by cell.

A member that does not vary in time stays in one part of its set. So a claim holds if it holds on
each of some cells that cover the uncertainty. A certificate only names its cells. They are made
here, from the problem's own blocks, and each is checked against the figures of the whole claim.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from iqcore._errors import InputError
from iqcore._iqc.inequality import claimed_loop, compose
from iqcore._linear.rational import Rational
from iqcore._model.linear_witness import _WHOLE
from iqcore._model.multiplier import Multipliers
from iqcore._model.operators import PureDelay
from iqcore._model.problem import Problem, without_pole_region
from iqcore._model.result import Cell, Certificate, Result, Verdict, cells_of
from iqcore._model.scalar import is_real_gain
from iqcore._model.uncertainty import Uncertainty
from iqcore._registry import Registry
from iqcore._verifier import check
from iqcore._verifier.memo import Memo
from iqcore._verifier.stability import has_pole_region, nominal_dynamics, pole_fault, region_margins


def extent(block: Uncertainty) -> tuple[float, float] | None:
    """The ends of the range of a real gain or a delay, as the block states them."""
    known = block.properties
    if known.max_delay is not None:
        shortest = block.frozen(np.zeros(block.freedom))
        return shortest.delay if isinstance(shortest, PureDelay) else 0.0, known.max_delay
    if not is_real_gain(block):
        return None
    ranges = [] if known.sector is None else [known.sector]
    if known.norm_bound is not None:
        ranges.append((-known.norm_bound, known.norm_bound))
    if known.vertices is not None:
        ranges.append((np.min(known.vertices[:, 0, 0]), np.max(known.vertices[:, 0, 0])))
    return (max(low for low, _ in ranges), min(high for _, high in ranges)) if ranges else None


def split_fault(block: Uncertainty, parts: Sequence[Uncertainty], step: float | None) -> str | None:
    """Why claims about these parts say nothing of the block. `step` is the sample time.

    The ends of ranges are only compared, so no rounding can leave a gap between them. A set that is
    no range of one number is covered on its plugin's word.
    """
    if not parts:
        return "it has no parts"
    if not block.properties.time_invariant:
        return "it may vary in time, so a member can move from one part to another"
    if not all(isinstance(part, Uncertainty) and part.shape == block.shape for part in parts):
        return "a part is not a set of the same shape"
    is_delay = block.properties.max_delay is not None
    stride = step if is_delay else None
    if (whole := _ends(block, stride)) is None:
        return None
    alike = (part for part in parts if (part.properties.max_delay is not None) == is_delay)
    first, last = whole
    for low, high in sorted(filter(None, (_ends(part, stride) for part in alike))):
        if low <= first <= high:
            if high >= last:
                return None
            first = high + bool(stride)
    return f"its parts leave out the values next to {float(first * (stride or 1))!r}"


def _ends(block: Uncertainty, step: float | None) -> tuple[float, float] | None:
    """The `extent`; with a step, as the whole numbers of steps that a delay may last."""
    if (ends := extent(block)) is None or step is None:
        return ends
    return math.ceil(ends[0] / step - _WHOLE), math.floor(ends[1] / step + _WHOLE)


def with_part(problem: Problem, index: int, part: Uncertainty) -> Problem:
    """A pole region is about the nominal loop of the whole, so a cell has none."""
    blocks = [part if k == index else block for k, block in enumerate(problem.uncertainty)]
    return attrs.evolve(without_pole_region(problem), uncertainty=blocks)


def cell_claims(result: Result) -> list[Result]:
    """The result's claim about each of its cells, in their order. Raises unless they cover."""
    if (certificate := result.certificate) is None or not _is_split(certificate):
        return [result]
    cells = cells_of(certificate)
    if any(cell.others for cell in cells) or len({cell.cell for cell in cells}) < len(cells):
        raise InputError("a cell has more than one certificate")
    problems = dict(_cover(result.problem, [cell.cell for cell in cells]))
    return [
        attrs.evolve(result, problem=problems[cell.cell], certificate=attrs.evolve(cell, cell=()))
        for cell in cells
    ]


def _is_split(certificate: Certificate) -> bool:
    return bool(certificate.cell or certificate.others)


def _cover(whole: Problem, cells: list[Cell]) -> Iterator[tuple[Cell, Problem]]:
    """Follow the steps from the whole. Wherever a block is split, all its parts must be there."""
    waiting: list[tuple[Cell, Problem, list[Cell]]] = [((), whole, cells)]
    while waiting:
        path, problem, inside = waiting.pop()
        if inside == [path]:
            yield path, problem
            continue
        by_step = defaultdict(list)
        for cell in inside:
            by_step[cell[len(path) : len(path) + 1]].append(cell)
        index, _ = max(by_step)[0]
        if index not in range(len(problem.uncertainty)):
            raise InputError(f"a cell splits uncertainty[{index}], which the problem lacks")
        parts = tuple(problem.uncertainty[index].split())
        if fault := split_fault(problem.uncertainty[index], parts, problem._time.step):
            raise InputError(f"uncertainty[{index}] cannot be split: {fault}")
        for k, part in enumerate(parts):
            step = ((index, k),)
            if step not in by_step:
                raise InputError(f"the cells do not cover: {_title(path + step)} is missing")
            waiting.append((path + step, with_part(problem, index, part), by_step.pop(step)))
        for strays in by_step.values():
            raise InputError(f"{_title(strays[0])} does not fit the other cells")


def _title(cell: Cell) -> str:
    return f"the cell {[list(step) for step in cell]}"


def check_result(
    result: Result,
    multipliers: Multipliers = None,
    registry: Registry | None = None,
    *,
    exact: bool = False,
    memo: Memo | None = None,
) -> Verdict:
    """Check the claim on each cell. The margins are the least among them."""
    certificate = result.certificate
    if result.status != "certified" or certificate is None or not _is_split(certificate):
        return check.check_result(result, multipliers, registry, exact=exact, memo=memo)
    margins: dict[str, float] = {}
    try:
        for cell, claim in zip(cells_of(certificate), cell_claims(result), strict=True):
            verdict = check.check_result(claim, multipliers, registry, exact=exact)
            margins |= {k: min(x, margins.get(k, x)) for k, x in verdict.margins.items()}
            if not verdict:
                return Verdict(False, f"in {_title(cell.cell)}, {verdict.reason}", margins)
        if fault := _pole_region_fault(result.closed_loop, exact):
            return Verdict(False, fault, margins)
    except (InputError, np.linalg.LinAlgError) as reason:
        return Verdict(False, str(reason), margins)
    count = len(certificate.others) + 1
    return Verdict(True, f"{verdict.reason}, on {count} cells that cover the uncertainty", margins)


def _pole_region_fault(problem: Problem, exact: bool) -> str | None:
    if exact and has_pole_region(problem.objective):
        signals = compose(claimed_loop(problem, Rational), (), Rational.computed)
        dynamics = nominal_dynamics(signals, Rational)
        for name, found in region_margins(*dynamics, problem.objective, problem._time):
            if not found > 0:
                return f"the nominal poles are not shown to keep to {name}"
    return pole_fault(problem)
