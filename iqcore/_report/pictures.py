"""The pictures that suit a result, each as an image inside the page."""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from iqcore._errors import IqcoreError
from iqcore._extras import MissingExtra, import_extra
from iqcore._model.problem import is_sampled
from iqcore._model.result import Result
from iqcore._model.summary import block_title
from iqcore._plot import frequency, planes, runs, signals, spectra
from iqcore._plot.canvas import size_for
from iqcore._registry import Registry
from iqcore._report import markup
from iqcore._simulation.simulate import closed_loop, simulate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Picture = Callable[["Figure"], str]
"""It draws on an empty figure, and returns the caption."""

_MOST_BLOCKS = 8
_WITNESS_SECONDS = 10.0
_MISSING_GLYPH = "Glyph .* missing|Matplotlib currently does not support"


def pictures(result: Result, verified: bool, registry: Registry | None) -> list[str]:
    """HTML for each picture, or for why it is missing. Only a verified certificate is drawn."""
    try:
        style = import_extra("matplotlib.style", "plot", "Drawing the pictures")
    except MissingExtra as error:
        return [markup.note(str(error))]
    with style.context(["default", {"svg.fonttype": "none", "svg.hashsalt": "iqcore"}]):
        return [_embedded(*entry) for entry in _chosen(result, verified, registry)]


def _chosen(
    result: Result, verified: bool, registry: Registry | None
) -> Iterator[tuple[str, Picture]]:
    if result.witness is not None:
        yield "The worst case found", partial(_worst_case, result)
    plant, controller = result.problem.plant, closed_loop(result).controller
    if plant.size("x") or plant.size("d"):
        yield "Time response", partial(_response, result)
    if plant.size("x") or (controller is not None and controller.order):
        yield "Poles", partial(_poles, result)
    if not verified:
        return
    proof, *_ = proofs = spectra.proofs_of(result, registry)
    if any(cell.data.certificate.level for cell in proofs) and plant.size("x"):
        yield "Certified region", partial(_region, result, registry)
    if is_sampled(result.closed_loop):
        return
    if proof.system.shape[1]:
        yield "Margin over frequency", partial(_margin, result, registry)
    dynamic = [
        part.port.key
        for part in proof.inequality.iqcs
        if part.factorization.filter.order or part.factorization.reads_derivative
    ]
    for block in list(dict.fromkeys(dynamic))[:_MOST_BLOCKS]:
        title = f"Multiplier on {block_title(result.problem, block)}"
        yield title, partial(_multiplier, result, block, registry)


def _embedded(title: str, picture: Picture) -> str:
    from matplotlib.figure import Figure

    figure, svg = Figure(figsize=(8.0, size_for(1)[1]), layout="constrained"), io.BytesIO()
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", _MISSING_GLYPH)  # the browser draws the text
            caption = picture(figure)
            figure.savefig(svg, format="svg", metadata={"Date": None})
    except (IqcoreError, np.linalg.LinAlgError) as error:  # the rest of the page still stands
        return markup.note(f"{title}: this picture could not be drawn ({error}).")
    return markup.figure(svg.getvalue(), title, caption)


def _stacked(figure: Figure, rows: int) -> Any:
    figure.set_figheight(size_for(rows)[1])
    return figure.subplots(rows, sharex=True, squeeze=False)


def _draw_run(figure: Figure, run: signals.Simulation) -> str:
    names = signals.default_signals(run)
    signals.time_response(run, names, axes=_stacked(figure, len(names)))
    said = [] if run.completed else [f"The run {run.message}."]
    if run.gain is not None and run.completed:
        by_peak = run.problem._measure.disturbance == "peak"
        size = f"peak {run.disturbance_peak:.3g}" if by_peak else f"norm {run.disturbance_norm:.3g}"
        said.append(f"The gain is {run.gain:.4g}, for a d of {size}.")
    if run.time_saturated:
        said.append(f"An actuator is at its limit for {run.time_saturated:.3g} units of time.")
    return " ".join(said)


def _worst_case(result: Result, figure: Figure) -> str:
    run = simulate(result, tolerance=runs.TOLERANCE, time_limit=_WITNESS_SECONDS)
    return f"A replay of the experiment described under Bounds. {_draw_run(figure, run)}"


def _response(result: Result, figure: Figure) -> str:
    run = runs.typical_run(closed_loop(result), result.region_scale)
    cause = "a burst of disturbance" if run.d.any() else "a start away from rest"
    return (
        f"The nonlinear loop after {cause}, with any uncertainty at its nominal value. "
        f"{_draw_run(figure, run)}"
    )


def _poles(result: Result, figure: Figure) -> str:
    planes.poles(result, ax=figure.subplots())
    return "With any uncertainty at its nominal value, and nothing saturated."


def _region(result: Result, registry: Registry | None, figure: Figure) -> str:
    planes.region(result, ax=figure.subplots(), registry=registry)
    if result.problem.objective.region_vertices is None:
        return "No allowed disturbance drives the state from rest beyond the dashed line."
    return (
        "Every start in the filled set, with the other states at zero, returns to rest. "
        "Nothing is claimed for starts outside the certified ellipsoid."
    )


def _margin(result: Result, registry: Registry | None, figure: Figure) -> str:
    frequency.margin(result, ax=figure.subplots(), registry=registry)
    if result.problem._measure.name != "l2":
        return (
            "The proof needs this to be positive at every frequency, and binds where it is least."
        )
    caption = "The gain that the multipliers support at each frequency, over those attained."
    if result.certificate is not None and result.certificate.level is not None:
        return f"{caption} A regional proof must also bound the state, so room may remain."
    return f"{caption} The guarantee is set where this curve comes closest to it."


def _multiplier(result: Result, block: int | str, registry: Registry | None, figure: Figure) -> str:
    frequency.multiplier(result, block, axes=_stacked(figure, 2), registry=registry)
    return "The entries of Π(jω) on the block's first channel, with input q and output p."
