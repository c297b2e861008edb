"""The closed loop as a function of the controller's matrix Θ, and the chain rule through it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import attrs
import numpy as np

from iqcore._analysis.lower_bounds.linear_loop import frozen_system
from iqcore._iqc.inequality import claimed_loop
from iqcore._linear.arrays import Array, block_diagonal, selectors
from iqcore._linear.statespace import StateSpace
from iqcore._model.augmented import augmented_plant
from iqcore._model.controller import Controller
from iqcore._model.linear_witness import Members
from iqcore._model.loop import Loop, Port, ports_of
from iqcore._model.problem import Problem
from iqcore._model.saturation import DeadZone
from iqcore._synthesis.costs.modal import ModalSystem
from iqcore._synthesis.starts.generalized import GeneralizedPlant, fed_back


@attrs.frozen(eq=False)
class OpenLoop:
    """A `Loop` without its controller: the last inputs are u, and the last outputs are (y, w)."""

    plant: GeneralizedPlant
    ports: tuple[Port, ...]
    claimed: Loop

    @classmethod
    def of(cls, problem: Problem, measurement: str) -> OpenLoop:
        """Closing it gives the problem's `claimed_loop`."""
        (plant, _), size = augmented_plant(problem, measurement), problem.plant.size
        nu, ny = size("u"), size("x" if measurement == "state" else "y")
        idle = Controller(D=np.zeros((nu, ny)), measurement=measurement)
        claimed = claimed_loop(attrs.evolve(problem, controller=idle))
        nw = nu * (problem.saturation is not None)
        ne, nd = (part.stop - part.start for part in (claimed.e, claimed.d))
        p, w, d, u = selectors(plant.shape[1] - size("d") - nu, nw, nd, nu)
        q, e, y = selectors(plant.shape[0] - size("e") - ny, size("e"), ny)
        w = np.eye(nu, nw) @ w
        inputs = np.vstack([p, np.eye(size("d"), nd) @ d, u - w])
        outputs = np.vstack([q, np.zeros((nw, len(q.T))), e[:ne], y, np.zeros((nu, len(q.T)))])
        direct = np.zeros((len(outputs), len(u.T)))
        direct[len(q) : len(q) + nw], direct[-nu:] = u[:nw], w
        system = outputs @ plant @ inputs + direct
        return cls(GeneralizedPlant(system, len(y) + nu, nu), claimed.ports, claimed)

    def around(self, system: StateSpace) -> Loop:
        """The blocks around this system."""
        return attrs.evolve(self.claimed, system=system, ports=self.ports)

    @property
    def _loop(self) -> Loop:
        return self.around(self.plant.system)

    def _with(self, system: StateSpace, ports: tuple[Port, ...] = ()) -> OpenLoop:
        return OpenLoop(attrs.evolve(self.plant, system=system), ports, self.claimed)

    def nominal(self) -> OpenLoop:
        return self._with(self._loop.nominal())

    def shrunk(self, share: float, *, regional: bool) -> OpenLoop:
        """With every block at this share of its distance from its centre.

        In a `regional` claim the dead zone stays whole, and d shrinks in its place.
        """
        system, centre = self.plant.system, self._loop.centre()
        (outputs, inputs), (np_, nq) = system.shape, centre.shape
        back = block_diagonal((1 - share) * centre, np.zeros((inputs - np_, outputs - nq)))
        units = np.where(np.arange(inputs) < np_, share, 1.0)
        if regional:
            units[self.ports[-1].p], units[np_ : self.plant.disturbances] = 1.0, share
        return self._with(fed_back(system, back) @ np.diag(units), self.ports)

    def to_actuators(self) -> OpenLoop:
        """The nominal loop from d to what is asked of the actuators, as shares of their limits."""
        opened = self.frozen(None, self.ports[-1:])
        (port,), system = opened.ports, opened.plant.system
        limits = cast(DeadZone, port.block).limits
        units = np.r_[limits._dead_band, np.ones(self.plant.measurements)]
        rows = np.r_[port.q, opened.plant.errors : system.shape[0]]
        return self._with(np.diag(1 / units) @ system[rows, port.p.stop :])

    def frozen(self, members: Members | None, kept: Sequence[Port] = ()) -> OpenLoop:
        """With these members or else the nominal ones in place, and nothing saturated.

        The blocks that are `kept` stay open.
        """
        keys, (outputs, inputs) = [port.key for port in kept], self.plant.system.shape
        shut = [port for port in self.ports if port.key not in keys]
        rows, columns = list(range(outputs)), list(range(inputs))
        rows[: self._loop.e.start] = [i for port in (*shut, *kept) for i in rows[port.q]]
        columns[: self._loop.d.start] = [i for port in (*shut, *kept) for i in columns[port.p]]
        loop = attrs.evolve(self._loop, system=self.plant.system[rows, columns], ports=_first(shut))
        if members is None:
            return self._with(loop.nominal(), _first(kept))
        own = [m for port, m in zip(self.ports, members, strict=False) if port.key not in keys]
        return self._with(frozen_system(loop, tuple(own)), _first(kept))


def _first(ports: Sequence[Port]) -> tuple[Port, ...]:
    """These blocks on the first channels."""
    return ports_of({port.key: port.block for port in ports})


@attrs.frozen(eq=False)
class ClosedLoop:
    """A system whose matrix [A B; C D] changes by `left` dΘ `right`."""

    system: ModalSystem
    left: Array
    right: Array

    def pulled_back(self, gradient: Array) -> Array:
        """A gradient with respect to [A B; C D], as one with respect to Θ."""
        return self.left.T @ gradient @ self.right.T


class Feedback:
    """The linear fractional map from Θ to the closed loop, for controllers of one order."""

    def __init__(self, opened: OpenLoop, order: int) -> None:
        plant = opened.plant
        P, ne, nd = plant.system, plant.errors, plant.disturbances
        rate, new, e = selectors(P.order, order, ne)
        x, xc, d = selectors(P.order, order, nd)
        rows, columns = np.vstack([rate, e]), np.vstack([x, d])
        whole = np.block([[P.A, P.B], [P.C, P.D]])
        (outer, from_u), (to_y, direct) = (
            np.hsplit(half, [len(columns)]) for half in np.vsplit(whole, [len(rows)])
        )
        self.order, self._base = P.order + order, rows.T @ outer @ columns
        self._time = opened.claimed.time
        self._left = np.hstack([new.T, rows.T @ from_u])
        self._right = np.vstack([xc, to_y @ columns])
        self._direct = block_diagonal(np.zeros((order, order)), direct) if direct.any() else None

    def left(self, theta: Array) -> Array:
        """How signals that are added to the controller's rate and output enter the closed loop."""
        if self._direct is None:
            return self._left
        return self._left @ np.linalg.inv(np.eye(len(theta)) - theta @ self._direct)

    def __call__(self, theta: Array) -> ClosedLoop:
        """Raises `LinAlgError` if the loop is ill-posed."""
        left, right = self.left(theta), self._right
        if self._direct is not None:
            right = np.linalg.solve(np.eye(len(right)) - self._direct @ theta, right)
        matrix = self._base + left @ theta @ self._right
        return ClosedLoop(ModalSystem(matrix, self.order, self._time), left, right)
