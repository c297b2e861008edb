"""A linear controller with feedback from the dead zone."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, Literal, final

import attrs
import numpy as np

from iqcore._errors import InputError
from iqcore._linear.arrays import SAME_ARRAY, Array, real_array
from iqcore._linear.convert import is_continuous, timed_statespace
from iqcore._linear.statespace import StateSpace
from iqcore._linear.time_domain import checked_sample_time
from iqcore._model.channels import (
    Pick,
    labels_of,
    pick_channels,
    picked_names,
    require_every_name,
    stem,
)
from iqcore._model.fields import require_word
from iqcore._model.saturation import Saturation
from iqcore._model.shapes import fit_matrices

CONTROLLER_LAYOUT = {
    "A": ("xc", "xc"), "B": ("xc", "y"), "Bw": ("xc", "u"),
    "C": ("u", "xc"), "D": ("u", "y"), "Dw": ("u", "u"),
}  # fmt: skip
MEASURED = {"state": "x", "output": "y"}
_MOST_COUPLED_ACTUATORS = 14


@final
@attrs.frozen(init=False)
class Controller:
    """dxc/dt = A xc + B y + Bw w and u = C xc + D y + Dw w, where w = u - sat(u).

    `measurement` is ``"state"`` (y is the plant's state) or ``"output"``. Absent matrices are
    zero. A nonzero Dw makes an algebraic loop, which must have exactly one solution.

    With a `sample_time`, or on a discrete-time plant, xc(k+1) takes the place of dxc/dt. On a
    continuous plant such a controller reads y at each sample, and holds u until the next.
    """

    A: Array = attrs.field(eq=SAME_ARRAY)
    B: Array = attrs.field(eq=SAME_ARRAY)
    Bw: Array = attrs.field(eq=SAME_ARRAY)
    C: Array = attrs.field(eq=SAME_ARRAY)
    D: Array = attrs.field(eq=SAME_ARRAY)
    Dw: Array = attrs.field(eq=SAME_ARRAY)
    measurement: Literal["state", "output"]
    sample_time: float | None
    # The names of y and u in the system that it came from, until a problem joins them.
    _labels: Mapping[str, Sequence[str]] = attrs.field(
        factory=dict, init=False, eq=False, repr=False
    )
    # Whether that system was in continuous time, so that a discrete plant cannot adopt it.
    _continuous: bool = attrs.field(default=False, init=False, eq=False, repr=False)

    def __init__(
        self, *, A: Any = None, B: Any = None, Bw: Any = None,
        C: Any = None, D: Any = None, Dw: Any = None, measurement: str = "state",
        sample_time: float | None = None,
    ) -> None:  # fmt: skip
        require_word(measurement, MEASURED, "controller.measurement")
        given = dict(zip(CONTROLLER_LAYOUT, (A, B, Bw, C, D, Dw), strict=True))
        matrices = fit_matrices("controller", CONTROLLER_LAYOUT, given, {})
        _require_well_posed(matrices["Dw"])
        step = checked_sample_time(sample_time, "controller.sample_time")
        self.__attrs_init__(**matrices, measurement=measurement, sample_time=step)  # type: ignore[attr-defined, arg-type]

    @classmethod
    def from_system(
        cls, system: Any, *, measurement: str = "output",
        y: Pick | None = None, w: Pick | None = None, u: Pick | None = None,
        sample_time: float | None = None,
    ) -> Controller:  # fmt: skip
        """The controller u = K y in a system of python-control or scipy. No sign is added.

        Parameters
        ----------
        system
            K, in continuous or discrete time. For negative feedback, pass ``-K``.
        measurement
            ``"output"`` or ``"state"``.
        y, w, u
            The inputs and outputs that make up each signal, by name or by index from zero. By
            default w is the inputs named ``w`` or ``w[i]``, y is the others, and u is all outputs.
            A `Problem` joins them to the plant's signals of the same names.
        sample_time
            For a discrete-time system that does not state its own.
        """
        K, step = timed_statespace(system, "controller", sample_time)
        matrices, names = split_controller(K, labels_of(system), y, w, u)
        controller = cls(**matrices, measurement=measurement, sample_time=step)
        object.__setattr__(controller, "_continuous", is_continuous(system))
        return with_labels(controller, names)

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.A)

    def evaluate(
        self, state: Any, measured: Any, saturation: Saturation | None
    ) -> tuple[Array, Array]:
        """The command u and the state's derivative, solving the algebraic loop if there is one.

        The actuators then deliver ``saturation(u)``.
        """
        return respond(self, state, measured, saturation)


def split_controller(
    K: StateSpace,
    labels: Mapping[str, Sequence[str]],
    y: Pick | None,
    w: Pick | None,
    u: Pick | None,
) -> tuple[dict[str, Any], dict[str, Sequence[str]]]:
    """A controller's matrices and labels; see `Controller.from_system`."""
    (outputs, inputs), taken, given = K.shape, labels["input"], labels["output"]
    if y is None:
        require_every_name(taken, inputs, "controller.y")
    if u is None:
        require_every_name(given, outputs, "controller.u")
    if w is None:
        w = "w" if y is None and "w" in map(stem, taken) else ()
    dead = pick_channels(w, taken, inputs, "controller.w")
    y = [i for i in range(inputs) if i not in dead] if y is None else y
    seen = pick_channels(y, taken, inputs, "controller.y")
    rows = pick_channels(range(outputs) if u is None else u, given, outputs, "controller.u")
    C, D = K.C[rows], K.D[rows]
    matrices = {"A": K.A, "B": K.B[:, seen], "C": C, "D": D[:, seen]}
    matrices |= {"Bw": K.B[:, dead], "Dw": D[:, dead]} if dead else {}
    return matrices, {
        "y": picked_names(taken, inputs, seen),
        "u": picked_names(given, outputs, rows),
    }


def with_labels(controller: Controller, labels: Mapping[str, Sequence[str]]) -> Controller:
    object.__setattr__(controller, "_labels", labels)
    return controller


def controller_matrices(controller: Any) -> dict[str, Array]:
    return {name: getattr(controller, name) for name in CONTROLLER_LAYOUT}


def adds_only_anti_windup(new: Controller, old: Controller) -> bool:
    """Whether `new` is `old` while nothing saturates: any further states are moved by w alone."""
    n, extra = old.order, new.order - old.order
    return (
        extra >= 0
        and (new.measurement, new.sample_time) == (old.measurement, old.sample_time)
        and np.array_equal(new.A[:, :n], np.pad(old.A, ((0, extra), (0, 0))))
        and np.array_equal(new.B, np.pad(old.B, ((0, extra), (0, 0))))
        and np.array_equal(new.C[:, :n], old.C)
        and np.array_equal(new.D, old.D)
    )


def respond(
    K: Any, state: Any, measured: Any, saturation: Saturation | None
) -> tuple[Array, Array]:
    """u and A xc + B y + Bw w, for anything with a controller's matrices."""
    xc = _vector(state, "state", len(K.A))
    y = _vector(measured, "measured", K.D.shape[1])
    free = K.C @ xc + K.D @ y
    w = np.zeros(len(free)) if saturation is None else excess(free, K.Dw, saturation)
    return free + K.Dw @ w, K.A @ xc + K.B @ y + K.Bw @ w


def _vector(value: Any, field: str, size: int) -> Array:
    vector = real_array(value, field).reshape(-1)
    if len(vector) != size:
        raise InputError(f"{field}: has {len(vector)} entries, and needs {size}")
    return vector


def excess(free: Array, Dw: Array, saturation: Saturation) -> Array:
    """The one w with w = u - sat(u) and u = free + Dw w.

    This is a linear complementarity problem with a P-matrix, on which changing the first wrong
    channel by one step ends after finitely many steps (Murty's least-index rule).
    """
    w = free - saturation(free)
    if not (w.any() and Dw.any()):
        return w
    if len(w) == 1:
        return w / (1 - Dw[0])
    side = np.sign(w)
    slack = 1e-12 * (np.abs(free) + saturation.upper - saturation.lower)
    for _ in range(3 ** len(free)):
        on = np.abs(side)
        edge = np.where(side > 0, saturation.upper, saturation.lower)
        w = np.linalg.solve(np.eye(len(free)) - on[:, None] * Dw, on * (free - edge))
        u = free + Dw @ w
        beyond = u - saturation(u)
        wrong = np.flatnonzero(np.where(on, side * w < -slack, np.abs(beyond) > slack))
        if not len(wrong):
            break
        side[wrong[0]] = 0 if on[wrong[0]] else np.sign(beyond[wrong[0]])
    return w


def _require_well_posed(Dw: Array) -> None:
    """The loop has one solution for every input exactly if I - Dw is a P-matrix."""
    gap = np.eye(len(Dw)) - Dw
    if not Dw.any() or np.linalg.eigvalsh(gap / 2 + gap.T / 2)[0] > 1e-12:
        return
    if len(Dw) > _MOST_COUPLED_ACTUATORS:
        raise InputError(
            f"controller.Dw: with more than {_MOST_COUPLED_ACTUATORS} actuators, the symmetric "
            "part of I - Dw must be positive definite, to show that the loop is well posed"
        )
    for count in range(1, len(Dw) + 1):
        for channels in itertools.combinations(range(len(Dw)), count):
            if not np.linalg.slogdet(gap[np.ix_(channels, channels)]).sign > 0:
                raise InputError(
                    f"controller.Dw: the algebraic loop is ill-posed when actuators "
                    f"{list(channels)} saturate; every principal minor of I - Dw must be positive"
                )
