"""A controller with as much of its loop as the caller has."""

from __future__ import annotations

from iqcore._errors import InputError
from iqcore._model.channels import default_names
from iqcore._model.controller import MEASURED, Controller
from iqcore._model.problem import Problem
from iqcore._model.result import Result

Source = Result | Problem | Controller


def unpack(source: Source) -> tuple[Controller, Problem | None]:
    if isinstance(source, Controller):
        return source, None
    if not isinstance(source, Result | Problem):
        raise InputError(
            f"source: needs a Result, a Problem or a Controller, found {type(source).__name__}"
        )
    problem = source.closed_loop if isinstance(source, Result) else source
    if problem.controller is None:
        why = f" ({source.status}: {source.message})" if isinstance(source, Result) else ""
        raise InputError(f"controller: the {type(source).__name__.lower()} has none{why}")
    return problem.controller, problem


def signal_names(controller: Controller, problem: Problem | None) -> tuple[list[str], list[str]]:
    """The plant's labels for y and u, by which ``control.interconnect`` can join the two."""

    def names(signal: str, count: int) -> list[str]:
        labels = [n.replace(".", "_") for n in problem.plant.names(signal)] if problem else []
        return labels if len(set(labels)) == count else list(default_names(signal, count))

    commands, measured = controller.D.shape
    return names(MEASURED[controller.measurement], measured), names("u", commands)
