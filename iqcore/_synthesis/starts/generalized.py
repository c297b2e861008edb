"""The generalized plant of H∞ control: one system from (d, u) to (e, y)."""

from __future__ import annotations

import math

import attrs
import numpy as np

from iqcore._linear.arrays import Array, block_diagonal, selectors
from iqcore._linear.response import Response
from iqcore._linear.scaling import frequency_range, gramian_scales, powers_of_two, rescaled
from iqcore._linear.statespace import StateSpace, close_first
from iqcore._linear.time_domain import CONTINUOUS, TimeDomain
from iqcore._model.augmented import augmented_plant
from iqcore._model.loop import Port, ports_of
from iqcore._model.measures import MEASURES, Measure
from iqcore._model.problem import Problem
from iqcore._model.uncertainty import centre_of

_ROUNDING = 1e-14


@attrs.frozen(eq=False)
class GeneralizedPlant:
    """The last `controls` inputs of `system` are u, and its last `measurements` outputs are y.

    With `measures_state`, y is the whole state, without noise.
    """

    system: StateSpace
    measurements: int
    controls: int
    measures_state: bool = False
    time: TimeDomain = CONTINUOUS
    measure: Measure = MEASURES["l2"]

    @classmethod
    def opened(cls, problem: Problem, measurement: str = "output") -> GeneralizedPlant:
        """A problem's plant from (p, d, u) to (q, e, y), so that p counts as d and q as e.

        The blocks are its `uncertainty_ports`, and no rate is limited.
        """
        system, blocks = augmented_plant(problem, measurement)
        size, (outputs, inputs) = problem.plant.size, system.shape
        np_, nq = (sum(block.shape[axis] for block in blocks) for axis in (0, 1))
        ny = size("x" if measurement == "state" else "y")
        rows = np.r_[:nq, outputs - size("e") - ny : outputs]
        columns = np.r_[:np_, inputs - size("d") - size("u") : inputs]
        whole_state = measurement == "state" and ny == system.order
        measure = problem._measure if problem._measure.has_gain else MEASURES["l2"]
        return cls(system[rows, columns], ny, size("u"), whole_state, problem._time, measure)

    @classmethod
    def nominal(cls, problem: Problem, measurement: str = "output") -> GeneralizedPlant:
        """A problem's plant with every block at its centre, and nothing saturated."""
        plant = cls.opened(problem, measurement)
        centre = block_diagonal(*(centre_of(port.block) for port in uncertainty_ports(problem)))
        return attrs.evolve(plant, system=close_first(plant.system, StateSpace.static(centre)))

    def image(self) -> GeneralizedPlant:
        """In continuous time, for the H∞ norm. The image of a discrete state is no state."""
        whole_state = self.measures_state and self.time.step is None
        system = self.time.continuous(self.system)
        return GeneralizedPlant(system, self.measurements, self.controls, whole_state)

    @property
    def errors(self) -> int:
        return self.system.shape[0] - self.measurements

    @property
    def disturbances(self) -> int:
        return self.system.shape[1] - self.controls

    def blocks(self) -> tuple[Array, ...]:
        """A, B1, B2, C1, C2, D11, D12 and D21."""
        P, ne, nd = self.system, self.errors, self.disturbances
        outer = (P.A, P.B[:, :nd], P.B[:, nd:], P.C[:ne], P.C[ne:])
        return *outer, P.D[:ne, :nd], P.D[:ne, nd:], P.D[ne:, :nd]

    @property
    def feedthrough(self) -> Array:
        """D22, from u to y."""
        return self.system.D[self.errors :, self.disturbances :]

    def without_feedthrough(self) -> GeneralizedPlant:
        """The plant that measures y - D22 u."""
        direct = block_diagonal(np.zeros((self.errors, self.disturbances)), self.feedthrough)
        return attrs.evolve(self, system=self.system - direct)

    def closed(self, controller: StateSpace) -> StateSpace:
        """The loop from d to e under u = K y. Raises `LinAlgError` if it is ill-posed."""
        outputs, inputs = self.system.shape
        y_first = np.roll(np.arange(outputs), self.measurements)
        u_first = np.roll(np.arange(inputs), self.controls)
        return close_first(self.system[y_first, u_first], controller)


def uncertainty_ports(problem: Problem) -> tuple[Port, ...]:
    """The blocks around the `opened` plant."""
    return ports_of(dict(enumerate(augmented_plant(problem, "state")[1])))


def fed_back(controller: StateSpace, gain: Array) -> StateSpace:
    """The system from y to u = K (y + gain·u). With -D22, it does to a plant what K does to
    that plant without D22."""
    controls, measurements = controller.shape
    u, y = selectors(controls, measurements)
    twice = np.tile(np.eye(controls), (2, 1))
    return close_first(twice @ controller @ (y + gain @ u), StateSpace.static(np.eye(controls)))


