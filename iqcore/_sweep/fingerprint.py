"""Name a case by what is asked, so that a resumed sweep never takes another question's answer."""

from __future__ import annotations

import functools
import hashlib
import json
import sys
import types
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from iqcore._files.problems import write_problem
from iqcore._model.problem import Problem
from iqcore._model.settings import Settings

_DEEPEST = 24


def fingerprint_job(job: Any) -> str:
    return _digest(_describe(job, ()))


def fingerprint_case(job: str, problem: Problem) -> str:
    return _digest([job, write_problem(problem)])


def _digest(data: Any) -> str:
    return hashlib.sha256(json.dumps(data).encode()).hexdigest()[:20]


def _describe(value: Any, above: tuple[int, ...]) -> Any:
    """Plain data that is the same in every process, and differs if the value does."""
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, complex | bytes | np.generic | range | slice):
        return repr(value)
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return [value.shape, value.dtype.str, hashlib.sha256(value.tobytes()).hexdigest()]
    if isinstance(value, types.ModuleType):
        return value.__name__
    if id(value) in above or len(above) > _DEEPEST:
        return "..."
    parts = [_describe(part, (*above, id(value))) for part in _parts(value)]
    ordered = sorted(parts, key=json.dumps) if isinstance(value, set | frozenset) else parts
    return [type(value).__qualname__, ordered]


def _parts(value: Any) -> list[Any]:
    if isinstance(value, Mapping):
        return sorted(value.items(), key=lambda pair: str(pair[0]))
    if isinstance(value, list | tuple | set | frozenset | np.ndarray):
        return list(value)
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_names, value.co_consts]
    if isinstance(value, types.FunctionType):
        return _function_parts(value)
    if isinstance(value, type | types.BuiltinFunctionType):
        return [value.__qualname__]
    if isinstance(value, Settings):
        value = attrs.evolve(value, progress=None)
    if attrs.has(type(value)):
        return [attrs.asdict(value, recurse=False)]
    if type(value).__module__.partition(".")[0] in sys.stdlib_module_names - {"argparse", "types"}:
        return [str(value)] if hasattr(value, "__fspath__") else []  # a lock, a stream, a logger
    return [getattr(value, "__dict__", None)]


def _function_parts(function: types.FunctionType) -> list[Any]:
    """An installed function is known by its name; the user's, by its code and what that reads."""
    package = (function.__module__ or "").partition(".")[0]
    if package == "iqcore" or "site-packages" in function.__code__.co_filename:
        return [package, function.__qualname__]
    if package in sys.stdlib_module_names:
        return [package, function.__qualname__]
    scope = function.__globals__
    read = {name: scope[name] for name in _names(function.__code__) if name in scope}
    cells = [cell.cell_contents for cell in function.__closure__ or () if cell != types.CellType()]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, cells, read]


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(const) for const in code.co_consts if isinstance(const, types.CodeType))
    return set(code.co_names).union(*inner)
