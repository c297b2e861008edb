"""Verified robust control with integral quadratic constraints."""

from iqcore._errors import FactorizationError, InputError, IqcoreError
from iqcore._linear.statespace import StateSpace
from iqcore._model.controller import Controller
from iqcore._model.multiplier import Multiplier
from iqcore._model.plant import MatrixPlant, Plant
from iqcore._model.problem import Objective, Problem
from iqcore._model.result import Certificate, Result, Verdict
from iqcore._model.saturation import Saturation
from iqcore._model.settings import Progress, Settings
from iqcore._model.uncertainty import Uncertainty
from iqcore._registry import Registry, hookimpl

__all__ = [
    "Certificate",
    "Controller",
    "FactorizationError",
    "InputError",
    "IqcoreError",
    "MatrixPlant",
    "Multiplier",
    "Objective",
    "Plant",
    "Problem",
    "Progress",
    "Registry",
    "Result",
    "Saturation",
    "Settings",
    "StateSpace",
    "Uncertainty",
    "Verdict",
    "hookimpl",
]

_FLOORS = ("_analysis", "_synthesis", "_files", "_interop", "_sweep", "_evidence", "_modelling",
           "_forms", "_margins", "_report", "_examples")  # fmt: skip


def __getattr__(name: str) -> object:
    import importlib
    import importlib.util

    failure = None
    for floor in () if name.startswith("_") else _FLOORS:
        try:
            if importlib.util.find_spec(f"iqcore.{floor}"):
                module = importlib.import_module(f"iqcore.{floor}")
                if name in getattr(module, "__all__", ()):
                    return getattr(module, name)
        except Exception as error:
            failure = error
    raise AttributeError(f"iqcore has no {name!r} ({failure!r})")
