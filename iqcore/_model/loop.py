"""The plant and controller as one linear system, open at every block."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import attrs
import numpy as np

from iqcore._errors import InputError
from iqcore._linear.arithmetic import Entries, solve_feedback
from iqcore._linear.arrays import Array, block_diagonal, selectors, spans
from iqcore._linear.statespace import StateSpace, close_first, from_rows, side_by_side
from iqcore._linear.time_domain import CONTINUOUS, TimeDomain
from iqcore._model.augmented import augmented_plant
from iqcore._model.controller import Controller
from iqcore._model.measures import STABILITY, Measure
from iqcore._model.problem import Problem, is_sampled
from iqcore._model.saturation import DeadZone, has_rate
from iqcore._model.uncertainty import Uncertainty, centre_of, nominal_model

BlockKey = int | str
SATURATION = "saturation"


@attrs.frozen(eq=False)
class Port:
    """A block, and the outputs `q` and inputs `p` of the loop that it joins."""

    key: BlockKey
    block: Uncertainty
    q: slice
    p: slice

    @property
    def title(self) -> str:
        return self.key if isinstance(self.key, str) else f"uncertainty[{self.key}]"


@attrs.frozen(eq=False)
class Loop:
    """The system from (p, d) to (q, e), on the state (x, xc).

    Here x is the state of the `augmented_plant`, which starts with the plant's own.
    A dead zone is the last block, so that u ends q and w ends p. Without a saturation or without
    a controller there is none. With a `basis`, the state is basis·(x, xc). With a `decay`, every
    signal has the weight exp(decay t).
    """

    system: StateSpace
    ports: tuple[Port, ...]
    time: TimeDomain = CONTINUOUS
    measure: Measure = STABILITY
    basis: Array | None = None
    decay: float = 0.0

    @property
    def d(self) -> slice:
        return slice(self.ports[-1].p.stop if self.ports else 0, self.system.shape[1])

    @property
    def e(self) -> slice:
        return slice(self.ports[-1].q.stop if self.ports else 0, self.system.shape[0])

    def state_at(self, vertices: Array) -> Array:
        """The states, one a row, at which the plant is at these and the controller at rest."""
        basis = np.eye(self.system.order) if self.basis is None else self.basis
        return vertices @ basis[:, : vertices.shape[1]].T

    def port(self, key: BlockKey) -> Port | None:
        return next((port for port in self.ports if port.key == key), None)

    def centre(self) -> Array:
        """The nominal value of all blocks together, with nothing saturated."""
        return self._centre.copy()

    @cached_property
    def _centre(self) -> Array:
        return block_diagonal(*(centre_of(port.block) for port in self.ports))

    def nominal(self) -> StateSpace:
        """The nominal unsaturated loop from d to e, with a finite model for a dead time."""
        models = (nominal_model(port.block) for port in self.ports)
        try:
            return close_first(self.system, side_by_side(np.zeros((0, 0)), *models))
        except np.linalg.LinAlgError:
            raise InputError(
                "plant.Dqp: the algebraic loop through the uncertainty is ill-posed at its "
                "nominal value"
            ) from None

    def in_algebraic_loop(self, port: Port) -> bool:
        """Whether the block's output can reach its own input without passing a state."""
        D, ports = self.system.D, self.ports
        step = np.array([[D[to.q, source.p].any() for source in ports] for to in ports])
        reach = step
        for _ in ports:
            reach = reach | (step @ reach)
        index = [other.key for other in ports].index(port.key)
        return bool(reach[index, index])


def ports_of(blocks: dict[BlockKey, Uncertainty]) -> tuple[Port, ...]:
    outputs = spans([block.shape[1] for block in blocks.values()])
    inputs = spans([block.shape[0] for block in blocks.values()])
    return tuple(
        Port(key, block, q, p)
        for (key, block), q, p in zip(blocks.items(), outputs, inputs, strict=True)
    )


def build_loop(problem: Problem, entries: Entries = np.asarray, *, expanded: bool = False) -> Loop:
    """Join the plant and the controller, in the arithmetic that `entries` chooses.

    Proofs are about the `expanded` loop. Members of the problem's own blocks go in the other.
    """
    if is_sampled(problem):
        raise InputError("controller.sample_time: this job does not take a sampled controller")
    if problem.controller is None and problem.saturation and has_rate(problem.saturation):
        idle = attrs.evolve(problem.saturation, rate=None, bandwidth=None)  # they stay at rest
        problem = attrs.evolve(problem, saturation=idle)
    m, size = entries, problem.plant.size
    K = problem.controller or Controller(D=np.zeros((size("u"), size("x"))))
    plant, uncertainty = augmented_plant(problem, K.measurement, m, expanded=expanded)
    blocks: dict[BlockKey, Uncertainty] = dict(enumerate(uncertainty))
    if problem.saturation is not None and problem.controller is not None:
        blocks[SATURATION] = DeadZone(problem.saturation)
    (nu, ny), nd = K.D.shape, size("d")
    nw, np_ = nu * (SATURATION in blocks), plant.shape[1] - nd - nu
    _, xc, _, w, _ = selectors(plant.order, K.order, np_, nw, nd)
    w = np.eye(nu, nw) @ w

    def parted(on_x: Any, on_inputs: Any) -> tuple[Any, Any]:
        """Signals of the plant: their rows on (x, xc, p, w, d), and their gain on sat(u)."""
        on_xc, on_w = np.zeros((len(on_x), K.order)), np.zeros((len(on_x), nw))
        on_p, on_d, on_u = (on_inputs[:, at] for at in spans([np_, nd, nu]))
        return np.hstack([on_x, on_xc, on_p, on_w, on_d]), on_u

    nq = plant.shape[0] - size("e") - ny
    q, e, y = (parted(plant.C[at], plant.D[at]) for at in spans([nq, size("e"), ny]))
    measured, Dyu = y
    applied = m(K.C @ xc + K.Dw @ w) + m(K.D) @ measured + m(-w)
    if K.measurement != "state" and problem.plant.Dyu.any():
        applied = solve_feedback(m(K.D) @ Dyu, applied, m)
        measured = measured + Dyu @ applied
    rate, q, e = (free + on_u @ applied for free, on_u in (parted(plant.A, plant.B), q, e))
    own = m(K.A @ xc + K.Bw @ w) + m(K.B) @ measured
    u = m(K.C @ xc + K.Dw @ w) + m(K.D) @ measured
    system = from_rows(np.vstack([rate, own]), np.vstack([q, u[:nw], e]))
    return Loop(system, ports_of(blocks), problem._time, problem._measure)
