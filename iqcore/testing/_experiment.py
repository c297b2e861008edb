"""Drive an operator and a filter with many inputs at once, and measure the constraint."""

from __future__ import annotations

from typing import Literal

import attrs
import numpy as np

from iqcore._errors import InputError
from iqcore._linear.arrays import EPS, Array, adjoint
from iqcore._linear.response import Response
from iqcore._linear.statespace import StateSpace
from iqcore._model.factorization import Factorization
from iqcore._model.operators import Nonlinearity, Operator, PureDelay, VaryingGain
from iqcore._model.uncertainty import centre_of
from iqcore._simulation.history import whole_steps
from iqcore.testing._family import Family
from iqcore.testing._grid import Delay, grid, source
from iqcore.testing._integrate import Integrator, gauss, quadratic_fit, run, snapped
from iqcore.testing._signals import weights

Claim = Literal["hard", "terminal_cost", "soft"]
TOLERANCE = 1e-7
"""The share by which a member may exceed a bound that is found by iteration, as a norm is."""
_ROUNDING = 1e-10
_NODES_ON_A_CURVE = 32
_TIME_CONSTANTS_TO_REST = 30


def claims_of(f: Factorization) -> list[Claim]:
    """What the factorization says about its integral. Each of the others implies the soft one."""
    terminal: list[Claim] = [] if f.terminal_cost is None else ["terminal_cost"]
    return ["hard" if f.hard else "soft", *terminal]


def rounding(family: Family, operator: Operator) -> float:
    """The share of an integral's terms, were nothing to cancel, that rounding may account for.

    Steps are snapped to 36 bits, and a slow mode loses digits beside a fast one.
    """
    own = operator.poles() if isinstance(operator, StateSpace) else np.zeros(0)
    poles = np.append(family.response.poles, own)
    stiffness = np.abs(poles).max() / -poles.real.max() if len(poles) else 0.0
    return (TOLERANCE if len(own) else _ROUNDING) + 16 * EPS * float(stiffness)


@attrs.frozen(eq=False)
class Trace:
    """Each array has the axes (step or horizon, signal, ...).

    Attributes
    ----------
    states
        ψ at each horizon.
    products
        ∫ z zᵀ dt up to each horizon.
    ceilings
        The norm that each entry of z could have up to each horizon, were nothing to cancel.
    misfits
        A bound on the norm of the error of the fit to each entry of p, up to each horizon.
    """

    states: Array
    products: Array
    ceilings: Array
    misfits: Array


@attrs.frozen(eq=False)
class Integrals:
    """The claimed quantity, the size of its terms, and bounds on its two errors.

    `ceiling` is that size were nothing to cancel. The axes are (horizon, signal, θ).
    """

    value: Array
    size: Array
    ceiling: Array
    rounding: Array
    fitting: Array


