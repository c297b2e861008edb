"""The linear loop that a search works on: frozen members closed, moving ones left open."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, final

import attrs
import numpy as np

from iqcore._falsify.trajectories import VaryingParameter
from iqcore._linear.arrays import Array, spans
from iqcore._linear.statespace import StateSpace, close_first, from_rows
from iqcore._linear.time_domain import Discrete, TimeDomain, zero_order_hold
from iqcore._model.linear_witness import rational
from iqcore._model.operators import Operator, PureDelay, VaryingDelay, VaryingGain
from iqcore._model.problem import Problem, is_sampled
from iqcore._model.saturation import DeadZone, Saturation, has_rate
from iqcore._simulation.lft import PartlyClosedLft, channels, close_lft

PADE_ORDER = 5
Paths = tuple[Array, ...]


@final
@attrs.frozen(eq=False)
class LpvModel:
    """The system from (p, w, d) to (q, u, e), where p and q are those of the parameters alone.

    u and w are there only if something can saturate. Delays are Padé approximants in `system`,
    and exact in `members`. Limits on the rates come first in u and w. Under a sampled controller
    the system goes from one sample to the next, so `time` is discrete.
    """

    problem: Problem
    members: tuple[Operator, ...]
    parameters: tuple[VaryingParameter, ...]
    system: StateSpace
    time: TimeDomain

    @cached_property
    def limits(self) -> Saturation | None:
        return limits_of(self.problem)

    @cached_property
    def image(self) -> StateSpace:
        """A continuous system that is like this one over many samples, in the same unit of time."""
        return inverse_tustin(self.system, self.time.step) if self.time.step else self.system

    def frequency(self, omega: Any) -> Any:
        """The true frequency that goes with one of the image."""
        return self.time.frequency(omega * (self.time.step or 1.0))

    @property
    def moving(self) -> tuple[int, int]:
        """The numbers of entries of p and of q."""
        rows, columns = (sum(m.gains.shape[axis] for m in self.parameters) for axis in (1, 2))
        return rows, columns

    @property
    def actuators(self) -> int:
        return 0 if self.limits is None else len(self.limits.upper)

    def _places(self) -> list[tuple[slice, slice]]:
        rows, columns = (spans([m.gains.shape[axis] for m in self.parameters]) for axis in (1, 2))
        return list(zip(rows, columns, strict=True))

    def gains(self, values: Sequence[Array], steps: int) -> Array:
        """For each step, the block-diagonal matrix of the parameters' values."""
        gains = np.zeros((steps, *self.moving))
        for value, (p, q) in zip(values, self._places(), strict=True):
            gains[:, p, q] = value
        return gains

    def along(self, paths: Paths, steps: int) -> Array:
        return self.gains([m.values(p) for m, p in zip(self.parameters, paths, strict=True)], steps)

    def gradients(self, costate: Array, q: Array) -> list[Array]:
        """Each parameter's gradient, from q and the derivative of the harm with respect to p."""
        return [(costate[:, p, None] * q[:, None, at]).real for p, at in self._places()]

    def best(self, gradients: Sequence[Array], step: float, *, periodic: bool) -> Paths:
        """Each parameter's path that is worst to first order."""
        pairs = zip(self.parameters, gradients, strict=True)
        return tuple(parameter.best(gradient, step, periodic) for parameter, gradient in pairs)

    def blend(self, old: Paths, new: Paths, gradients: Sequence[Array], share: float) -> Paths:
        each = zip(self.parameters, old, new, gradients, strict=True)
        return tuple(parameter.blend(a, b, gradient, share) for parameter, a, b, gradient in each)

    def averaged(self) -> StateSpace:
        """The image from (w, d) to (u, e), with each parameter at the mean of its gains."""
        mean = self.gains([parameter.gains.mean(axis=0) for parameter in self.parameters], 1)[0]
        return close_first(self.image, StateSpace.static(mean))

    def members_along(self, paths: Paths, step: float, *, periodic: bool) -> tuple[Operator, ...]:
        members = list(self.members)
        for parameter, path in zip(self.parameters, paths, strict=True):
            members[parameter.index] = parameter.member(path, step, periodic)
        return tuple(members)


