"""The errors that iqcore raises on purpose."""


class IqcoreError(Exception):
    """Base class of every error that iqcore raises on purpose."""


class InputError(IqcoreError, ValueError):
    """Bad input. The message names the field and the cause."""


class FactorizationError(IqcoreError, ValueError):
    """A multiplier has no factorization of the form that was asked for."""