class Experiment:
    """One operator, moved `share` of the way out from the centre, and one timing of the input.

    Steps end wherever the input or the operator bends or jumps, so that q and p are polynomials
    on each and the integrals are exact. The exception is a ramp through a nonlinearity, where p
    is fitted; `pieces` then cuts each step into as many.

    In discrete time the input is held for whole numbers of samples. Under a weight the operator
    gets the input as it is, and the filter gets q and p times exp(αt).
    """

    def __init__(
        self,
        family: Family,
        operator: Operator,
        share: float,
        claim: Claim,
        durations: Array,
        hold: bool,
        pieces: int = 1,
    ) -> None:
        if hold and family.factorization.reads_derivative:
            raise InputError("signal: must not jump, since the filter reads its derivative")
        if (step := family.step) is not None:
            if not hold:
                raise InputError("signal: must be held, since time is discrete")
            durations = np.maximum(np.round(durations / step), 1) * step
        self.family, self.operator, self.share, self.claim = family, operator, share, claim
        self.durations, self.hold = durations, hold
        self.exact = hold or not isinstance(operator, Nonlinearity)
        self._centre = centre_of(family.block)
        self._integrator = self._integrator_for(operator)
        self.times = grid(operator, durations, step, soft=claim == "soft")
        if pieces > 1 and not self.exact:
            finer = np.linspace(self.times[:-1], self.times[1:], pieces, False)
            self.times = np.append(finer.T, self.times[-1])
        starts, widths = self.times[:-1], np.diff(self.times)
        lengths = snapped(widths) if step is None else np.round(widths / step)
        rest = self._rest() if claim == "soft" else 0.0
        self._Phi, self._E = self._integrator.matrices(lengths, rest)
        self._lengths, self._spans = lengths, self._integrator.spans(lengths)
        self._growth = np.exp(family.decay * starts)[:, None, None]
        self._nodes = 3 if self.exact else _NODES_ON_A_CURVE
        # A misfit is also read at the ends of each step, where a bend can hide from the nodes.
        self._at = np.append(gauss(self._nodes)[0], [] if self.exact else [0, 1])
        # The polynomial of a discrete step goes from its first sample to its last.
        instants = (
            starts[:, None] + (widths if step is None else (lengths - 1) * step)[:, None] * self._at
        )
        self._rounding = rounding(family, operator)
        self._weights = weights(durations, hold, instants + (step or 0.0) / 2)
        if isinstance(operator, Delay):
            self._delayed = weights(durations, hold, source(operator, instants, step))
        elif isinstance(operator, VaryingGain):
            self._gains = operator(instants).swapaxes(2, 3)

    @property
    def fading(self) -> Array:
        """For each row of an input, the factor that undoes the weight at its end."""
        return np.exp(-self.family.decay * np.cumsum(self.durations))[:, None]

    def _integrator_for(self, operator: Operator) -> Integrator:
        """An operator's states join the filter's, ahead of them; its feedthrough stays in p."""
        if not isinstance(operator, StateSpace) or not operator.order:
            return self.family.integrator
        Psi, (rows, columns) = self.family.factorization.filter, operator.shape
        member, inputs = self.family.weighted(operator), Psi.shape[1]
        C = np.eye(inputs, rows, -columns) @ member.C * self.share
        B = member.B @ np.eye(columns, inputs)
        return self.family.integrator_of(Psi @ StateSpace(member.A, B, C, np.eye(inputs)))

    def _rest(self) -> float:
        """A length in which the states die away."""
        system, step = self._integrator.system, self.family.step
        if not system.order:
            return 0.0
        rest = max(
            _TIME_CONSTANTS_TO_REST / self.family.time.decay(system.poles()), 1e-3 * self.times[-1]
        )
        return float(
            2 ** np.ceil(np.log2(rest if step is None else rest / step + 2 * system.order))
        )

    def _output(self, values: Array, q: Array) -> Array:
        """p at the nodes, with the axes (signal, step, node, channel)."""
        operator = self.operator
        if isinstance(operator, Nonlinearity):
            p = np.asarray(operator.function(q), dtype=float)
        elif isinstance(operator, VaryingGain):
            p = np.einsum("bsnq,snqp->bsnp", q, self._gains)
        elif isinstance(operator, Delay):
            p = _sampled(self._delayed, values)
        else:
            p = q @ self.family.time.from_continuous(operator).D.T
        return p if self.share == 1 else self.share * p + (1 - self.share) * q @ self._centre.T

    def _inputs(self, values: Array) -> tuple[Array, Array]:
        """The filter's input as c₀ + c₁τ + c₂τ², and the largest misfit of p on each step.

        The axes are (step, signal, coefficient, channel) and (step, signal, channel).
        """
        f, fit = self.family.factorization, quadratic_fit(self._nodes)
        sampled = _sampled(self._weights, values)
        output = self._output(values, sampled)
        both = np.concatenate([sampled, output], axis=3)[:, :, : self._nodes]
        parts = [(fit @ both).swapaxes(0, 1)]
        q, p = np.split(parts[0], [values.shape[2]], axis=3)
        first = np.eye(3, 1)
        if f.reads_derivative:
            slope = first * q[:, :, 1:2] / self._lengths[:, None, None, None]
            parts.append(slope + self.family.decay * q)
        if f.levels is not None:  # r enters as -2 λ p r, so this is the r that does most harm
            mean = p[:, :, :1] + p[:, :, 1:2] / 2 + p[:, :, 2:] / 3
            parts.append(first * f.levels * np.sign(mean))
        inputs = np.concatenate(parts, axis=3) * self._growth[..., None]
        if self.exact:
            return inputs, np.zeros_like(p[:, :, 0])
        misfit = np.vander(self._at, 3, increasing=True) @ p - output.swapaxes(0, 1)
        return inputs, np.abs(misfit).max(axis=2) * self._growth

    def samples(self, values: Array) -> tuple[Array, Array]:
        """Weighted samples of z, and ψ, for `values` as (signal, row, channel)."""
        return self._run(self._inputs(values)[0])

    def _run(self, inputs: Array) -> tuple[Array, Array]:
        inputs = _padded(inputs, len(self._Phi))
        states, z = run(self._Phi, self._E, inputs.reshape(*inputs.shape[:2], -1))
        return z, states[:, :, states.shape[2] - self.family.factorization.filter.order :]

    def trace(self, values: Array) -> Trace:
        inputs, misfit = self._inputs(values)
        z, states = self._run(inputs)
        peaks = np.abs(inputs).sum(axis=2), misfit
        energies = (_padded(x**2 * self._spans[:, None, None], len(z)) for x in peaks)
        steps = z.swapaxes(2, 3) @ z, *energies
        horizons = slice(-1 if self.claim == "soft" else 0, None)
        products, energy, misfits = (_accumulated(x)[horizons] for x in steps)
        ceilings = _norms(products) + np.sqrt(energy) @ self.family.gains.T
        return Trace(states[horizons], products, ceilings, np.sqrt(misfits))

    def integrals(self, trace: Trace, thetas: Array) -> Integrals:
        """The fit's error is bounded by the inequality of Cauchy and Schwarz."""
        family, (rows, columns) = self.family, self.family.block.shape
        p, M = slice(columns, columns + rows), np.tensordot(thetas, family.middle, 1)
        value, norms = _paired(trace.products, M), _norms(trace.products)
        terms = [(np.abs(M), norms, trace.ceilings, family.gains[:, p])]
        if self.claim == "terminal_cost" and trace.states.shape[2]:
            Z, ends = np.tensordot(thetas, family.cost, 1), np.abs(trace.states)
            value = value + _form(trace.states, Z, trace.states)
            terms.append((np.abs(Z), ends, ends, family.reach[:, p]))
        size, ceiling, fitting = np.zeros((3, *value.shape))
        for sizes, own, most, gains in terms:
            size += _form(own, sizes, own)
            ceiling += _form(most, sizes, most)
            if not self.exact:
                shift = trace.misfits @ gains.T
                fitting += _form(shift, sizes, 2 * own + shift)
        return Integrals(value, size, ceiling, self._rounding * ceiling, fitting)

    def slopes(self, trace: Trace, horizon: int, signal: int) -> Array:
        """The claimed quantity is θ times this vector."""
        values = np.tensordot(self.family.middle, trace.products[horizon, signal])
        if self.claim == "terminal_cost":
            state = trace.states[horizon, signal]
            return values + self.family.cost @ state @ state
        return values


