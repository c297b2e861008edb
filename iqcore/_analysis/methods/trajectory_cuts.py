"""The dissipation inequality, integrated along trajectories, as a bound on P that is free of P.

Along a trajectory from ξ to rest, ξᵀPξ is at least the integral of the terms. Along one from rest
to ξ, it is at most minus that integral. The trajectories form a linear space, so all combinations
of those that are known give one small matrix inequality in the parameters. It is exact, with its
slope, at the parameters for which each of them is the worst.
"""

from __future__ import annotations

import itertools

import attrs
import numpy as np
from scipy import linalg

from iqcore._iqc.inequality import Inequality
from iqcore._iqc.parameters import Parameters
from iqcore._linear.affine import Affine, from_coefficients
from iqcore._linear.arrays import Array, largest, spans
from iqcore._linear.lyapunov import solve_sylvester

_KEPT = 16
_INDEPENDENT = 1e-7
"""The share of the energy below which a combination of trajectories is left to rounding."""


@attrs.frozen(eq=False)
class Trajectories:
    """Motions of dx/dt = Tᵀx, for a real Schur form T, from each column of `starts`.

    `ends` holds what each is in the variables of the side condition. As rows on x, `signals` are
    those of the inequality, `inputs` its (p, d), and `extra` is the signal of the perturbation.
    """

    T: Array
    starts: Array
    ends: Array
    signals: Array
    inputs: Array
    extra: Array

    @classmethod
    def of(cls, F: Array, starts: Array, ends: Array, *rows: Array) -> Trajectories:
        """The same from dξ/dt = Fξ, and the three kinds of rows on ξ."""
        T, U = linalg.schur(F.T)
        return cls(T, U.T @ starts, ends, *(row @ U for row in rows))


class TrajectoryCuts:
    """The latest trajectories, and the integral of each term for each pair of them.

    `free` holds directions of the side condition in which there is no state.
    """

    def __init__(self, signals: Inequality, space: Parameters, free: Array) -> None:
        self._space, self._free = space, free
        self._spans = spans([len(s) for s in signals.signals()])
        self._known: list[Trajectories] = []
        self._integrals = np.zeros((len(space) + 4, 0, 0))

    def __len__(self) -> int:
        return len(self._known)

    def add(self, new: Trajectories) -> Array:
        """Returns the energy of the extra signal on each of them."""
        if len(self._known) == _KEPT:
            old = self._known.pop(0).starts.shape[1]
            self._integrals = self._integrals[:, old:, old:]
        self._known.append(new)
        row = np.concatenate([self._products(new, other) for other in self._known], axis=2)
        before, count = self._integrals.shape[1], row.shape[1]
        self._integrals = np.pad(self._integrals, [(0, 0), (0, count), (0, count)])
        self._integrals[:, before:], self._integrals[:, :, before:] = row, row.swapaxes(1, 2)
        return self._integrals[-2].diagonal()[before:]

    def _products(self, left: Trajectories, right: Trajectories) -> Array:
        """For each parameter its term; then eᵀe, dᵀd, and the squares of the extra and inputs."""
        shape = left.starts.shape[1], right.starts.shape[1]
        found = np.zeros((len(self._integrals), *shape))
        *zs, e, d = self._spans
        extra, inputs = left.extra.T @ right.extra, left.inputs.T @ right.inputs
        for a, b in itertools.product(*map(range, shape)):
            Y = -np.outer(left.starts[:, a], right.starts[:, b])
            solve_sylvester(left.T, right.T, Y)
            cross = left.signals @ Y @ right.signals.T
            for iqc, lift, z in zip(self._space.iqcs, self._space.maps, zs, strict=True):
                found[:-4, a, b] += np.tensordot(iqc.middle, cross[z, z]) @ lift
            squares = np.trace(cross[e, e]), np.trace(cross[d, d])
            found[-4:, a, b] = *squares, np.vdot(extra, Y), np.vdot(inputs, Y)
        return found

    def condition(self, rest: Affine, on_d: Affine, on_extra: Affine | float) -> Affine:
        """The side condition whose part without P is `rest`, with the bound in the place of P."""
        ends = np.hstack([known.ends for known in self._known])
        basis = self._orthonormal(ends)
        directions = np.hstack([ends @ basis, self._free])
        basis = np.pad(basis, [(0, 0), (0, self._free.shape[1])])
        integrals = basis.T @ self._integrals @ basis
        integrals = (integrals + integrals.swapaxes(1, 2)) / 2
        terms = from_coefficients(self._space.unknown, integrals[:-4]) + integrals[-4]
        terms = terms - on_d * integrals[-3] + on_extra * integrals[-2]
        return directions.T @ rest @ directions - terms

    def _orthonormal(self, ends: Array) -> Array:
        """Independent combinations. A trajectory is known by its end and by its inputs."""
        energy, sizes = self._integrals[-1], np.linalg.norm(ends, axis=1, keepdims=True)
        relative = ends / np.where(sizes > 0, sizes, 1.0)
        gram = sum(M / (largest(M) or 1.0) for M in (energy, relative.T @ relative))
        root = np.diag(gram) ** -0.5
        values, vectors = np.linalg.eigh(gram * np.outer(root, root))
        kept = values > _INDEPENDENT * largest(values)
        return root[:, None] * vectors[:, kept] / np.sqrt(values[kept])
