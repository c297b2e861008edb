"""The paper's second study: a cart on a spring, with a pendulum and a limited voltage."""

from __future__ import annotations

from functools import cache
from typing import TYPE_CHECKING

import attrs
import numpy as np
import paper_printed
from paper_output import Output, certified, completed, guarantee
from paper_second_order import ZAMES_FALB
from scipy import linalg

import iqcore
from iqcore import plot

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PRINTED_GAIN = 3.022
RESONANCE = 4.8635
NORMS = (0.01, 0.1, 0.3, 1, 3, 10)
MIXES = {
    "sector": ["sector"],
    "sector + Zames–Falb": ["sector", "zames_falb"],
    "sector + Popov": ["sector", "popov"],
}


def cart(**objective: float) -> iqcore.Problem:
    return attrs.evolve(iqcore.load_example("cart"), objective=iqcore.Objective(**objective))


def printed_factor(epsilon: float) -> iqcore.StateSpace:
    return paper_printed.triangular(paper_printed.zames_falb_factor(1.0, epsilon))


@cache
def printed_design() -> iqcore.Problem:
    """A loop for which the paper's inequality, as printed, holds at the paper's figure."""
    controller = paper_printed.design(cart(), printed_factor(1e-3), 1.0, PRINTED_GAIN)
    return attrs.evolve(cart(), controller=controller)


@cache
def designs() -> dict[str, iqcore.Result]:
    """The paper's two designs with sound factors, and the default design."""
    found = {
        "static sector": iqcore.synthesize(cart(), "sector"),
        "Theorem 1, Zames–Falb": iqcore.synthesize(cart(), ZAMES_FALB, "theorem1", alpha=1.0),
        "default, every multiplier": iqcore.synthesize(cart()),
    }
    return {name: certified(result) for name, result in found.items()}


def loops() -> dict[str, iqcore.Problem]:
    sound = {name: result.closed_loop for name, result in designs().items()}
    return sound | {"recipe as printed": printed_design()}


def swing(output: Output) -> None:
    """The cart's designs, and its large initial swing"""
    times, start = np.linspace(0, 30, 3001), [0.55, 0, np.pi / 2, 0]
    runs = {
        name: completed(iqcore.simulate(loop, times=times, initial_state=start))
        for name, loop in loops().items()
    }
    results = designs() | {"recipe as printed": iqcore.analyze(printed_design())}
    printed = ("181.142", PRINTED_GAIN, "", PRINTED_GAIN)

    def row(name: str, claim: object) -> tuple[object, ...]:
        result, run = results[name], runs[name]
        last = times[np.abs(run.x[:, 2]) > 0.05][-1]
        settled = f"{last:.1f} s" if last < times[-1] - 2 else f"over {times[-1]:.0f} s"
        saturated = f"{run.time_saturated:.1f} s"
        return name, claim, guarantee(result), result.small_signal_gain, settled, saturated

    output.table(
        [
            "design",
            "γ, printed",
            "γ, verified",
            "unsaturated gain",
            "angle under 0.05",
            "saturated",
        ],
        map(row, results, printed),
    )
    output.table(["the floor"], [[f"{results['static sector'].lower_bound:.4f}"]])

    def draw(figure: Figure) -> None:
        axes = figure.subplots(2, sharex=True)
        for name, run in runs.items():
            plot.time_response(run, ["e", "sat_u"], axes=axes, label=name)
        axes[0].set_ylabel("angle (rad)")
        axes[1].set(ylabel="voltage (V)", xlabel="time (s)", xlim=(0, 3))

    output.picture("swing", 4.4, draw)


def triangular_factor(output: Output) -> None:
    """The triangular factor"""
    z1 = (paper_printed.POPOV_AS_PRINTED(0) @ [1, 0.5]).real.item()
    output.table(
        ["the appendix's Popov factor", "printed", "computed"],
        [
            ("Riccati solution X", "0.9950", f"{paper_printed.popov_factor().riccati.item():.4f}"),
            ("z1² - w² at steady state, u = 1, w = 1/2", "must be ≥ 0", z1**2 - 0.5**2),
        ],
    )
    epsilons = (1e-6, 1e-4, 1e-3, 5e-3, 1e-2, 1e-1)
    figures = [paper_printed.optimum(cart(), printed_factor(epsilon), 1.0) for epsilon in epsilons]
    output.table(
        ["ε", *(f"{epsilon:g}" for epsilon in epsilons)],
        [["optimum of (25), as printed", *(f"{figure:.3g}" for figure in figures)]],
    )


def resonant_run(loop: iqcore.Problem, amplitude: float) -> iqcore.Simulation:
    def d(t: float) -> float:
        return amplitude * np.sin(RESONANCE * t)

    return completed(iqcore.simulate(loop, 600, disturbance=d, tolerance=1e-5, time_limit=600))


def large_sinusoid(output: Output) -> None:
    """Simulated gains under d = a sin(4.8635 t), for 600 s from rest"""
    amplitudes = (0.01, 100)
    output.table(
        ["design", *(f"a = {a}" for a in amplitudes)],
        (
            [name, *(resonant_run(loop, a).gain for a in amplitudes)]
            for name, loop in loops().items()
        ),
    )


def bounded_disturbances(output: Output) -> None:
    """Designs for a bounded disturbance"""
    designed = iqcore.gain_curve(cart(), NORMS, design=True)
    curve = [iqcore.falsify(certified(result), time_limit=600) for result in designed]
    output.table(
        ["‖d‖₂ at most", *NORMS],
        [
            ["guaranteed gain", *(guarantee(result, 3) for result in curve)],
            ["worst case found", *(f"{result.lower_bound:.3g}" for result in curve)],
            ["unsaturated gain", *(f"{r.small_signal_gain:.3g}" for r in curve)],
        ],
    )
    output.picture("gain_curve", 3.2, lambda figure: plot.gain_curve(curve, ax=figure.subplots()))


def unsaturated_gain(output: Output) -> None:
    """The unsaturated gain under a global guarantee"""
    plant = cart().plant
    X = linalg.solve_continuous_are(plant.A, plant.Bu, 1000 * plant.Ce.T @ plant.Ce, 1)
    regulated = attrs.evolve(cart(), controller=iqcore.Controller(D=-plant.Bu.T @ X))
    analysed = {name: iqcore.analyze(regulated, names) for name, names in MIXES.items()}
    designed = {name: iqcore.synthesize(cart(), names) for name, names in MIXES.items()}
    for title, results in (("LQR, analysed with", analysed), ("designed with", designed)):
        output.table(
            [title, "guaranteed gain", "unsaturated gain"],
            ((name, guarantee(r), r.small_signal_gain) for name, r in results.items()),
        )
    mixed = certified(analysed["sector + Popov"])
    output.picture("margin", 3.0, lambda figure: plot.margin(mixed, ax=figure.subplots()))
