"""One multiplier's factorization on one block, as the stacks of matrices that proofs read."""

from __future__ import annotations

from functools import cached_property

import attrs
import numpy as np

from iqcore._linear.affine import Affine, Unknown, coefficients_of
from iqcore._linear.arrays import Array, combined
from iqcore._model.factorization import Factorization, conditions_of, parameters_of
from iqcore._model.loop import Port
from iqcore._model.multiplier import Context, Multiplier


@attrs.frozen(eq=False)
class IQC:
    """One multiplier's factorization on one block.

    Its matrices are stacks that are linear in θ = (scale, parameters...), where the scale
    multiplies whatever no parameter does.
    """

    port: Port
    multiplier: Multiplier
    context: Context
    factorization: Factorization

    @cached_property
    def unknowns(self) -> list[Unknown]:
        return parameters_of(self.factorization)

    @cached_property
    def middle(self) -> Array:
        return self._stack(self.factorization.middle)

    @cached_property
    def conditions(self) -> list[Array]:
        """What admissible θ keep positive semidefinite. The scale must also be positive."""
        return [self._stack(condition) for condition in conditions_of(self.factorization)]

    @cached_property
    def terminal_cost(self) -> Array:
        cost, order = self.factorization.terminal_cost, self.factorization.filter.order
        return np.zeros((len(self.middle), order, order)) if cost is None else self._stack(cost)

    @property
    def bounds_state(self) -> bool:
        """Whether the constraint says something at finite horizons."""
        return self.factorization.hard or self.factorization.terminal_cost is not None

    @property
    def is_pointwise(self) -> bool:
        """Whether it holds at each instant, as a static constraint on a memoryless block does."""
        f = self.factorization
        static = not (f.filter.order or f.reads_derivative) and f.levels is None
        return static and self.port.block.properties.memoryless

    @property
    def title(self) -> str:
        return f"{self.multiplier.name} on {self.port.title}"

    def middle_at(self, theta: Array) -> Array:
        return combined(theta, self.middle)

    def _stack(self, expression: Affine) -> Array:
        return coefficients_of(expression, self.unknowns)
