"""The paper's first study: a second-order plant with a time-varying parameter."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import attrs
import numpy as np
from paper_output import Output, certified, completed, guarantee

import iqcore
from iqcore import plot
from iqcore.authoring import VaryingGain
from iqcore_plugins.popov import Popov
from iqcore_plugins.sector import Sector
from iqcore_plugins.zames_falb import ZamesFalb

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The paper does not state its H. This is H = 1/(s + 1).
ZAMES_FALB = ZamesFalb(poles=(1.0,))
MIX = [Popov(), ZAMES_FALB, Sector()]
COLUMNS = {
    "Popov": 1 * Popov() + 0.01 * Sector(),
    "Zames–Falb": ZAMES_FALB,
    "sector": Sector(),
    "mix": MIX,
}
PRINTED = {  # by α, in the order of the columns
    2: (3.041, 1.520, 8.155, 1.508),
    5: (3.041, 1.520, 8.153, 1.508),
    7: (3.041, 1.520, 8.154, 1.508),
    10: (3.040, 1.520, 8.155, 1.508),
    15: (3.041, 1.520, 8.154, 1.508),
    20: (3.040, 1.520, 8.156, 1.508),
    30: (3.040, 1.524, 8.155, 1.508),
    40: (3.041, 1.528, 8.155, 1.508),
    50: (3.041, 1.530, 8.155, 1.508),
    60: (3.040, 1.531, 8.154, 1.508),
    70: (3.041, 1.531, 8.155, 1.508),
    100: (3.040, 1.532, 8.155, 1.508),
}


def theorem1(multipliers: object, alpha: float, **objective: float) -> iqcore.Result:
    """The paper's one-shot design, with no slack spent on anything else."""
    goal = iqcore.Objective(slack=0, **objective)
    problem = attrs.evolve(iqcore.load_example("second_order"), objective=goal)
    return iqcore.synthesize(problem, {"saturation": multipliers}, "theorem1", alpha=alpha)


def table_one(output: Output) -> None:
    """Table I"""

    def row(alpha: int) -> list[object]:
        cells: list[object] = [alpha]
        for printed, multipliers in zip(PRINTED[alpha], COLUMNS.values(), strict=True):
            cells += [f"{printed:.3f}", guarantee(theorem1(multipliers, alpha))]
        return cells

    head = [text for name in COLUMNS for text in (f"{name}, printed", "computed")]
    output.table(["α", *head], map(row, PRINTED))
    idle = iqcore.analyze(iqcore.load_example("second_order"))
    output.table(
        ["for comparison", "γ"],
        [
            ("Popov with no sector term, α = 2", guarantee(theorem1(Popov(), 2))),
            ("no control, u = 0", guarantee(idle)),
            ("the floor", idle.lower_bound),
        ],
    )


def sinusoid(t: float) -> float:
    return 0.5 * np.sin(0.5 * t + np.pi / 3) * (10 <= t <= 20)


def pole_region(output: Output) -> None:
    """The pole-region design"""
    result = certified(theorem1(MIX, 2, min_decay=1.0, min_damping=0.5))
    times = np.linspace(0, 30, 3001)
    varying = VaryingGain(times[::10], np.sin(times[::10]).reshape(-1, 1, 1))
    run = partial(iqcore.simulate, result, times=times, disturbance=sinusoid, members=[varying])
    released, from_rest = completed(run(initial_state=[0.1, 0])), completed(run())
    size = np.linalg.norm(released.x, axis=1)
    plant, K = result.problem.plant, result.controller
    poles = np.linalg.eigvals(np.block([[plant.A + plant.Bu @ K.D, plant.Bu @ K.C], [K.B, K.A]]))
    upper = sorted(poles[poles.imag >= 0], key=abs)
    output.table(
        ["", "printed", "computed"],
        [
            ("guaranteed gain", "not given", guarantee(result)),
            ("controller states", 6, K.order),
            ("poles", "-1.549, -6.450, and six from -1.62 to -2.36", ", ".join(map(_pole, upper))),
            ("poles of the plant alone", "", ", ".join(map(_pole, np.linalg.eigvals(plant.A)))),
            ("state at rest (within 2%) after", "3 s", _last(times[:1000], size[:1000] > 0.002)),
            ("time saturated, of 30 s", "about 2 s", f"{released.time_saturated:.1f} s"),
            ("gain of the run from rest", "not given", from_rest.gain),
        ],
    )

    def draw(figure: Figure) -> None:
        top, bottom = figure.subfigures(2, height_ratios=[1, 2])
        plot.poles(result, ax=top.subplots())
        plot.time_response(released, ["d", "x", "u"], axes=bottom.subplots(3, sharex=True))

    output.picture("pole_region", 7.0, draw)


def _pole(pole: complex) -> str:
    return f"{pole.real:.4g}" + f" ± {pole.imag:.4g}j" * bool(pole.imag)


def _last(times: np.ndarray, moving: np.ndarray) -> str:
    return f"{times[moving][-1]:.1f} s"
