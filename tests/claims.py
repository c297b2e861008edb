"""Certificates written by hand, for the tests of the verifier."""

from typing import ClassVar

import attrs
import numpy as np

from iqcore import Certificate, Multiplier, Result, verify
from iqcore.authoring import Factorization


def rejected(result, words, **changes):
    verdict = verify(attrs.evolve(result, **changes))
    assert not verdict
    assert words in verdict.reason


def claim(problem, P, terms=(), level=None, **figures):
    certificate = Certificate(P=np.atleast_2d(P).astype(float), terms=tuple(terms), level=level)
    return Result(
        status="certified", message="", problem=problem, controller=problem.controller,
        certificate=certificate, **figures,
    )  # fmt: skip


@attrs.frozen(eq=False)
class Given(Multiplier):
    """Hands the verifier whatever factorization a test wants it to see."""

    name: ClassVar[str] = "given"
    factorization: Factorization

    def refusal(self, block):
        return None

    def factorize(self, block, context):
        return self.factorization
