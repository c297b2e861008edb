"""Join a controller to a plant: what it measures, and which of its channels goes where."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from iqcore._errors import InputError
from iqcore._linear.arrays import Array
from iqcore._linear.convert import agreed_sample_time
from iqcore._model.channels import joined_order, stem
from iqcore._model.controller import CONTROLLER_LAYOUT, MEASURED, Controller, controller_matrices
from iqcore._model.plant import MatrixPlant
from iqcore._model.shapes import fit_matrices


def controller_from_system(plant: MatrixPlant, system: Any) -> Controller:
    read = functools.partial(Controller.from_system, system, sample_time=plant.sample_time)
    remedy = 'Controller.from_system(system, measurement="output")'
    return read(measurement=measurement_of(plant, read().D.shape[1], remedy))


def measurement_of(plant: MatrixPlant, inputs: int, remedy: str) -> str:
    """The number of inputs tells what a controller measures, unless the state and y both fit."""
    if inputs == plant.size("x") == plant.size("y") and not _outputs_its_state(plant):
        raise InputError(
            f"controller: could measure the state or the output; say which, as in {remedy}"
        )
    if inputs != plant.size("x") and not plant.size("y"):
        raise InputError(
            f"controller: measures {inputs} signal(s), and the plant has {plant.size('x')} states "
            "and no output y; give the plant Cy, or y=... in MatrixPlant.from_system"
        )
    return "state" if inputs == plant.size("x") else "output"


def fit_controller(plant: MatrixPlant, controller: Controller, saturates: bool) -> Controller:
    """The controller at the plant's sizes, with its channels in the order of the plant's."""
    signal = MEASURED[controller.measurement]
    if signal == "y" and not plant.size("y"):
        raise InputError("controller.measurement: is 'output', and the plant has no Cy")
    # Zero matrices were filled in from the others, so an error should name one of those.
    stated = {k: m for k, m in controller_matrices(controller).items() if m.any() or k == "A"}
    sizes = {"u": plant.size("u"), "y": plant.size(signal)}
    if signal == "x" and 0 < controller.D.shape[1] == plant.size("y") != sizes["y"]:
        advice = "; it is taken for state feedback, so give measurement = 'output' if it reads y"
    else:
        advice = ""
    try:
        matrices = fit_matrices("controller", CONTROLLER_LAYOUT, stated, sizes)
    except InputError as error:
        raise InputError(f"{error}{advice}") from None
    order = {"xc": list(range(controller.order))}
    for ours, theirs in (("y", signal), ("u", "u")):
        names = controller._labels.get(ours, ())
        named = len(names) == sizes[ours]
        order[ours] = _order(plant, theirs, names) if named else list(range(sizes[ours]))
    joined = {k: matrices[k][order[i]][:, order[j]] for k, (i, j) in CONTROLLER_LAYOUT.items()}
    if signal == "y" and plant.Dyu.any():
        _require_solvable(joined["D"] @ plant.Dyu, joined["Dw"], saturates)
    if controller._continuous:
        agreed_sample_time(0.0, plant.sample_time, controller.order, "controller")
    step = controller.sample_time or plant.sample_time
    if plant.sample_time not in (None, step):
        raise InputError(
            f"controller.sample_time: is {step!r}, and that of the plant is {plant.sample_time!r}"
        )
    return Controller(**joined, measurement=controller.measurement, sample_time=step)


def _require_solvable(through: Array, Dw: Array, saturates: bool) -> None:
    """u = ... + through (u - w) + Dw w must give one u, whichever actuators saturate."""
    try:
        Controller(Dw=np.linalg.solve(np.eye(len(Dw)) - through, Dw - through) * saturates)
    except (np.linalg.LinAlgError, InputError):
        raise InputError(
            "controller.D: with plant.Dyu it makes an algebraic loop that does not have exactly "
            "one solution"
        ) from None


def _outputs_its_state(plant: MatrixPlant) -> bool:
    return np.array_equal(plant.Cy, np.eye(len(plant.A))) and not (
        plant.Dyp.any() or plant.Dyd.any() or plant.Dyu.any()
    )


def _order(plant: MatrixPlant, signal: str, names: Sequence[str]) -> list[int]:
    """For each entry of the plant's signal, the index of the controller's channel."""
    if signal != "u" and _outputs_its_state(plant):
        signal = max("yx", key=lambda each: len(set(names) & set(plant.names(each))))
    theirs = plant.names(signal)
    for other in "pd" if signal == "u" else "xqey":
        # By custom a controller's input is called e, whatever the plant means by that.
        strays = {n for n in plant.labels.get(other, ()) if n in names and stem(n) != "e"}
        if signal in plant.labels and (strays := strays - set(theirs)):
            raise InputError(
                f"controller: its signal {min(strays)!r} is in the plant's {other}, and would be "
                f"joined to {signal}, which is {', '.join(theirs)}; pick it as {signal}, or "
                "rename it"
            )
    return joined_order(names, theirs, f"controller.{'u' if signal == 'u' else 'y'}")
