"""The errors that iqcore raises on purpose."""

import contextlib
from collections.abc import Iterator

from iqcore._terminal import printable


class IqcoreError(Exception):
    """Base class of every error that iqcore raises on purpose."""


class InputError(IqcoreError, ValueError):
    """Bad input. The message names the field and the cause."""


class FactorizationError(IqcoreError, ValueError):
    """A multiplier has no factorization of the form that was asked for."""


@contextlib.contextmanager
def located(prefix: str) -> Iterator[None]:
    """Put `prefix` before the message of any `InputError`, which may quote a file."""
    try:
        yield
    except InputError as error:
        raise InputError(printable(f"{prefix}{error}")) from None
