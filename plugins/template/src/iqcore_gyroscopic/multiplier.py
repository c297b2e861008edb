"""The multiplier: a gyroscopic force is bounded, and does no work."""

from collections.abc import Mapping
from typing import ClassVar, cast

import attrs
import numpy as np

from iqcore import Multiplier, Uncertainty
from iqcore.authoring import (
    Array,
    Context,
    Factorization,
    block_matrix,
    free,
    positive_definite,
    selectors,
)

from .block import QUARTER_TURN, Spin


@attrs.frozen
class Gyroscopic(Multiplier):
    """b² (Jq)ᵀX(Jq) - pᵀXp + 2 λ qᵀp ≥ 0 at every instant, for X ≥ 0 and any λ.

    With p = ω J q, the first two terms are (b² - ω²)(Jq)ᵀX(Jq), and qᵀp is zero.
    """

    name: ClassVar[str] = "gyroscopic"

    def refusal(self, block: Uncertainty) -> str | None:
        return None if isinstance(block, Spin) else "the block is not a spin"

    def factorize(self, block: Uncertainty, context: Context) -> Factorization:
        b = cast(Spin, block).bound
        q, p = selectors(2, 2)
        X, work = positive_definite("scaling", 2), free("work") * np.eye(2)
        middle = block_matrix([[X, 0, 0], [0, 0, work], [0, work, -X]])
        return Factorization(np.vstack([b * QUARTER_TURN @ q, q, p]), middle, hard=True)

    def formula(
        self, block: Uncertainty, context: Context, parameters: Mapping[str, Array], omega: float
    ) -> Array:
        b, X = cast(Spin, block).bound, parameters["scaling"]
        work = parameters["work"][0, 0] * np.eye(2)
        return np.block([[b**2 * (np.trace(X) * np.eye(2) - X), work], [work, -X]])
