"""A continuous controller at a sample time, which needs a certificate of its own."""

from __future__ import annotations

import warnings
from typing import Any, Literal, final, get_args

import attrs
import numpy as np

from iqcore._errors import InputError
from iqcore._interop.source import Source, unpack
from iqcore._linear.arrays import SAME_ARRAY, Array, block_diagonal, real_number
from iqcore._linear.statespace import StateSpace, close_first
from iqcore._model.augmented import augmented_plant
from iqcore._model.controller import Controller, controller_matrices, respond
from iqcore._model.fields import require_word
from iqcore._model.problem import Problem, without_pole_region
from iqcore._model.saturation import Saturation, has_rate
from iqcore._model.uncertainty import centre_of

Method = Literal["tustin", "zoh"]


@final
@attrs.frozen(kw_only=True)
class DiscreteController:
    """xc⁺ = A xc + B y + Bw w and u = C xc + D y + Dw w at each sample, with w = u - sat(u).

    Attributes
    ----------
    saturation
        The limits of the problem that it came from, if any.
    spectral_radius
        That of the nominal unsaturated loop with u held between samples, which is stable if
        this is below one. None if the plant was not given.
    """

    A: Array = attrs.field(eq=SAME_ARRAY)
    B: Array = attrs.field(eq=SAME_ARRAY)
    Bw: Array = attrs.field(eq=SAME_ARRAY)
    C: Array = attrs.field(eq=SAME_ARRAY)
    D: Array = attrs.field(eq=SAME_ARRAY)
    Dw: Array = attrs.field(eq=SAME_ARRAY)
    measurement: Literal["state", "output"]
    sample_time: float
    method: Method
    saturation: Saturation | None = None
    spectral_radius: float | None = None

    @property
    def controller(self) -> Controller:
        """The same law, to put in a `Problem` whose analysis then covers the sampled loop."""
        return Controller(
            **controller_matrices(self), measurement=self.measurement, sample_time=self.sample_time
        )

    @property
    def note(self) -> str:
        """What is and is not known about the sampled loop, in words."""
        text = (
            f"Discretised ({self.method}) at a sample time of {self.sample_time:g}. Any "
            "certificate is for continuous time, and does not cover the sampled loop."
        )
        if self.spectral_radius is None:
            return text
        verdict = "stable" if self.spectral_radius < 1 else "UNSTABLE, so sample faster"
        return (
            f"{text} The nominal unsaturated sampled loop is {verdict} (spectral radius "
            f"{self.spectral_radius:.6g})."
        )

    def step(
        self, state: Any, measured: Any, saturation: Saturation | None = None
    ) -> tuple[Array, Array]:
        """The command u and the next state, under the given limits or else its own."""
        return respond(self, state, measured, saturation or self.saturation)


def discretize(source: Source, sample_time: float, method: Method = "tustin") -> DiscreteController:
    """The controller of a result or a problem, or a controller itself, at a sample time.

    The certificate is for continuous time. To certify the sampled loop, analyse the problem with
    this object's `controller`. Given the plant, this warns if even the nominal unsaturated sampled
    loop is unstable.

    Parameters
    ----------
    source
        A result, a problem or a controller.
    sample_time
        In the plant's unit of time.
    method
        ``"tustin"`` keeps the controller's stable modes stable whether or not it saturates, and
        in general makes Dw nonzero. ``"zoh"`` holds y and w between samples and keeps Dw as it
        is, but needs a sample time well below the time constants of the anti-windup loop.
    """
    K, problem = unpack(source)
    period = real_number(sample_time, "sample_time", above=0)
    if K.sample_time is not None:
        raise InputError(
            f"source: the controller is discrete already, with a sample time of {K.sample_time:g}"
        )
    require_word(method, get_args(Method), "method")
    whole, seen = StateSpace(K.A, np.hstack([K.B, K.Bw]), K.C, np.hstack([K.D, K.Dw])), K.D.shape[1]
    try:
        S = _sampled(whole, period, method)
        # As a Controller, its algebraic loop is checked.
        checked = Controller(
            A=S.A, B=S.B[:, :seen], Bw=S.B[:, seen:], C=S.C, D=S.D[:, :seen], Dw=S.D[:, seen:]
        )
    except ValueError as error:
        raise InputError(f"sample_time: {period:g} is too long for {method!r} ({error})") from None
    discrete = DiscreteController(
        **controller_matrices(checked),
        measurement=K.measurement,
        sample_time=period,
        method=method,
        saturation=problem.saturation if problem else None,
        spectral_radius=_radius(problem, K, S[:, :seen], period) if problem else None,
    )
    if (discrete.spectral_radius or 0) >= 1:
        warnings.warn(discrete.note, stacklevel=2)
    return discrete


def _sampled(system: StateSpace, period: float, method: Method) -> StateSpace:
    from scipy.signal import cont2discrete

    if not system.order:
        return system
    matrices = (system.A, system.B, system.C, system.D)
    with np.errstate(all="ignore"):  # an overflow is refused as an entry that is not finite
        sampled = cont2discrete(matrices, period, "bilinear" if method == "tustin" else "zoh")
    return StateSpace(*sampled[:4])


def _radius(problem: Problem, K: Controller, sampled: StateSpace, period: float) -> float:
    """With a finite model for a dead time. The controller reads y before it changes u."""
    plant, blocks = augmented_plant(without_pole_region(problem), K.measurement)
    nu, ny = K.D.shape
    rates = np.zeros((nu * has_rate(problem.saturation),) * 2)
    centre = StateSpace.static(block_diagonal(*map(centre_of, blocks), rates))
    try:
        G = close_first(plant, centre)
        G = _sampled(G[G.shape[0] - ny :, G.shape[1] - nu :], period, "zoh")
        earlier = StateSpace(np.zeros((nu, nu)), np.eye(nu), G.D, 0 * G.D)
        loop = close_first(G - G.D + earlier, sampled)
    except ValueError:  # it overflows within one sample, or is ill-posed
        return np.inf
    return float(np.abs(loop.poles()).max(initial=0.0))
