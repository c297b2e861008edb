"""The Popov multiplier, with both signs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar

import attrs
import numpy as np

from iqcore import Multiplier, Uncertainty, hookimpl
from iqcore.authoring import Array, Context, Factorization, block_matrix, nonnegative, selectors
from iqcore_plugins.sector import channel_refusal
from iqcore_plugins.time_varying import real_scalar_refusal


def _sector(block: Uncertainty) -> tuple[float, float] | None:
    """The block's sector. That of a real gain is given by its bound."""
    known = block.properties
    if known.sector is None and known.norm_bound and real_scalar_refusal(block) is None:
        return -known.norm_bound, known.norm_bound
    return known.sector


@attrs.frozen
class Popov(Multiplier):
    """∫₀ᵀ (p - a q) dq/dt ≥ 0 and ∫₀ᵀ (b q - p) dq/dt ≥ 0 on each channel, if q(0) = 0.

    For a time-invariant function in the sector [a, b], each integral is the area between the
    function and one edge of the sector, from 0 to q(T). Alone it leaves a constant p unbounded,
    so it is used beside the sector multiplier. A constant real parameter is such a function.
    """

    name: ClassVar[str] = "popov"

    def refusal(self, block: Uncertainty) -> str | None:
        if _sector(block) is None or not block.properties.memoryless:
            return "the block is not a memoryless function in a sector"
        return channel_refusal(block)

    def factorize(self, block: Uncertainty, context: Context) -> Factorization:
        (a, b), size = _sector(block) or (0, 0), block.shape[0]
        q, p, rate = selectors(size, size, size)
        above, below = nonnegative("above", size), nonnegative("below", size)
        middle = block_matrix([[0, above, below], [above, 0, 0], [below, 0, 0]])
        signals = np.vstack([rate, p - a * q, b * q - p])
        return Factorization(signals, middle, hard=True, reads_derivative=True)

    def formula(
        self, block: Uncertainty, context: Context, parameters: Mapping[str, Array], omega: float
    ) -> Array:
        s = 1j * omega
        return np.kron([[0, -s], [s, 0]], parameters["above"] - parameters["below"])


@hookimpl
def iqcore_multipliers() -> list[Multiplier]:
    return [Popov()]
