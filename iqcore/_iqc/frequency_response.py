"""A loop's frequency response with every block at its centre, and the units that it suggests."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np

from iqcore._errors import InputError
from iqcore._iqc.inequality import Inequality, compose
from iqcore._linear.arrays import Array
from iqcore._linear.response import Response
from iqcore._linear.scaling import gramian_scales, graph_scales, powers_of_two
from iqcore._linear.statespace import StateSpace
from iqcore._linear.time_domain import CONTINUOUS
from iqcore._model.loop import Loop, Port
from iqcore._model.uncertainty import centre_of


def centring(inequality: Inequality, ports: Sequence[Port]) -> Array:
    """The S with v = S ṽ, where p̃ = p - Δ₀q replaces p at these ports and Δ₀ is the centre."""
    S = np.eye(inequality.rate.shape[1])
    for port in ports:
        S -= inequality.p[port.p].T @ centre_of(port.block) @ inequality.q[port.q]
    n = inequality.order
    try:
        S[n:] = np.linalg.solve(S[n:, n:], np.hstack([-S[n:, :n], np.eye(len(S) - n)]))
    except np.linalg.LinAlgError:
        raise InputError(
            "plant.Dqp: the algebraic loop through the uncertainty is ill-posed at its centre"
        ) from None
    return S


def centred(inequality: Inequality, *, image: bool = True) -> Inequality:
    """The inequality with every block shifted by its centre; by default, its continuous image."""
    if inequality.loop.centre().any():
        inequality = inequality.substituted(centring(inequality, inequality.loop.ports))
    return inequality.continuous() if image else inequality


def _centred_system(loop: Loop) -> StateSpace:
    shifted = centred(compose(loop, ()))
    return shifted.system([shifted.q, shifted.e])


def _nodes(port: Port) -> list[tuple[slice, slice, float]]:
    """The groups of channels of q and p that can be scaled apart, with the gain between them."""
    known = port.block.properties
    reach = (known.sector[1] - known.sector[0]) / 2 if known.sector else 0.0
    bound = known.norm_bound or reach or 1.0
    if known.structure == "full":
        return [(port.q, port.p, bound)]
    pairs = ((port.q.start + k, port.p.start + k) for k in range(port.block.shape[0]))
    return [(slice(i, i + 1), slice(j, j + 1), bound) for i, j in pairs]


@attrs.frozen(eq=False)
class FrequencyResponse:
    """The response from (p - Δ₀q, d) to (q, e), sampled on a grid."""

    loop: Loop
    at: Response
    omegas: Array
    samples: Array

    @classmethod
    def of(cls, loop: Loop) -> FrequencyResponse:
        response = Response(_centred_system(loop))
        omegas = response.grid()
        return cls(loop, response, omegas, response(omegas))

    def __call__(self, omegas: Array) -> Array:
        return self.at(omegas)

    @property
    def poles(self) -> Array:
        return self.at.poles

    @property
    def is_stable(self) -> bool:
        return CONTINUOUS.decay(self.poles) > 0

    def scaled_system(self) -> StateSpace:
        """The system behind the response, with its inputs and outputs in their `units`."""
        inputs, outputs = self.units
        return np.diag(1 / outputs) @ _centred_system(self.loop) @ np.diag(inputs)

    @cached_property
    def units(self) -> tuple[Array, Array]:
        """The sizes of the inputs (p, d) and of the outputs (q, e) when d has size one."""
        loop, peaks = self.loop, np.abs(self.samples).max(axis=0)
        nodes = [(loop.e, loop.d, 1.0), *(node for port in loop.ports for node in _nodes(port))]
        links = np.array(
            [[np.linalg.norm(peaks[q, p]) * b for _, p, _ in nodes] for q, _, b in nodes]
        )
        gain = links[0, 0] + links[0, 1:] @ links[1:, 0] or 1.0
        nodes[0] = (loop.e, loop.d, 1 / gain)
        links[0] /= gain
        scales = graph_scales(links)
        if len(nodes) > 1 and not (links[0, 1:].any() or links[1:, 0].any()):
            # Nothing ties the blocks to d, and one that only sends makes them all drift together.
            scales[0] = np.exp(np.log(scales[1:]).mean())
        outputs, inputs = map(np.ones, peaks.shape)
        for (q, p, bound), scale in zip(nodes, scales / scales[0], strict=True):
            inputs[p], outputs[q] = scale, scale / bound
        return powers_of_two(inputs), powers_of_two(outputs)

    def coordinates(self, inequality: Inequality) -> Array:
        """Scales for v = (ξ, p, d) under which a centred inequality has no units."""
        (inputs, outputs), inequality = self.units, inequality.continuous()
        own = outputs[self.loop.e] if self.loop.measure.has_gain else np.ones(len(inequality.e))
        signals = [inequality.q / outputs[: self.loop.e.start, None], inequality.e / own[:, None]]
        for iqc, at in zip(inequality.iqcs, inequality.filter_states, strict=True):
            signals.append(inequality.stored[at] / inputs[iqc.port.p].max())
        return np.r_[gramian_scales(inequality.system(signals) @ np.diag(inputs)), inputs]
