"""How a problem is solved, as opposed to what is asked."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal, final

import attrs

from iqcore._errors import InputError
from iqcore._linear.arrays import real_number
from iqcore._model.fields import checked, require_word

_POSITIVE = checked(real_number, above=0)
_POSITIVE_OR_NONE: Any = attrs.validators.optional(_POSITIVE)


@final
@attrs.frozen
class Progress:
    """A step of a long run: what is being done, when, and the best verified gain so far."""

    stage: str
    seconds: float
    gamma: float | None


@final
@attrs.frozen(kw_only=True)
class Settings:
    """Limits and routes for one call. None of them changes what a certificate means.

    Attributes
    ----------
    time_limit
        Seconds, after which the best verified result so far is returned.
    memory_limit
        Gigabytes. A program that is estimated to need more is refused before it is built.
    gap
        The share by which a guarantee may exceed its lower bound. Until it is that close, an
        analysis fits richer bases and splits constant parameters. With None it does neither.
    route
        ``"lmi"`` solves for the storage matrix P, ``"riccati"`` eliminates it, and ``"auto"``
        chooses by size.
    solver
        The name of an installed cvxpy solver, for the LMIs in P. It implies ``"lmi"``.
    progress
        Called with a `Progress` at each step.
    """

    time_limit: float = attrs.field(default=150.0, validator=_POSITIVE)
    memory_limit: float = attrs.field(default=2.0, validator=_POSITIVE)
    gap: float | None = attrs.field(default=0.02, validator=_POSITIVE_OR_NONE)
    route: Literal["auto", "lmi", "riccati"] = "auto"
    solver: str | None = None
    progress: Callable[[Progress], object] | None = None

    def __attrs_post_init__(self) -> None:
        require_word(self.route, ("auto", "lmi", "riccati"), "route")
        if self.solver is not None and self.route == "riccati":
            raise InputError("solver: a named solver is for the route 'lmi', not 'riccati'")
