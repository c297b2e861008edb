"""Validators for attrs fields and for arguments. Their errors name the field."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Any

from iqcore._errors import InputError
from iqcore._linear.arrays import real_array, real_number, whole_number


def COUNT(instance: Any, field: Any, value: Any) -> None:
    """Validator: a whole number of at least one."""
    object.__setattr__(instance, field.name, whole_number(value, field.name))


def NUMBER(instance: Any, field: Any, value: Any) -> None:
    """Validator: a finite real number."""
    object.__setattr__(instance, field.name, real_number(value, field.name))


def NONNEGATIVE(instance: Any, field: Any, value: Any) -> None:
    """Validator: a finite number that is not negative."""
    object.__setattr__(instance, field.name, real_number(value, field.name, at_least=0))


def FLAG(instance: Any, field: Any, value: Any) -> None:
    """Validator: true or false."""
    require_flag(value, field.name)


def RATES(instance: Any, field: Any, value: Any) -> None:
    """Validator: None, or positive numbers a that stand for poles at -a. Stores a tuple."""
    if value is None:
        return
    rates = real_array(value, field.name).reshape(-1)
    if not (rates > 0).all():
        raise InputError(f"{field.name}: needs positive numbers a, for poles at -a")
    object.__setattr__(instance, field.name, tuple(rates.tolist()))


def checked(read: Callable[..., Any], **limits: Any) -> Callable[[Any, Any, Any], None]:
    """A validator that stores `read(value, name, **limits)`, and lets a default of None pass."""

    def validate(instance: Any, field: Any, value: Any) -> None:
        if value is not None or field.default is not None:
            object.__setattr__(instance, field.name, read(value, field.name, **limits))

    return validate


ARRAY = checked(real_array)


def require_type(value: Any, expected: type, field: str, advice: str = "") -> None:
    """Refuse an argument of another class."""
    if not isinstance(value, expected):
        wanted = f"{'an' if expected.__name__[0] in 'OU' else 'a'} {expected.__name__}"
        raise InputError(f"{field}: needs {wanted}, found {type(value).__name__}{advice}")


def require_flag(value: Any, field: str) -> None:
    if not isinstance(value, bool):
        raise InputError(f"{field}: must be true or false, found {value!r:.60}")


def require_word(value: Any, words: Collection[str], field: str) -> None:
    """Refuse anything but one of these words."""
    if not isinstance(value, str) or value not in words:
        *others, last = map(repr, words)
        raise InputError(f"{field}: must be {', '.join(others)} or {last}, found {value!r:.60}")
