"""The plant and controller as one linear system, open at every block."""

from __future__ import annotations

from collections.abc import Callable

import attrs
import numpy as np

from iqcore._errors import InputError
from iqcore._linear.arrays import Array, block_diagonal, selectors, spans
from iqcore._linear.statespace import StateSpace, close_first
from iqcore._model.controller import Controller
from iqcore._model.problem import Problem
from iqcore._model.saturation import DeadZone
from iqcore._model.uncertainty import Uncertainty, centre_of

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
        return SATURATION if self.key == SATURATION else f"uncertainty[{self.key}]"


@attrs.frozen(eq=False)
class Loop:
    """The system from (p, d) to (q, e), on the state (x, xc).

    A dead zone is the last block, so that u ends q and w ends p. Without a saturation or without
    a controller there is none.
    """

    system: StateSpace
    ports: tuple[Port, ...]

    @property
    def d(self) -> slice:
        return slice(self.ports[-1].p.stop if self.ports else 0, self.system.shape[1])

    @property
    def e(self) -> slice:
        return slice(self.ports[-1].q.stop if self.ports else 0, self.system.shape[0])

    def port(self, key: BlockKey) -> Port | None:
        return next((port for port in self.ports if port.key == key), None)

    def centre(self) -> Array:
        """The nominal value of all blocks together, with nothing saturated."""
        return block_diagonal(*(centre_of(port.block) for port in self.ports))

    def nominal(self) -> StateSpace:
        """The nominal unsaturated loop from d to e."""
        try:
            return close_first(self.system, StateSpace.static(self.centre()))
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


def build_loop(problem: Problem, entries: Callable[[Array], Array] = np.asarray) -> Loop:
    """Join the plant and the controller. This takes sums and products only.

    With ``entries=np.abs`` every term counts by its size, which bounds the rounding error.
    """
    plant, m = problem.plant, entries
    n, nu = plant.size("x"), plant.size("u")
    K = problem.controller or Controller(D=np.zeros((nu, n)))
    blocks: dict[BlockKey, Uncertainty] = dict(enumerate(problem.uncertainty))
    if problem.saturation is not None and problem.controller is not None:
        blocks[SATURATION] = DeadZone(problem.saturation)
    nw = nu if SATURATION in blocks else 0
    x, xc, p, w, d = selectors(n, K.order, plant.size("p"), nw, plant.size("d"))
    w = np.eye(nu, nw) @ w
    y = x if K.measurement == "state" else m(plant.Cy) @ x + m(plant.Dyp) @ p + m(plant.Dyd) @ d
    u = m(K.C) @ xc + m(K.D) @ y + m(K.Dw) @ w
    signals = np.vstack([x, p, d, u + m(-w)])
    rate = np.vstack(
        [
            m(np.hstack([plant.A, plant.Bp, plant.Bd, plant.Bu])) @ signals,
            m(K.A) @ xc + m(K.B) @ y + m(K.Bw) @ w,
        ]
    )
    q = m(np.hstack([plant.Cq, plant.Dqp, plant.Dqd, plant.Dqu])) @ signals
    e = m(np.hstack([plant.Ce, plant.Dep, plant.Ded, plant.Deu])) @ signals
    out, order = np.vstack([q, u[:nw], e]), n + K.order
    system = StateSpace(rate[:, :order], rate[:, order:], out[:, :order], out[:, order:])
    return Loop(system, ports_of(blocks))
