"""The conformance kit: find out whether a multiplier is sound before it certifies anything.

Passing is evidence and not proof. A failure of soundness is a disproof, and comes with the
parameters, the operator and the input that show it.
"""

from importlib.util import find_spec

from iqcore._extras import missing_extra

if find_spec("hypothesis") is None:
    raise missing_extra("hypothesis", "testing", "the conformance kit")

from iqcore.testing import strategies
from iqcore.testing._checks import (
    Outcome,
    check_multiplier,
    check_plugins,
    check_uncertainty,
    parametrize_with_checks,
)
from iqcore.testing._counterexample import ConformanceError, Counterexample

__all__ = [
    "ConformanceError",
    "Counterexample",
    "Outcome",
    "check_multiplier",
    "check_plugins",
    "check_uncertainty",
    "parametrize_with_checks",
    "strategies",
]