def lpv_model(
    problem: Problem,
    members: Sequence[Operator],
    parameters: Sequence[VaryingParameter] = (),
    order: int = PADE_ORDER,
) -> LpvModel:
    """The parameters replace their blocks' members; the others must be LTI."""
    stand_ins = rational(members, problem.uncertainty, order, problem._time)
    for parameter in parameters:
        stand_ins[parameter.index] = VaryingGain([0, 1], parameter.gains[:2])
    lft = close_lft(problem, stand_ins)
    q, p = channels(sorted(lft.elements, key=lambda element: element.port.p.start))
    e, d = (np.arange(s.start, s.stop) for s in (lft.loop.e, lft.loop.d))
    G, time = time_invariant(lft)
    return LpvModel(problem, tuple(members), tuple(parameters), G[np.r_[q, e], np.r_[p, d]], time)


def time_invariant(lft: PartlyClosedLft) -> tuple[StateSpace, TimeDomain]:
    """The LFT's system. If it is sampled, its inputs are held, and its outputs read in mid-step.

    The state is then that just before a sample, with sat(u) in the place of u.
    """
    G, K = lft.system, lft.problem.controller
    if K is None or not is_sampled(lft.problem):
        return G, lft.loop.time
    (after, on_w), n, step = lft.sampling, G.order, K.sample_time or 0.0
    eye, w = np.eye(after.shape[1]), n + lft.loop.d.start - len(K.D) + np.arange(len(K.D))
    after = after.copy()
    after[:, w] = on_w
    half = zero_order_hold(np.hstack([G.A, G.B]), step / 2)
    middle = half @ np.vstack([after, eye[n:]])
    end = (half @ middle)[:n]
    end[lft.states["u"]] -= eye[w]
    if not np.isfinite(end).all():
        raise np.linalg.LinAlgError("the flow overflows within one period")
    return from_rows(end, np.hstack([G.C, G.D]) @ middle), Discrete(step)


def nyquist(time: TimeDomain) -> float:
    return np.pi / time.step if time.step else np.inf


def tustin(G: StateSpace, step: float) -> StateSpace:
    """The discrete system that Tustin's rule, which is the implicit midpoint rule, makes of G."""
    return Discrete(step).from_continuous(StateSpace(G.A * step, G.B * step, G.C, G.D))


def inverse_tustin(system: StateSpace, step: float) -> StateSpace:
    G = Discrete(step).continuous(system)
    return StateSpace(G.A / step, G.B / step, G.C, G.D)


def limits_of(problem: Problem) -> Saturation | None:
    """Those on the inputs of all dead zones in the loop."""
    limits = problem.saturation
    return None if limits is None or problem.controller is None else DeadZone(limits).limits


def is_delayed(member: object) -> bool:
    return isinstance(member, VaryingDelay) or (isinstance(member, PureDelay) and member.delay > 0)


def unsaturated(problem: Problem) -> Problem:
    """The loop that small signals see. Rate limits stay, since the actuators' lag is in them."""
    kept = problem.saturation if has_rate(problem.saturation) else None
    return attrs.evolve(problem, saturation=kept, objective=None)


def uncontrolled(problem: Problem) -> Problem:
    """The linear loop that signals see which dwarf the actuators."""
    return attrs.evolve(problem, saturation=None, controller=None, objective=None)


def with_idle_controller(problem: Problem, state: Array) -> Array:
    """A state of the uncontrolled loop as one of the whole loop, with xc and v at zero."""
    lft = close_lft(problem, [StateSpace.static(np.zeros(b.shape)) for b in problem.uncertainty])
    n = problem.plant.size("x")
    return np.insert(state, n, np.zeros(lft.loop.system.order - n))
