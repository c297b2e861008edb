"""A sampled controller on a continuous plant, as a system that flows and jumps.

Its state is (x, xc, v), where v is the input that is being held. Between the samples xc and v are
constant. At a sample the controller first reads y, and then moves xc and sets v to sat(u).

A block acts between the samples or at them. The limits on u act at them, and limits on the rate
between them. A memoryless block whose output is measured does both, through two ports.
"""

from __future__ import annotations

import re
from typing import Any, final

import attrs
import numpy as np

from iqcore._errors import InputError
from iqcore._linear.arithmetic import Entries, nonzero
from iqcore._linear.arrays import selectors, spans
from iqcore._linear.statespace import StateSpace, from_rows
from iqcore._linear.time_domain import Discrete, TimeDomain
from iqcore._model.augmented import augmented_plant
from iqcore._model.controller import Controller
from iqcore._model.factorization import Factorization
from iqcore._model.loop import SATURATION, BlockKey, Loop, Port, ports_of
from iqcore._model.problem import Problem, is_regional, is_sampled
from iqcore._model.saturation import DeadZone, Saturation, has_rate
from iqcore._model.uncertainty import Uncertainty

RATE = "saturation.rate"
_FILTER = "Put the sensor's anti-aliasing filter in the plant."


@final
@attrs.frozen(eq=False, kw_only=True)
class SampledLoop(Loop):
    """`system` has the rate of the flow, and the outputs of every port.

    Attributes
    ----------
    jump
        The state just after a sample, as rows on the state and the inputs just before it.
    instant
        The keys of the ports that act at the samples.
    held
        Where v lies in the state.
    """

    period: float
    jump: Any
    instant: frozenset[BlockKey]
    held: slice

    def at_samples(self, port: Port) -> bool:
        return port.key in self.instant


def period_of(problem: Problem) -> float:
    """The sample time of a sampled problem's controller."""
    period = problem.controller and problem.controller.sample_time
    assert isinstance(period, float)
    return period


def sample_time_at(loop: Loop, port: Port) -> float | None:
    """That of the signals which a port of any loop joins."""
    if isinstance(loop, SampledLoop):
        return loop.period if loop.at_samples(port) else None
    return loop.time.step


def loop_time(problem: Problem) -> TimeDomain:
    """That of any problem's controller, in which the loop's poles are given."""
    return Discrete(period_of(problem)) if is_sampled(problem) else problem._time


def owner_of(key: BlockKey) -> BlockKey:
    """The key of the problem's block behind a port of any loop."""
    if twin := re.fullmatch(r"uncertainty\[(\d{1,9})\] at the samples", str(key)):
        return int(twin[1])
    return SATURATION if key == RATE else key


def is_twin_key(key: BlockKey) -> bool:
    """Whether it names a block's second port."""
    return owner_of(key) != key


