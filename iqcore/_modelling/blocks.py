"""The uncertainty blocks of a model. They are asked for by their kinds in a problem file."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from iqcore._linear.arrays import Array
from iqcore._model.parameters import Quantity, normalised
from iqcore._model.uncertainty import Uncertainty
from iqcore._modelling.channels import Channels
from iqcore._registry import Registry


def _block(registry: Registry | None, kind: str, **fields: Any) -> Uncertainty:
    return (Registry.installed() if registry is None else registry).kind(kind)(**fields)


def parameter_block(parameter: Quantity, size: int, registry: Registry | None) -> Uncertainty:
    """The set of its δ, repeated `size` times."""
    nominal, rate = normalised(parameter)
    common = {"size": size, "bound": 1.0, "nominal": nominal}
    if rate == 0:
        return _block(registry, "constant_scalar", **common)
    if rate == math.inf:
        return _block(registry, "time_varying_scalar", **common)
    return _block(registry, "rate_bounded_scalar", **common, rate=rate)


def dynamic_block(rows: int, columns: int) -> Uncertainty:
    return _block(None, "lti_dynamic", rows=rows, columns=columns, bound=1.0)


def with_dead_times(
    own: Channels, signal: str, ranges: Array, registry: Registry | None
) -> Channels:
    """Each row is [shortest, longest] or one time, for one entry of the signal or for them all."""
    label = "delay" if signal == "u" else f"{signal} delay"
    for picked, ends in zip(np.split(np.eye(own.size(signal)), len(ranges)), ranges, strict=True):
        if ends.any():
            block = delay_block(len(picked), ends[0], ends[-1], registry)
            own = own.through(signal, picked, block, label)
    return own


def delay_block(
    size: int, shortest: float, longest: float, registry: Registry | None
) -> Uncertainty:
    return _block(registry, "delay", size=size, max_delay=longest, min_delay=shortest)
