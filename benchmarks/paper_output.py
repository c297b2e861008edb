"""Tables and pictures for the paper's reproduction."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import attrs

import iqcore

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@attrs.frozen
class Output:
    """Tables go to standard output as Markdown, and pictures to `images` if it is given."""

    images: Path | None

    def table(self, head: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
        print(_row(head), _row(["---"] * len(head)), sep="\n")
        for row in rows:
            print(_row(row), flush=True)
        print()

    def picture(self, name: str, height: float, draw: Callable[[Figure], object]) -> None:
        if self.images is not None:
            from matplotlib.figure import Figure

            figure = Figure(figsize=(7.5, height), layout="constrained")
            draw(figure)
            figure.savefig(self.images / f"paper_{name}.png", dpi=96)


def _row(cells: Sequence[object]) -> str:
    return "| " + " | ".join(f"{x:.4g}" if isinstance(x, float) else str(x) for x in cells) + " |"


def guarantee(result: iqcore.Result, digits: int = 5) -> str:
    """The verified gain, rounded up; or the status, if there is none."""
    if result.gamma is None:
        return result.status.replace("_", " ")
    places = digits - 1 - math.floor(math.log10(result.gamma))
    return f"{math.ceil(result.gamma * 10**places) / 10**places:.{max(places, 0)}f}"


def certified(result: iqcore.Result) -> iqcore.Result:
    """The result, for a study that cannot go on without its controller."""
    if result.status != "certified":
        raise SystemExit(f"a design that the study needs has failed:\n{result}")
    return result


def completed(run: iqcore.Simulation) -> iqcore.Simulation:
    """The run, for a figure that means nothing if it was cut short."""
    if not run.completed:
        raise SystemExit(f"a simulation that the study needs {run.message}")
    return run