def _padded(steps: Array, count: int) -> Array:
    """With zeros for the step of rest, if there is one."""
    return steps if len(steps) == count else np.concatenate([steps, 0 * steps[:1]])


def _sampled(shares: Array, values: Array) -> Array:
    flat = shares.reshape(-1, shares.shape[2]) @ values
    return flat.reshape(len(values), *shares.shape[:2], values.shape[2])


def _paired(products: Array, matrices: Array) -> Array:
    flat = products.reshape(-1, matrices[0].size) @ matrices.reshape(len(matrices), -1).T
    return flat.reshape(*products.shape[:2], len(matrices))


def _form(left: Array, matrices: Array, right: Array) -> Array:
    return _paired(left[..., :, None] * right[..., None, :], matrices)


def _norms(products: Array) -> Array:
    return np.sqrt(np.einsum("sbii->sbi", products))


def _accumulated(steps: Array) -> Array:
    """The running sum, in place; `cumsum` is slow along a first axis."""
    for k in range(1, len(steps)):
        steps[k] += steps[k - 1]
    return steps


def steady_member(family: Family, member: StateSpace) -> StateSpace:
    """The continuous image of a member as it acts on weighted signals."""
    return family.time.continuous(family.weighted(member)) if family.decay else member


def steady_outputs(
    family: Family, operator: StateSpace | PureDelay, share: float, omegas: Array
) -> tuple[Array, Array]:
    """At each frequency, the matrix from q to z with r = 0, and its size were nothing to cancel.

    The frequencies are those of the continuous image.
    """
    f, (rows, columns) = family.factorization, family.block.shape
    s, eye = 1j * omegas[:, None, None], np.eye(columns)
    if isinstance(operator, PureDelay):
        step, true = family.step, family.time.frequency(omegas)[:, None, None]
        delay = operator.delay if step is None else whole_steps(operator.delay, step) * step
        gain = np.exp((family.decay - 1j * true) * delay) * eye
    else:
        gain = Response(steady_member(family, operator))(omegas)
    parts = [eye + 0 * s, share * gain + (1 - share) * centre_of(family.block)]
    parts += [s * eye] * f.reads_derivative
    parts += [np.zeros((len(omegas), rows, columns))] * (f.levels is not None)
    inputs = np.concatenate(parts, axis=1)
    return family.response(omegas) @ inputs, family.gains @ np.linalg.norm(inputs, axis=2).T


def steady_forms(outputs: Array, ceilings: Array, middle: Array) -> tuple[Array, Array]:
    """The Hermitian form on q at each frequency, and its size were nothing to cancel."""
    return adjoint(outputs) @ middle @ outputs, (ceilings * (np.abs(middle) @ ceilings)).sum(axis=0)
