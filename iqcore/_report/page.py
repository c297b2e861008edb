"""The sections of the report, in the order in which a reviewer asks for them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from importlib import metadata
from typing import Any

import attrs
import numpy as np

from iqcore._errors import InputError
from iqcore._files.atomic import PathLike, require_page_name, require_writable, write_atomically
from iqcore._model import naming, summary
from iqcore._model.controller import controller_matrices
from iqcore._model.fields import require_type
from iqcore._model.problem import Problem
from iqcore._model.result import Result, Term, Verdict
from iqcore._model.uncertainty import fields_of
from iqcore._plot.canvas import BLUE, GREY, ORANGE
from iqcore._plot.runs import nominal_loop
from iqcore._registry import Registry
from iqcore._report import markup
from iqcore._report.culprits import culprits, range_of
from iqcore._report.pictures import pictures
from iqcore._simulation.simulate import closed_loop
from iqcore._verifier import check_result
from iqcore._verifier.cover import cell_claims

_MEANING = {
    "certified": "The verifier checked the certificate again when this page was written.",
    "not_certified": "No proof was found. That alone says nothing about the system.",
    "impossible": "The claim is disproved; no choice of multipliers can certify it.",
}
_SIGNALS = {
    "x": "states", "u": "actuators", "d": "disturbances", "e": "errors", "y": "measurements",
    "p": "uncertain channels",
}  # fmt: skip
_SHORT_LIST = 12
_LONGEST_VALUE = 200
_MOST_ENTRIES_SHOWN = 200
_MOST_ENTRIES = 20_000


def write_report(result: Result, path: PathLike, *, registry: Registry | None = None) -> None:
    """Write one self-contained HTML page about a result, for a design review.

    The page gives the verdict, the bounds and their gap, the assumptions, the problem, the
    multipliers and the controller; with matplotlib (the extra ``plot``), pictures too. A
    certificate is checked again first, and the page says so if it fails.

    Parameters
    ----------
    result
        A result of any status.
    path
        The file to write. It is replaced whole, or not at all.
    registry
        Where to find the multipliers of a result that was loaded from a file.
    """
    require_type(result, Result, "result")
    require_page_name(path)
    require_writable(path)
    check = check_result(result, registry=registry) if result.status == "certified" else None
    title = result.problem.name.strip() or "Design review"
    sections = (
        _verdict(result, title, check),
        markup.section(
            "Bounds" if check or check is None else "Unconfirmed claim", *_bounds(result)
        ),
        markup.section("What each block costs", *culprits(result)),
        markup.section("Assumptions", markup.bullets(result.assumptions)),
        markup.section("Problem", markup.table(_problem_rows(result.problem))),
        markup.section("Multipliers", *_multipliers(result, check)),
        markup.section("Controller", *_controller(closed_loop(result))),
        markup.section("Pictures", *pictures(result, bool(check), registry)),
        markup.footer(f"Written by iqcore {metadata.version('iqcore')}."),
    )
    write_atomically(path, markup.document(title, "".join(sections)))


def _verdict(result: Result, title: str, check: Verdict | None) -> str:
    if check is not None and not check:
        lines = ["The result calls itself certified, and the verifier does not accept it:"]
        lines += [check.reason, "Do not rely on the figures below."]
        return markup.banner(title, "Certificate rejected", summary.COLOURS["impossible"], lines)
    lines = [result.message, _MEANING[result.status]]
    colour = summary.COLOURS[result.status]
    return markup.banner(title, summary.verdict(result).capitalize(), colour, lines)


def _bounds(result: Result) -> list[str]:
    noun = "norm" if result.problem._measure.impulsive else "gain"
    gains = {
        f"guaranteed {noun}": (result.gamma, BLUE),
        "lower bound": (result.lower_bound, ORANGE),
        f"small-signal {noun}": (result.small_signal_gain, GREY),
    }
    known = {k: (x, colour) for k, (x, colour) in gains.items() if x and math.isfinite(x)}
    rows = dict(summary.facts(result))
    rows.pop("controller", None)
    widest = max((x for x, _ in known.values()), default=1.0)
    bars = [(k, rows.pop(k), x / widest, colour) for k, (x, colour) in known.items()]
    if result.witness is not None:
        rows["worst case found"] = result.witness.description
    question, *others = rows.items()
    pieces = [markup.table([question]), markup.bars(bars), markup.table(others)]
    if "gap" in rows:
        pieces.append(
            markup.note(
                "The true worst gain lies between the lower bound and the guarantee. With a small "
                "gap, only another design can do better; with a wide one, the proof or the search "
                "for a worst case may be the weak part. The small-signal gain is that of the "
                "nominal loop while nothing saturates."
            )
        )
    return pieces


def _value(value: Any) -> str:
    if isinstance(value, float | complex):
        return f"{value.real if value.imag == 0 else value:.6g}"
    if isinstance(value, np.ndarray):
        return _value(value.tolist()) if value.size <= 4 * _SHORT_LIST else f"array {value.shape}"
    if isinstance(value, list | tuple):
        more = ", …" * (len(value) > _SHORT_LIST)
        return f"[{', '.join(map(_value, value[:_SHORT_LIST]))}{more}]"
    text = str(value)
    return text if len(text) <= _LONGEST_VALUE else text[:_LONGEST_VALUE] + "…"


def _settings(fields: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {_value(x)}" for name, x in fields.items() if x is not None)


def _entries(names: tuple[str, ...], signal: str) -> str:
    """How many entries a signal has, and their names unless they are mere numbers."""
    numbered = all(name == f"{signal}[{index}]" for index, name in enumerate(names))
    return str(len(names)) if numbered else f"{len(names)}: {_value(names)[1:-1]}"


def _problem_rows(problem: Problem) -> list[tuple[str, str]]:
    plant, limits = problem.plant, problem.saturation
    rows = [(title, _entries(plant.names(s), s)) for s, title in _SIGNALS.items() if plant.size(s)]
    if limits is not None:
        rows.append(("limits", f"from {_value(limits.lower)} to {_value(limits.upper)}"))
        if limits.rate is not None:
            rows.append(
                ("rate limits", f"{_value(limits.rate)}, bandwidth {_value(limits.bandwidth)}")
            )
    if plant.sample_time is not None:
        rows.append(("sample time", _value(plant.sample_time)))
    named = naming.parameters_of(problem)
    for index, block in enumerate(problem.uncertainty):
        text = naming.set_in_words(named[index]) if index in named else _settings(fields_of(block))
        rows.append((summary.block_title(problem, index), text))
    goal = problem.objective
    asked = attrs.asdict(goal, filter=lambda f, x: x is not None and not np.all(x == f.default))
    return rows + [("objective", _settings(asked))] * bool(asked)


def _term_row(problem: Problem, term: Term) -> tuple[str, ...]:
    details = _settings({**term.options, "basis poles": term.poles or None})
    block = summary.block_title(problem, term.block)
    return block, term.name, f"{term.weight:.3g}", details, term.version


def _multipliers(result: Result, check: Verdict | None) -> list[str]:
    problem = result.problem
    used = [_term_row(problem, term) for term in result.multipliers]
    skipped = [(summary.block_title(problem, s.block), s.name, s.reason) for s in result.skipped]
    margins = [(name, f"{x:.3g}") for name, x in (check.margins if check else {}).items()]
    return [
        markup.table(used, ("block", "multiplier", "weight", "options", "from")),
        *(_cells(result) if check else ()),
        markup.folded(
            f"Left out: {len(skipped)}", markup.table(skipped, ("block", "multiplier", "reason"))
        ),
        markup.folded(
            "The verifier's margins, after rounding error; each must be positive",
            markup.table(margins),
        ),
    ]


def _cells(result: Result) -> list[str]:
    if len(claims := cell_claims(result)) < 2:
        return []
    problem = result.problem
    head = [summary.block_title(problem, index) for index in range(len(problem.uncertainty))]
    rows = [
        [str(count), *(range_of(problem, *x) for x in enumerate(claim.problem.uncertainty))]
        for count, claim in enumerate(claims, 1)
    ]
    title = f"These are for the first of {len(claims)} cells, which cover the uncertainty"
    return [markup.folded(title, markup.table(rows, ("cell", *head)))]


def _controller(problem: Problem) -> list[str]:
    if (controller := problem.controller) is None:
        return []
    matrices = {name: M for name, M in controller_matrices(controller).items() if M.any()}
    change = "dxc/dt" if controller.sample_time is None else "next xc"
    law = f"{change} = A xc + B y + Bw w and u = C xc + D y + Dw w"
    rows = [
        ("structure", summary.controller_size(controller)),
        ("law", f"{law if controller.order else 'u = D y + Dw w'}, where w = u - sat(u)"),
        *_pole_rows(problem),
    ]
    entries = sum(matrix.size for matrix in matrices.values())
    if entries > _MOST_ENTRIES:
        return [markup.table(rows), markup.note("The matrices are too large to list here.")]
    lines = [line for name, matrix in matrices.items() for line in _matrix_lines(name, matrix)]
    listing = markup.listing(lines or ["Every matrix is zero."])
    title = "Matrices in full precision, since rounded ones are not certified; absent ones are zero"
    return [
        markup.table(rows),
        markup.folded(title, listing, opened=entries <= _MOST_ENTRIES_SHOWN),
    ]


def _matrix_lines(name: str, matrix: np.ndarray) -> list[str]:
    if len(matrix) == 1:
        return [f"{name} = {matrix.tolist()}"]
    return [f"{name} = [", *(f"{row}," for row in matrix.tolist()), "]"]


def _pole_rows(problem: Problem) -> list[tuple[str, str]]:
    try:
        nominal, time = nominal_loop(problem)
    except InputError as error:
        return [("nominal loop", str(error))]
    if not nominal.order:
        return []
    poles = time.exponents(nominal.poles())
    sizes = np.abs(poles)
    damping = -poles.real / np.where(sizes > 0, sizes, 1)
    text = (
        f"slowest decay {-poles.real.max() + 0:.4g}, least damping {damping.min() + 0:.3g}, "
        f"highest frequency {sizes.max():.4g}"
    )
    return [("nominal poles", text)]