@attrs.frozen(eq=False)
class Closed:
    """A controller u = K y, with the gain and the fastest pole of the loop that it closes.

    The gain is in the plant's measure, and infinite if the loop is not stable. In discrete time
    the pole is that of the continuous image.
    """

    controller: StateSpace
    gain: float
    fastest: float

    @classmethod
    def of(cls, plant: GeneralizedPlant, controller: StateSpace) -> Closed:
        loop = plant.closed(controller)
        poles = plant.time.continuous(loop).poles()
        gain = plant.measure.value(loop, plant.time) if (poles.real < 0).all() else math.inf
        return cls(controller, gain, float(np.abs(poles).max(initial=0.0)))


def damped_gains(system: StateSpace) -> tuple[StateSpace, Array]:
    """The system with its poles moved left, and the peak of each entry of its response.

    No integrator or resonance decides those.
    """
    poles = system.poles()
    moving = np.abs(poles)[np.abs(poles) >= frequency_range(poles)[0]]
    shift = 2 * poles.real.max(initial=0.0) + (np.median(moving) if len(moving) else 1.0) / 2
    damped = StateSpace(system.A - shift * np.eye(system.order), system.B, system.C, system.D)
    response = Response(damped)
    sizes = np.abs(response(response.grid(2))).max(axis=0)
    sizes[sizes < _ROUNDING * sizes.max()] = 0
    return damped, sizes


@attrs.frozen(eq=False)
class ScaledPlant:
    """The `given` plant without D22, in units that bring its `damped_gains` near one.

    `gain` is the unit of e.
    """

    given: GeneralizedPlant
    plant: GeneralizedPlant
    gain: float
    x_units: Array
    u_units: Array
    y_units: Array

    @classmethod
    def of(cls, given: GeneralizedPlant) -> ScaledPlant:
        system, ne, nd = given.without_feedthrough().system, given.errors, given.disturbances
        damped, sizes = damped_gains(given.time.continuous(system))
        gain = float(powers_of_two(np.asarray(np.linalg.norm(sizes[:ne, :nd]))))
        u_units = 1 / powers_of_two(np.linalg.norm(sizes[:ne, nd:], axis=0) / gain)
        from_d = np.linalg.norm(sizes[ne:, :nd], axis=1)
        y_units = powers_of_two(np.where(from_d > 0, from_d, sizes[ne:, nd:] @ u_units))
        left = np.diag(1 / np.r_[np.full(ne, gain), y_units])
        right = np.diag(np.r_[np.ones(nd), u_units])
        states = gramian_scales(left @ damped @ right)
        plant = attrs.evolve(given, system=rescaled(left @ system @ right, states))
        return cls(given, plant, gain, states, u_units, y_units)

    @property
    def regular(self) -> bool:
        """Whether D12 and D21 have full rank, by a wide margin."""
        *_, D12, D21 = self.plant.blocks()
        tall = [D12] if self.plant.measures_state else [D12, D21.T]
        return all((np.linalg.eigvalsh(D.T @ D) > 1e-8).all() for D in tall)

    def regularised(self, epsilon: float) -> GeneralizedPlant:
        """The plant with ε·y and ε·u among its errors, and disturbances of size ε on u and y.

        If it can be stabilised at all, it meets every assumption of the Riccati formulas. The
        true loop is a part of its loop, and so has no higher gain. A larger ε asks for a gentler
        controller.
        """
        P = self.plant
        nu, ny = P.controls, P.measurements
        d, on_u, on_y, u = selectors(P.disturbances, nu, 0 if P.measures_state else ny, nu)
        e, y = selectors(P.errors, ny)
        outputs = np.vstack([e, epsilon * y, np.zeros((nu, len(e.T))), y])
        direct = np.vstack([np.zeros((P.errors + ny, len(u.T))), epsilon * u])
        noise = epsilon * np.eye(ny, len(on_y)) @ on_y
        system = outputs @ P.system @ np.vstack([d, u + epsilon * on_u])
        return attrs.evolve(P, system=system + np.vstack([direct, noise]))

    def unscaled(self, controller: StateSpace) -> StateSpace:
        """A controller of the scaled plant, as one of the given plant on the same states."""
        K = np.diag(self.u_units) @ controller @ np.diag(1 / self.y_units)
        return fed_back(K, -self.given.feedthrough)

    def scaled(self, controller: StateSpace) -> StateSpace:
        """The inverse of `unscaled`."""
        K = fed_back(controller, self.given.feedthrough)
        return np.diag(1 / self.u_units) @ K @ np.diag(self.y_units)
