"""A multiplier and a block under test, with the factorizations that the checks share."""

from __future__ import annotations

import functools

import numpy as np

from iqcore._errors import FactorizationError
from iqcore._linear.affine import coefficients_of
from iqcore._linear.arrays import Array
from iqcore._model.factorization import (
    Factorization,
    conditions_of,
    parameters_of,
    structural_fault,
)
from iqcore._model.multiplier import Context, Multiplier
from iqcore._model.uncertainty import Uncertainty
from iqcore.testing._counterexample import ConformanceError
from iqcore.testing._family import Family
from iqcore.testing._members import own_time

_EXAMPLES_FOR_A_CONTEXT = 10


class Subject:
    """What is checked, and how hard. Everything drawn follows from `seed`."""

    def __init__(
        self, multiplier: Multiplier, block: Uncertainty, seed: int, examples: int
    ) -> None:
        self.multiplier, self.block, self.seed, self.examples = multiplier, block, seed, examples
        self._extremes: dict[Family, Array] = {}

    def rng(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, stream])

    def extremes(self, family: Family) -> Array:
        """Admissible points of a family, the simplest first."""
        if family.interior is None:
            raise ConformanceError(
                f"with the poles {family.context.poles}, no parameters satisfy the constraints "
                "strictly. The set is empty or has no interior, and the verifier needs a margin; "
                "build an equality into the parameters instead of stating it twice"
            )
        if family not in self._extremes:
            self._extremes[family] = family.extremes(self.rng(len(family.middle)))
        return self._extremes[family]

    @functools.cached_property
    def families(self) -> list[Family]:
        """The distinct factorizations under the drawn contexts, the simplest first."""
        distinct: dict[bytes, Family] = {}
        reason = ""
        for context in self._contexts():
            try:
                f = self.multiplier.factorize(self.block, context)
            except FactorizationError as error:
                reason = str(error)
                continue
            except Exception as error:
                error.add_note(
                    f"factorize was given the poles {context.poles}. It must take any stable "
                    "poles, or none; it may raise iqcore.FactorizationError to decline them."
                )
                raise
            if not isinstance(f, Factorization):
                raise ConformanceError(f"factorize returned a {type(f).__name__}")
            if fault := structural_fault(f, self.block.shape):
                raise ConformanceError(f"with the poles {context.poles}, {fault}")
            if (key := fingerprint(f)) not in distinct:
                distinct[key] = Family(f, self.block, context)
        if not distinct:
            raise ConformanceError(f"there is no factorization for any poles: {reason}")
        return list(distinct.values())

    def _contexts(self) -> list[Context]:
        """No poles; a slow or a fast one; a complex pair; two far apart; and so on."""
        rng, contexts = self.rng(1), [Context()]
        side = rng.choice([-1, 1])
        for turn in range(max(3, self.examples // _EXAMPLES_FOR_A_CONTEXT)):
            decades = side * (-1) ** turn * rng.uniform(0, 1.5)
            slow, fast = (float(f"{10**d / own_time(self.block):.2g}") for d in decades + _SPREAD)
            pair = slow * complex(-0.5, rng.choice([0.25, 1.0, 4.0]))
            choices = ([-slow], [pair], [-slow, -fast], [-fast, pair], [-slow, -slow, -fast])
            contexts.append(Context(choices[turn % len(choices)]))
        return contexts


_SPREAD = np.array([0.0, 0.8])


def fingerprint(f: Factorization) -> bytes:
    """Equal for factorizations that hold equal data."""
    unknowns, Psi = parameters_of(f), f.filter
    expressions = [f.middle, *conditions_of(f), *filter(None, [f.terminal_cost])]
    arrays = [Psi.A, Psi.B, Psi.C, Psi.D, *(coefficients_of(e, unknowns) for e in expressions)]
    declared = (f.hard, f.reads_derivative, f.levels, [x.name for x in unknowns])
    return repr((declared, [a.shape for a in arrays])).encode() + b"".join(
        a.tobytes() for a in arrays
    )
