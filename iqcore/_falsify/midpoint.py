"""A quick discrete model of an LPV model, with its adjoint. It only proposes; `simulate` decides.

It is the implicit midpoint rule, which stays stable on stiff loops and keeps the damping of
lightly damped ones. Its step is warped so that it is exact at one frequency. A discrete loop is its
own model, unless its samples are much closer than the steps that are asked for.
"""

from __future__ import annotations

from typing import final

import attrs
import numpy as np

from iqcore._falsify.lpv import LpvModel, tustin
from iqcore._linear.arrays import Array, adjoint
from iqcore._linear.statespace import StateSpace
from iqcore._model.controller import excess


@final
@attrs.frozen(eq=False)
class Trace:
    """A run: for each step the parameters' gain, (q, u), w and e."""

    gains: Array
    q: Array
    w: Array
    e: Array


@final
@attrs.frozen(eq=False)
class MidpointModel:
    """`system` steps the state by `step`; its inputs and outputs are those in mid-step."""

    lpv: LpvModel
    system: StateSpace
    step: float

    @classmethod
    def tuned(cls, lpv: LpvModel, frequency: float, steps_per_period: int) -> MidpointModel:
        angle, step = 2 * np.pi / steps_per_period, lpv.time.step
        if step and frequency * step > angle / 2:
            return cls(lpv, lpv.system, step)
        warped = 2 * np.tan(angle / 2) / frequency
        return cls(lpv, tustin(lpv.image, warped), angle / frequency)

    @property
    def is_exact(self) -> bool:
        return self.step == self.lpv.problem.plant.sample_time

    @property
    def weight(self) -> float:
        """The share of one step in the energy of a signal."""
        return self.step / (self.lpv.problem.plant.sample_time or 1.0)

    @property
    def _split(self) -> tuple[int, int]:
        """The numbers of entries of (p, w) and of (q, u)."""
        rows, columns = self.lpv.moving
        return rows + self.lpv.actuators, columns + self.lpv.actuators

    def _slopes(self, gains: Array, saturated: Array | float) -> Array:
        """The derivative of (p, w) with respect to (q, u), in each step."""
        (rows, columns), count = self.lpv.moving, self.lpv.actuators
        slopes = np.zeros((len(gains), *self._split))
        slopes[:, :rows, :columns] = gains
        slopes[:, rows + np.arange(count), columns + np.arange(count)] = saturated
        return slopes

    def run(self, d: Array, gains: Array) -> Trace:
        """From rest. Entries may overflow if the loop runs away."""
        G, (ins, outs), (rows, columns) = self.system, self._split, self.lpv.moving
        D, slopes, limits = G.D[:outs, :ins], self._slopes(gains, 0.0), self.lpv.limits
        inverse = np.linalg.inv(np.eye(ins) - slopes @ D)
        from_free, from_w = inverse @ slopes, inverse[:, :, rows:]
        command = (np.eye(outs) + D @ from_free)[:, columns:]
        coupling = (D @ from_w)[:, columns:]
        # A long step can make the dead zone's loop ill-posed, and then any answer will do.
        loops = np.hstack([np.linalg.eigvals(coupling).real, np.einsum("kii->ki", coupling)])
        coupling = coupling * (0.999 / loops.max(axis=1, initial=0.999))[:, None, None]
        A, B, C = G.A, G.B[:, :ins], G.C[:outs]
        push, offset = d @ G.B[:, ins:].T, d @ G.D[:outs, ins:].T
        states, fed = np.empty((len(d), G.order)), np.empty((len(d), ins))
        x = np.zeros(G.order)
        for k in range(len(d)):
            states[k] = x
            free = C @ x + offset[k]
            r = from_free[k] @ free
            if limits is not None:
                r += from_w[k] @ excess(command[k] @ free, coupling[k], limits)
            fed[k] = r
            x = A @ x + B @ r + push[k]
        out = states @ G.C.T + np.hstack([fed, d]) @ G.D.T
        return Trace(gains, out[:, :outs], fed[:, rows:], out[:, outs:])

    def gradient(self, trace: Trace) -> tuple[Array, list[Array]]:
        """The derivatives of the energy of e with respect to d and to the parameters' gains."""
        G, (ins, outs) = self.system, self._split
        slopes = self._slopes(trace.gains, 1.0 * (trace.w != 0))
        inverse = adjoint(np.linalg.inv(np.eye(ins) - slopes @ G.D[:outs, :ins]))
        to_q = adjoint(slopes) @ inverse
        by_state, by_input = trace.e @ G.C[outs:], trace.e @ G.D[outs:]
        direct = np.einsum("kij,kj->ki", to_q, by_input[:, :ins])
        A, B, C = G.A, G.B[:, :ins], G.C[:outs]
        costates, pulls = np.empty((len(slopes), G.order)), np.empty((len(slopes), outs))
        costate = np.zeros(G.order)
        for k in range(len(slopes) - 1, -1, -1):
            costates[k] = costate
            pulls[k] = pull = to_q[k] @ (costate @ B) + direct[k]
            costate = costate @ A + pull @ C + by_state[k]
        total = costates @ G.B + by_input + pulls @ G.D[:outs]
        return total[:, ins:], self.lpv.gradients(total[:, :ins], trace.q)
