"""Accept the systems of python-control and scipy, without importing either."""

from __future__ import annotations

from typing import Any

import numpy as np

from iqcore._errors import InputError, located
from iqcore._linear.arrays import model_array, real_matrix, real_number
from iqcore._linear.realization import Fraction, cascade, discrete_realization, minimal_realization
from iqcore._linear.statespace import StateSpace
from iqcore._linear.time_domain import checked_sample_time

UNSPECIFIED = -1.0
_SAMPLE_TIMES = ("dt", "sample_time", "sampling_time", "Ts")


def timed_statespace(
    value: Any, field: str, sample_time: float | None = None
) -> tuple[StateSpace, float | None]:
    """A system as a `StateSpace`, and its sample time; errors name `field`.

    `value` is a `StateSpace`, a system of python-control or scipy.signal, a tuple (A, B, C, D)
    of matrices, or a constant gain. `sample_time` serves one that states none, and any other
    must agree with it.
    """
    own = _stated_time(value, field)
    system = _read(value, field, discrete=bool(own or sample_time))
    return system, agreed_sample_time(own, sample_time, system.order, field)


def as_statespace(value: Any, field: str, sample_time: float | None = None) -> StateSpace:
    """A system that is to be joined to one with this sample time, or to a continuous one."""
    own = _stated_time(value, field)
    system = _read(value, field, discrete=bool(own or sample_time))
    if system.order and own and sample_time is None:
        step = "unspecified" if own == UNSPECIFIED else f"{own:g}"
        raise InputError(
            f"{field}: is a discrete-time model (sample time {step}), and a continuous-time one is "
            "needed here; give that, or convert it (d2c in MATLAB)"
        )
    if system.order:
        agreed_sample_time(own, sample_time, system.order, field)
    return system


def agreed_sample_time(
    own: float | None, given: float | None, order: int, field: str
) -> float | None:
    """The sample time of a model of this order, which states `own` and is told `given`.

    As in MATLAB, `own` is zero for continuous time and `UNSPECIFIED` for discrete time with any
    step. It is None if the model does not say.
    """
    given = checked_sample_time(given, f"{field}.sample_time")
    if own == UNSPECIFIED and given is None:
        raise InputError(
            f"{field}: is a discrete-time model whose sample time is unspecified; give "
            "sample_time, which is 1 if time is counted in steps"
        )
    if own == 0 and given and order:
        raise InputError(
            f"{field}: is a continuous-time model, and cannot run at the sample time {given!r}; "
            "discretize it first"
        )
    if own is not None and own > 0 and given not in (None, own):
        raise InputError(f"{field}: has the sample time {own!r}, and needs {given!r}")
    return given or own or None


def is_continuous(value: Any) -> bool:
    """Whether a system says that it is in continuous time."""
    return _stated_time(value, "system") == 0


def _stated_time(value: Any, field: str) -> float | None:
    """None means continuous time to scipy, and either kind of time to python-control."""
    steps = [getattr(value, name) for name in _SAMPLE_TIMES if hasattr(value, name)]
    step = next((step for step in steps if step), 0)
    if step is True or step is np.True_ or (not step and "Discrete" in type(value).__name__):
        return UNSPECIFIED
    if not steps or (steps[0] is None and hasattr(value, "ninputs")):
        return None
    step = real_number(step, f"{field}.sample_time")
    return UNSPECIFIED if step < 0 else step


def _read(value: Any, field: str, *, discrete: bool) -> StateSpace:
    if isinstance(value, StateSpace):
        return value
    if not (is_system(value) or _is_quadruple(value, field)):
        if hasattr(value, "ninputs"):
            raise InputError(
                f"{field}: needs a linear state-space model or transfer function, found "
                f"{type(value).__name__}; linearize or fit it first"
            )
        return StateSpace.static(real_matrix(model_array(value, field), field))
    with located(f"{field}."):
        return _realize(value, discrete)


def is_system(value: Any) -> bool:
    """Whether `value` is a linear system object, and not a matrix."""
    marks = ("ABCD", ("num", "den"), ("zeros", "poles", "gain"))
    return any(all(hasattr(value, name) for name in names) for names in marks)


def _is_quadruple(value: Any, field: str) -> bool:
    """A matrix typed as four rows has no entry of two dimensions."""
    if not isinstance(value, tuple | list) or len(value) not in (2, 4):
        return False
    dimensions = [model_array(part, field).ndim for part in value]
    if len(value) == 4 and 2 in dimensions:
        return True
    # scipy reads ([1, 2], [1, 3]) as a fraction, and (-1, 1, 1, 0) as A, B, C and D.
    like_scipy = any(dimensions) or len(value) == 4
    if isinstance(value, tuple) and like_scipy and not all(isinstance(v, tuple) for v in value):
        raise InputError(
            f"{field}: this tuple could be a system or a constant gain; write "
            "scipy.signal.lti(...) for a system, and a list for a gain"
        )
    return False


def _realize(value: Any, discrete: bool) -> StateSpace:
    if isinstance(value, tuple | list):
        return _from_matrices(*value)
    if hasattr(value, "A"):
        _refuse_further_matrices(value)
        return _from_matrices(value.A, value.B, value.C, value.D)
    if not hasattr(value, "num"):
        if np.ndim(value.zeros) > 1 or np.size(value.gain) > 1:
            raise InputError("zeros: has several rows; give a state-space model")
        return cascade(np.ravel(value.zeros), np.ravel(value.poles), value.gain)
    numerators, denominators = value.num, value.den
    if not hasattr(value, "ninputs"):  # scipy: one input, and a numerator for each output
        numerators = np.atleast_2d(numerators)[:, None]
        denominators = [[denominators]] * len(numerators)
    return (discrete_realization if discrete else minimal_realization)(
        [
            [Fraction.of(num, denominators[i][j], f"entry[{i}, {j}]") for j, num in enumerate(row)]
            for i, row in enumerate(numerators)
        ]
    )


def _from_matrices(*matrices: Any) -> StateSpace:
    system = StateSpace(*map(model_array, matrices, "ABCD"))
    # scipy stores a constant gain with one state that nothing reaches, sees or moves.
    is_gain = system.order == 1 and not (system.A.any() or system.B.any() or system.C.any())
    return StateSpace.static(system.D) if is_gain else system


def _refuse_further_matrices(system: Any) -> None:
    """A, B, C and D are not all of a descriptor system, nor of a controller with anti-windup."""
    for name in ("E", "Bw", "Dw"):
        if (given := getattr(system, name, None)) is not None:
            matrix = real_matrix(given, name)
            if (matrix - (name == "E") * np.eye(*matrix.shape)).any():
                raise InputError(f"{name}: would be lost, as only A, B, C and D are read here")
