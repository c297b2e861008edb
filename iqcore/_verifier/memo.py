"""What the checks of one search have worked out, so that none is worked out twice."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import attrs

from iqcore._model.multiplier import Context
from iqcore._model.result import Certificate

T = TypeVar("T")


@attrs.frozen(eq=False)
class Memo:
    """Only the verifier writes here, and only what it has computed itself.

    A value serves again for the very objects that it came from, all of which are frozen. So a
    check gives the same verdict with a memo as without. A user's `verify` starts without one.
    """

    _latest: dict[Hashable, tuple[tuple[Any, ...], Any]] = attrs.field(factory=dict)
    _own: WeakKeyDictionary[Certificate, Memo] = attrs.field(factory=WeakKeyDictionary)

    def recall(self, slot: Hashable, sources: tuple[Any, ...], compute: Callable[[], T]) -> T:
        """`compute()`, which reads nothing but the `sources`. A slot holds the latest value."""
        known, value = self._latest.get(slot, ((), None))
        if not (len(known) == len(sources) > 0 and all(map(_same, known, sources))):
            self._latest[slot] = sources, (value := compute())
        return value

    def about(self, certificate: Certificate) -> Memo:
        """A memo that lasts as long as the certificate, which is not to be among its sources."""
        return self._own.setdefault(certificate, Memo())


def _same(a: Any, b: Any) -> bool:
    return a is b or (type(a) is type(b) and isinstance(a, float | Context) and a == b)
