"""A factorization as stacks of matrices, and the extreme points of its admissible set."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import clarabel  # type: ignore[import-untyped]
import numpy as np
from scipy import linalg, sparse

from iqcore._iqc.inequality import rows_of
from iqcore._linear.affine import Affine, as_affine, coefficients_of, evaluate
from iqcore._linear.arrays import Array, largest, spans
from iqcore._linear.response import Response
from iqcore._linear.statespace import StateSpace, from_rows
from iqcore._model.factorization import Factorization, conditions_of, coordinates, parameters_of
from iqcore._model.multiplier import Context
from iqcore._model.uncertainty import Uncertainty
from iqcore._sdp import maximize
from iqcore.testing._integrate import Integrator, Summator

_SOLVED_EXTREMES = 4
_LAGS = 512


class Family:
    """One factorization of a multiplier for a block.

    A point θ is a vector that starts with one, for the constant part, and goes on with the scalars
    of the parameters. Each stack has a matrix for each entry of θ.
    """

    def __init__(self, factorization: Factorization, block: Uncertainty, context: Context) -> None:
        self.factorization, self.block, self.context = factorization, block, context
        self.time, self.step, self.decay = factorization._time, context.sample_time, context.decay
        self.unknowns = parameters_of(factorization)
        n, cost = factorization.filter.order, factorization.terminal_cost
        self.middle = coefficients_of(factorization.middle, self.unknowns)
        self.cost = coefficients_of(cost or as_affine(np.zeros((n, n))), self.unknowns)
        self._expressions = [
            kept for c in conditions_of(factorization) if (kept := self._in_use(c)).shape[0]
        ]
        stacks = [coefficients_of(c, self.unknowns) for c in self._expressions]
        sizes = sorted({len(stack[0]) for stack in stacks})
        # Conditions of one size share an array: (θ, condition, row, column).
        self._conditions = [np.stack([s for s in stacks if len(s[0]) == k], 1) for k in sizes]

    def _in_use(self, condition: Affine) -> Affine:
        """Without the rows that are zero whatever the parameters, as the verifier reads it."""
        used = np.asarray(coefficients_of(condition, self.unknowns).any(axis=(0, 1)))
        if used.all():
            return condition
        pick = np.eye(len(used))[used]
        return pick @ condition @ pick.T

    @functools.cached_property
    def integrator(self) -> Integrator:
        """For the filter alone, which serves every operator without a state."""
        return self.integrator_of(self.factorization.filter)

    def integrator_of(self, system: StateSpace) -> Integrator:
        if self.step is None:
            return Integrator(system, self.decay)
        return Summator(system, self.decay * self.step)

    def weighted(self, member: StateSpace) -> StateSpace:
        """A member as it acts on weighted signals. In discrete time, it is given by its image."""
        rate, outputs = rows_of(self.time.from_continuous(member))
        return from_rows(self.time.weighted(rate, np.eye(*rate.shape), self.decay), outputs)

    @functools.cached_property
    def image(self) -> StateSpace:
        """The filter in continuous time. The frequencies of `response` are those of this image."""
        return self.time.continuous(self.factorization.filter)

    @functools.cached_property
    def response(self) -> Response:
        return Response(self.image)

    @functools.cached_property
    def gains(self) -> Array:
        """The peak gain from each input to each output of the filter, were nothing to cancel."""
        Psi, states = self.image, self.response.states(self.response.grid(2))
        return np.abs(Psi.C) @ np.abs(states).max(axis=0) + np.abs(Psi.D)

    @functools.cached_property
    def reach(self) -> Array:
        """The most that each state of the filter can be, for unit energy in each input."""
        Psi = self.factorization.filter
        gramians = [self.time.lyapunov(Psi.A.T, np.outer(b, b)).diagonal() for b in Psi.B.T]
        return np.sqrt(np.abs(gramians)).T

    @functools.cached_property
    def impulse_response(self) -> tuple[Array, Array]:
        """The lengths of steps that cover the filter's memory, and exp(At)B at their middles.

        The steps grow with t, an octave at a time. In discrete time they count samples, and the
        first has B itself.
        """
        Psi, poles = self.factorization.filter, self.response.poles
        if self.step is not None:
            memory = Psi.order + 32 / (self.time.decay(Psi.poles()) * self.step)
            counts = 2.0 ** (np.arange(_LAGS * 2) // 32 - 3).clip(0)
            counts = counts[np.cumsum(counts) - counts < memory]
            middles = (np.cumsum(counts) - (counts + 1) // 2).astype(int)
            return counts, np.array([np.linalg.matrix_power(Psi.A, k) @ Psi.B for k in middles])
        first = 1 / (16 * np.abs(poles).max())
        octaves = int(np.ceil(np.log2(32 / -poles.real.max() / first)))
        doublings = max(round(np.log2(_LAGS / octaves)), 2)
        lengths, states, start = [], [], Psi.B
        for length in first * 2.0 ** (np.r_[0, :octaves] - doublings):
            half = linalg.expm(Psi.A * length / 2)
            run, Phi = (half @ start)[None], half @ half
            for _ in range(doublings):
                run, Phi = np.concatenate([run, Phi @ run]), Phi @ Phi
            start = Phi @ start
            lengths += [length] * len(run)
            states.append(run)
        return np.array(lengths), np.concatenate(states)

    def parameters(self, theta: Array) -> dict[str, Array]:
        """The named matrices of a point."""
        where = spans([len(x) for x in self.unknowns])
        return {
            x.name: evaluate(x.expression(), {x: theta[1:][at]})
            for x, at in zip(self.unknowns, where, strict=True)
        }

    def point(self, parameters: Mapping[str, Any]) -> Array:
        """The point of named matrices."""
        return np.concatenate([[1.0], *(coordinates(x, parameters) for x in self.unknowns)])

    def admits(self, thetas: Array) -> Array:
        """Whether each row of `thetas` is admissible."""
        admitted = np.ones(len(thetas), dtype=bool)
        for stack in self._conditions:
            levels = np.linalg.eigvalsh(np.tensordot(thetas, stack, 1))
            admitted &= (levels[..., 0] >= -1e-14 * np.abs(levels[..., -1])).all(axis=1)
        return admitted

    @functools.cached_property
    def interior(self) -> Array | None:
        """A point at which every condition holds strictly, if one is found."""
        if not self.factorization.constraints:
            eyes = {x.name: np.eye(*x.basis.shape[1:]) * (x.sign != "free") for x in self.unknowns}
            ones = {x.name: x.basis.sum(axis=0) for x in self.unknowns if x.sign == "entrywise"}
            return self.point(eyes | ones)
        values = maximize(0.0, self._expressions).values
        if values is None:
            return None
        return np.concatenate([[1.0], *(values.get(x, np.zeros(len(x))) for x in self.unknowns)])

    @functools.cached_property
    def _search(self) -> _Slice:
        homogeneous = not any(s[0].any() for s in (self.middle, self.cost, *self._conditions))
        return _Slice(self._conditions, self.middle, np.asarray(self.interior), homogeneous)

    def worst(self, values: Array) -> Array:
        """An admissible θ that makes θ·values negative if any does, and else nearly least."""
        return self._search.least(values)

    def extremes(self, rng: np.random.Generator) -> Array:
        """Admissible points: single parameters, other extreme points, and last the interior one."""
        count = len(self.middle)
        units = np.eye(count)[0] + np.vstack([np.eye(count)[1:], -np.eye(count)[1:]])
        points = list(units[self.admits(units)])
        if self.factorization.constraints or any(x.sign == "semidefinite" for x in self.unknowns):
            scales = self._search.scales
            points += [self.worst(rng.normal(size=count) / scales) for _ in range(_SOLVED_EXTREMES)]
        stacked = np.reshape(points, (len(points), count))
        active = np.tensordot(stacked, self.middle, 1).any(axis=(1, 2))
        active |= np.tensordot(stacked, self.cost, 1).any(axis=(1, 2))
        return np.vstack([stacked[active], np.asarray(self.interior)])


class _Slice:
    """A bounded section of the cone of (s, sθ), over which Clarabel minimises linear functions.

    The sign of an integral is the same all along a ray of that cone.
    """

    def __init__(
        self, conditions: list[Array], middle: Array, inside: Array, homogeneous: bool
    ) -> None:
        count, self._inside = len(inside), inside
        stacks = [] if homogeneous else [np.eye(count, 1)[:, :, None, None]]
        for stack in conditions:
            t = np.einsum("k,kcii->ci", inside, stack) ** -0.5
            stacks.append(stack * t[:, :, None] * t[:, None, :])
        self._stacks, self._moving = stacks, np.arange(int(homogeneous), count)
        pull = np.sqrt(sum(((s**2).sum(axis=(1, 2, 3)) for s in stacks), np.zeros(count)))
        own = np.abs(middle).max(axis=(1, 2), initial=0.0)
        pull = np.where(pull > 0, pull, own / (largest(np.tensordot(inside, middle, 1)) or 1.0))
        self.scales = 1 / np.where(pull > 0, pull, 1.0)
        self._whiten = [
            np.linalg.inv(np.linalg.cholesky(np.tensordot(inside, s, 1))) for s in stacks
        ]
        self._program = self._conic_form()

    def _conic_form(self) -> tuple[Any, Array, list[Any]]:
        """Clarabel's A, b and cones: a fixed total trace, a box, and the conditions."""
        moving, scales = self._moving, self.scales[self._moving]
        trace = sum((np.einsum("kcii->k", s) for s in self._stacks), np.zeros(len(self.scales)))
        total = float(trace @ self._inside)
        reach = max(total, 1.0, 2 * largest(self._inside[moving] / scales))
        rows = [trace[None, moving] * scales, np.eye(len(moving)), -np.eye(len(moving))]
        cones = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(2 * len(moving))]
        for stack in self._stacks:
            _, many, size, _ = stack.shape
            i, j = np.tril_indices(size)
            packed = stack[moving][:, :, i, j] * np.where(i == j, 1, np.sqrt(2))
            rows.append(-packed.reshape(len(moving), many * len(i)).T * scales)
            semidefinite = [clarabel.PSDTriangleConeT(size)] * many
            cones += [clarabel.NonnegativeConeT(many)] if size == 1 else semidefinite
        A = np.vstack(rows)
        b = np.zeros(len(A))
        b[0], b[1 : 1 + 2 * len(moving)] = total, reach
        return sparse.csc_matrix(A), b, cones

    def least(self, values: Array) -> Array:
        moving = self._moving
        costs = (values * self.scales)[moving]
        if not costs.any():
            return self._inside
        options = clarabel.DefaultSettings()
        options.verbose, options.max_iter = False, 30
        options.tol_gap_abs = options.tol_gap_rel = options.tol_feas = 1e-6
        none = sparse.csc_matrix((len(moving), len(moving)))
        try:
            solver = clarabel.DefaultSolver(none, costs / largest(costs), *self._program, options)
            found = np.array(solver.solve().x)
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException:  # a panic in Clarabel's Rust code is no Exception
            return self._inside
        step = np.zeros(len(values))
        step[moving] = np.nan_to_num(found) * self.scales[moving] - self._inside[moving]
        point = self._inside + self._room(step) * step
        return point / point[0]

    def _room(self, step: Array) -> float:
        """How much of the step stays admissible; the solver's point may lie just outside."""
        fall = 1.0
        for stack, W in zip(self._stacks, self._whiten, strict=True):
            moved = W @ np.tensordot(step, stack, 1) @ W.swapaxes(1, 2)
            fall = max(fall, -float(np.linalg.eigvalsh(moved).min()))
        return (1 - 1e-7) / fall
