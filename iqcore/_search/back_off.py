"""The one loop that backs off from an optimum."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TypeVar

_Found = TypeVar("_Found")


def back_off(
    trial: Callable[[float], _Found],
    steps: Iterable[float],
    is_enough: Callable[[list[_Found]], bool],
) -> list[_Found]:
    """The outcomes of ever more cautious steps, until those so far are enough."""
    found: list[_Found] = []
    for step in steps:
        found.append(trial(step))
        if is_enough(found):
            break
    return found