def sampled_loop(
    problem: Problem, entries: Entries = np.asarray, *, expanded: bool = True
) -> SampledLoop:
    """The loop of a sampled problem, in the arithmetic that `entries` chooses."""
    K, m, limits = problem.controller, entries, problem.saturation
    assert K is not None
    _require_known_claim(problem)
    plant, uncertainty = augmented_plant(problem, K.measurement, m, expanded=expanded)
    blocks: dict[BlockKey, Uncertainty] = dict(enumerate(uncertainty))
    measured = _measured_ports(problem, K, ports_of(blocks), expanded=expanded)
    twins: dict[BlockKey, Uncertainty] = {
        f"{port.title} at the samples": port.block for port in measured
    }
    own_p, own_q = (sum(block.shape[axis] for block in uncertainty) for axis in (0, 1))
    blocks |= twins
    if limits is not None:
        blocks |= {RATE: DeadZone(Saturation(limits.rate))} if has_rate(limits) else {}
        blocks[SATURATION] = DeadZone(Saturation(lower=limits.lower, upper=limits.upper))
    (nu, ny), nd, ne = K.D.shape, problem.plant.size("d"), problem.plant.size("e")
    nr, nw, twin_p = nu * has_rate(limits), nu * (limits is not None), _channels(measured, "p")
    x, xc, v, p, p_now, r, w, d = selectors(
        plant.order, K.order, nu, own_p, len(twin_p), nr, nw, nd
    )
    w, (q, asked, e, y) = np.eye(nu, nw) @ w, spans([own_q, nr, ne, ny])
    flowing = np.vstack([x, p, r, d, v])
    outputs = np.hstack([plant.C, plant.D])
    seen = outputs @ flowing
    read = outputs @ np.vstack([x, np.eye(own_p)[:, twin_p] @ p_now, 0 * r, 0 * d, v])
    u = m(K.C @ xc + K.Dw @ w) + m(K.D) @ read[y]
    jump = np.vstack([m(x), m(K.A @ xc + K.Bw @ w) + m(K.B) @ read[y], u + m(-w)])
    rate = np.vstack([np.hstack([plant.A, plant.B]) @ flowing, 0 * xc, 0 * v])
    signals = [seen[q], read[_channels(measured, "q")], seen[asked], u[:nw], seen[e]]
    return SampledLoop(
        system=from_rows(rate, np.vstack(signals)),
        ports=ports_of(blocks),
        measure=problem._measure,
        period=period_of(problem),
        jump=jump,
        instant=frozenset([*twins, SATURATION]),
        held=slice(len(rate) - nu, len(rate)),
    )


def sampling_fault(factorization: Factorization, port: Port, pattern: Loop) -> str | None:
    """Why a constraint cannot serve at this port, if the loop is a sampled one."""
    if not isinstance(pattern, SampledLoop):
        return None
    if factorization.reads_derivative and pattern.system.C[port.q, pattern.held].any():
        return "it reads the derivative of the block's input, which jumps at the samples"
    if pattern.at_samples(port) and factorization.filter.order and pattern.measure.weighted:
        return "it has a filter, whose weight for each step is not exactly that of the flow"
    return None


def _require_known_claim(problem: Problem) -> None:
    if problem._measure.impulsive:
        raise InputError(
            f"objective.measure: the {problem._measure.title} of a sampled loop depends on when "
            "the impulse comes, and is not certified; ask for energy_to_peak"
        )
    for name in ("min_decay", "min_damping", "max_frequency"):
        if getattr(problem.objective, name):
            raise InputError(
                f"objective.{name}: a sampled loop has no pole region; leave it out, or ask for "
                'measure = "decay_rate"'
            )


def _channels(ports: list[Port], signal: str) -> list[int]:
    return [k for at in (getattr(port, signal) for port in ports) for k in range(at.start, at.stop)]


def _measured_ports(
    problem: Problem, K: Controller, ports: tuple[Port, ...], *, expanded: bool
) -> list[Port]:
    """Those whose output reaches the controller without passing a state."""
    pattern: StateSpace = augmented_plant(problem, K.measurement, nonzero, expanded=expanded)[0]
    used = np.asarray(K.B.any(axis=0) | K.D.any(axis=0))
    reached = np.asarray(pattern.D[len(pattern.D) - len(used) :][used].any(axis=0))
    for _ in ports:
        for port in ports:
            reached |= reached[port.p].any() & pattern.D[port.q].any(axis=0)
    measured = [port for port in ports if reached[port.p].any()]
    for port in measured:
        if not port.block.properties.memoryless:
            raise InputError(
                f"plant.Dyp: {port.title} has memory and reaches the sampled y directly, and no "
                f"bound on its energy bounds its samples. {_FILTER} A delay may also go on u."
            )
    disturbed = problem._measure.has_gain or (
        is_regional(problem) and problem.objective.disturbance_norm is not None
    )
    end = len(reached) - problem.plant.size("u")
    if disturbed and reached[end - problem.plant.size("d") : end].any():
        raise InputError(
            "plant.Dyd: d reaches the sampled y without passing a state. No bound on its energy "
            f"bounds its samples, so there is no finite L2 gain, and no proof. {_FILTER}"
        )
    return measured
