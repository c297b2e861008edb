"""Import an optional dependency, or say which extra supplies it."""

from __future__ import annotations

import importlib
from types import ModuleType

from iqcore._errors import IqcoreError


class MissingExtra(IqcoreError, ImportError):
    """An optional dependency is not installed."""


def missing_extra(package: str, extra: str, purpose: str) -> MissingExtra:
    return MissingExtra(
        f"{purpose} needs {package}, which comes with the extra iqcore[{extra}]; in a clone of "
        f'iqcore, run: pip install ".[{extra}]"'
    )


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise missing_extra(module, extra, purpose) from error
