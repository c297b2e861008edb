"""Controllers as systems of python-control."""

from __future__ import annotations

from typing import Any, Literal, get_args

import numpy as np

from iqcore._errors import InputError
from iqcore._extras import import_extra
from iqcore._interop.discrete import DiscreteController
from iqcore._interop.source import Source, signal_names, unpack
from iqcore._linear.arrays import Array
from iqcore._linear.statespace import StateSpace
from iqcore._model.fields import require_word
from iqcore._model.saturation import Saturation

Form = Literal["linear", "dead_zone", "saturated"]


def to_control(
    source: Source | DiscreteController | StateSpace,
    form: Form = "linear",
    *,
    saturation: Saturation | None = None,
    name: str | None = None,
) -> Any:
    """A controller as a system of python-control (extra ``control``). The feedback is positive.

    Parameters
    ----------
    source
        A result or a problem, whose plant gives the signals their names; or a controller. A
        `StateSpace` is converted as it is. A controller's sample time becomes the system's ``dt``.
    form
        ``"linear"``: the ``StateSpace`` from y to u, which holds while nothing saturates.
        ``"dead_zone"``: the ``StateSpace`` from (y, w) to u, where w = u - sat(u).
        ``"saturated"``: the ``NonlinearIOSystem`` from y to sat(u), with the limits and any
        algebraic loop inside. This is the controller that a certificate is about.
    saturation
        The limits for ``"saturated"``, in place of the problem's.
    name
        The name of the system.
    """
    control = import_extra("control", "control", "to_control")
    require_word(form, get_args(Form), "form")
    if isinstance(source, StateSpace):
        return control.ss(source.A, source.B, source.C, source.D, dt=0, name=name)
    if isinstance(source, DiscreteController):
        saturation, source = saturation or source.saturation, source.controller
    K, problem = unpack(source)
    measured, commands = signal_names(K, problem)
    common = {"outputs": commands, "dt": K.sample_time or 0, "name": name}
    if form == "linear":
        return control.ss(K.A, K.B, K.C, K.D, inputs=measured, **common)
    if form == "dead_zone":
        inputs = measured + [f"w[{i}]" for i in range(len(commands))]
        B, D = np.hstack([K.B, K.Bw]), np.hstack([K.D, K.Dw])
        return control.ss(K.A, B, K.C, D, inputs=inputs, **common)
    limits = saturation or (problem.saturation if problem else None)
    if limits is None and problem is None:
        raise InputError("saturation: a controller alone has no limits; give them, or its result")
    if limits is not None and len(limits.upper) not in (1, len(commands)):
        raise InputError(
            f"saturation: has {len(limits.upper)} limits for {len(commands)} actuators"
        )

    def update(t: float, state: Array, y: Array, params: object) -> Array:
        return K.evaluate(state, y, limits)[1]

    def output(t: float, state: Array, y: Array, params: object) -> Array:
        u = K.evaluate(state, y, limits)[0]
        return u if limits is None else limits(u)

    if not len(K.A):
        return control.nlsys(None, output, inputs=measured, **common)
    return control.nlsys(update, output, inputs=measured, states=len(K.A), **common)
