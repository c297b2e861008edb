"""Draw the signals of a simulation."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from iqcore._errors import InputError
from iqcore._model.fields import require_type
from iqcore._plot.canvas import GREY, LIMIT, finish, literal, stacked_axes
from iqcore._simulation.simulate import Simulation

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TITLES = {
    "d": "disturbance", "e": "error", "x": "plant state", "xc": "controller state",
    "u": "actuator", "sat_u": "actuator", "v": "actuator position", "w": "excess",
    "p": "from uncertainty", "q": "to uncertainty",
}  # fmt: skip


def default_signals(simulation: Simulation) -> list[str]:
    """The cause, the effect and the actuators, of those that the run has."""
    cause = ["d"] * bool(simulation.d.any())
    effect = ["e" if cause and simulation.e.any() else "x"]
    effect = (
        effect
        if simulation.labels[effect[0]]
        else [n for n in ("xc", "e", "q") if simulation.labels[n]][:1]
    )
    limits = simulation.problem.saturation
    actuators = ["u"] + ["v"] * (limits is not None and limits.rate is not None)
    return cause + effect + actuators * (simulation.problem.controller is not None)


def time_response(
    simulation: Simulation,
    signals: str | Iterable[str] | None = None,
    *,
    axes: Axes | Iterable[Axes] | None = None,
    label: str = "",
) -> tuple[Axes, ...]:
    """Draw signals over time, with the actuators' limits.

    Parameters
    ----------
    simulation
        A run from `iqcore.simulate`.
    signals
        Names among d, e, x, xc, u, sat_u, v, w, p and q. By default d, e and u; or x and u if
        nothing disturbed the run. ``"u"`` draws what the actuators deliver and, faintly, what
        they were asked for; ``"sat_u"`` draws only the first. With a rate limit, v is drawn too.
    axes
        One axes for each signal. Pass the same ones again to compare runs.
    label
        The run's name in the legend.
    """
    require_type(simulation, Simulation, "simulation")
    names = _checked(default_signals(simulation) if signals is None else signals, simulation)
    panels = stacked_axes(axes, len(names), "axes")
    for ax, name in zip(panels, names, strict=True):
        _draw(ax, simulation, name, label)
        ax.margins(x=0)
        finish(ax, "time" if ax is panels[-1] else "", _TITLES[name])
    return panels


def _checked(signals: str | Iterable[str], simulation: Simulation) -> list[str]:
    several = isinstance(signals, Iterable) and not isinstance(signals, str)
    names = list(signals) if several else [str(signals)]
    present = [name for name in _TITLES if simulation.labels[name]]
    if not names or any(name not in present for name in names):
        raise InputError(f"signals: needs names among {', '.join(present)}; found {names!r:.60}")
    return names


def _draw(ax: Axes, simulation: Simulation, name: str, label: str) -> None:
    t, limits = simulation.t, simulation.problem.saturation
    actuator = name in ("u", "sat_u")
    values = simulation.sat_u if actuator else getattr(simulation, name)
    entries = simulation.labels["u" if actuator else name]
    K = simulation.problem.controller
    held = name in ("u", "sat_u", "w", "xc") and K is not None and K.sample_time
    style = "steps-post" if held or simulation.problem.plant.sample_time else "default"
    colours = []
    for column, entry in zip(values.T, entries, strict=True):
        text = entry if not label else label if len(entries) == 1 else f"{label}: {entry}"
        (line,) = ax.plot(t, column, linewidth=1.3, drawstyle=style, label=literal(text))
        colours.append(line.get_color())
    if not actuator or limits is None:
        return
    shared = len({*zip(limits.lower, limits.upper, strict=True)}) == 1
    for index, colour in enumerate(colours):
        if name == "u" and simulation.w[:, index].any():
            ax.plot(t, simulation.u[:, index], ":", c=colour, lw=0.9, ds=style, label="command")
        for limit in (limits.lower[index], limits.upper[index]):
            ax.axhline(limit, color=GREY if shared else colour, ls="--", lw=0.9, label=LIMIT)
    # A command far beyond its limit would flatten what was delivered, so it may leave the frame.
    reach = 4 * max(limits.upper.max(), -limits.lower.min())
    if name == "u" and np.abs(simulation.u).max(initial=0) > reach:
        ax.set_ylim(-reach, reach)
