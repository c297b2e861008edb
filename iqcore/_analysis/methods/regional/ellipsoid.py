"""The least ellipsoid that a loop's state can be held in, from one Riccati equation.

The loop has the inputs v = (p, d) and one more, r = Kξ: the control in a design, or the regional
signal in an analysis. For fixed K and parameters, the dissipation inequality has a least solution
Q = P⁻¹, and the guarantee holds if every Kᵢ Q Kᵢᵀ is in bounds. So Q is not an unknown.
"""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np
from scipy import linalg

from iqcore._analysis.dual.guarantee import energy_level
from iqcore._analysis.methods.regional.pole_barrier import PoleBarrier
from iqcore._iqc.inequality import Inequality
from iqcore._iqc.parameters import Parameters
from iqcore._iqc.terms import IQC
from iqcore._linear.affine import coefficients_of
from iqcore._linear.arrays import Array, block_diagonal, combined, spans
from iqcore._linear.riccati import solve_riccati
from iqcore._model.problem import Problem


@attrs.frozen(eq=False)
class EllipsoidModel:
    """The inequality dV/dt + Σ yⱼ zᵀMⱼz - dᵀd < 0, with signals as rows on (ξ, p, d, r).

    Attributes
    ----------
    signals, middles
        z, and the stack of the Mⱼ. The last parameter is 1/γ².
    shrinking
        What the Mⱼ weigh each p with. Adding a multiple of it shrinks every block.
    conditions
        Stacks that admissible parameters keep positive definite.
    bounds
        The limit on each Kᵢ Q Kᵢᵀ.
    scales
        The user's state is these times ξ.
    regularisation
        The variances of fictitious disturbances on each entry of dξ/dt, and then of r. They make
        the inequality strict, keep Q well conditioned, and put a price on large gains.
    padding
        A diagonal that is added to the inequality on ξ, to outweigh rounding in the verifier.
    poles
        Where the nominal loop with r = Kξ must have its poles.
    """

    rate: Array
    signals: Array
    middles: Array
    shrinking: Array
    conditions: tuple[Array, ...]
    disturbances: int
    bounds: Array
    scales: Array
    regularisation: Array
    padding: Array
    homotopy: float = 0.0
    poles: PoleBarrier | None = None

    @classmethod
    def of(
        cls, signals: Inequality, space: Parameters, from_r: Sequence[Array], bounds: Array
    ) -> EllipsoidModel:
        """`signals` is centred. If it lacks the columns of r, `from_r` has them for each z."""
        n, missing = signals.order, from_r[0].shape[1] if from_r else 0
        p = np.eye(len(signals.p), signals.rate.shape[1] + missing, n)
        z = [np.hstack([z, from_r[k]]) if missing else z for k, z in enumerate(signals.z)]
        rate, e = (np.pad(rows, ((0, 0), (0, missing))) for rows in (signals.rate, signals.e))
        *at_z, at_e, at_p = spans([len(rows) for rows in (*z, e, p)])
        middles, shrinking = np.zeros((2, len(space) + 1, at_p.stop, at_p.stop))
        middles[-1, at_e, at_e] = np.eye(len(e))
        for k, (iqc, at) in enumerate(zip(space.iqcs, at_z, strict=True)):
            (outputs, inputs), port = iqc.port.block.shape, iqc.port
            own = iqc.factorization.filter.D[:, inputs : inputs + outputs]
            middles[:-1, at, at] = space.by_unknown(k, iqc.middle)
            shrinking[:-1, at_p, at_p][:, port.p, port.p] += own.T @ middles[:-1, at, at] @ own
        stacks = [coefficients_of(c, [space.unknown])[1:] for c in space.conditions()]
        conditions = tuple(np.pad(stack, ((0, 1), (0, 0), (0, 0))) for stack in stacks)
        disturbances = rate.shape[1] - n - len(p) - len(bounds)
        rows = np.vstack([*z, e, p])
        return cls(
            rate, rows, middles, shrinking, conditions, disturbances, bounds,
            scales=np.ones(n), regularisation=np.zeros(n + len(bounds)), padding=np.zeros(n),
        )  # fmt: skip

    @property
    def order(self) -> int:
        return len(self.rate)

    @property
    def shrunk_middles(self) -> Array:
        return self.middles + self.homotopy * self.shrinking if self.homotopy else self.middles

    def split(self, rows: Array, K: Array) -> tuple[Array, Array, Array]:
        """How these signals depend on ξ once r = Kξ, on v, and on r."""
        on_state, on_v, on_r = np.split(rows, [self.order, rows.shape[1] - len(K)], axis=1)
        return on_state + on_r @ K, on_v, on_r

    def rescaled(self, scales: Array) -> EllipsoidModel:
        """The same model in the state ξ / scales."""
        columns = np.r_[scales, np.ones(self.rate.shape[1] - self.order)]
        return attrs.evolve(
            self,
            rate=self.rate * columns / scales[:, None],
            signals=self.signals * columns,
            scales=self.scales * scales,
            regularisation=self.regularisation / np.r_[scales, np.ones(len(self.bounds))] ** 2,
            padding=self.padding * scales**2,
        )

    def at(self, K: Array, y: Array) -> Ellipsoid | None:
        """The least ellipsoid, or None if there is none."""
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                return self._solved(K, y)
        except (np.linalg.LinAlgError, FloatingPointError):
            return None

    def _solved(self, K: Array, y: Array) -> Ellipsoid | None:
        for stack in self.conditions:
            np.linalg.cholesky(combined(y, stack))
        (A, B, Br), (C, D, Dr) = self.split(self.rate, K), self.split(self.signals, K)
        on_state, on_r = self.regularisation[: self.order], self.regularisation[self.order :]
        unit = np.arange(B.shape[1] + len(K)) >= B.shape[1] - self.disturbances
        B, D = np.hstack([B, Br * on_r**0.5]), np.hstack([D, Dr * on_r**0.5])
        M = combined(y, self.shrunk_middles)
        back = lower_inverse(np.linalg.cholesky(np.diag(unit) - D.T @ M @ D))
        B, D = B @ back.T, D @ back.T
        A, reduced = A + B @ (M @ D).T @ C, M + M @ D @ (M @ D).T
        outputs, signs = _factor(C, reduced)
        if self.padding.any():
            outputs = np.vstack([outputs, np.diag(self.padding**0.5)])
            signs = np.r_[signs, np.ones(self.order)]
        supply = block_diagonal(B @ B.T + np.diag(on_state), -np.diag(signs))
        Q = solve_riccati(A.T, outputs.T, supply).X
        if Q is None:
            return None
        return Ellipsoid(self, K, y, Q, np.linalg.cholesky(Q), A, B, C, D, M, reduced)


def level_and_bounds(problem: Problem, iqc: IQC) -> tuple[float, Array]:
    """The ellipsoid's level, and the limit that a regional IQC then sets on each Kᵢ Q Kᵢᵀ."""
    level = energy_level(problem)
    return level, np.asarray(iqc.factorization.levels) ** 2 / level * (1 - 1e-5)


def lower_inverse(lower: Array) -> Array:
    return linalg.lapack.dtrtri(lower, lower=1)[0]


def _factor(C: Array, M: Array) -> tuple[Array, Array]:
    """Rows R and signs s with CᵀMC = Rᵀ diag(s) R."""
    sizes = np.linalg.norm(C, axis=1)
    used = sizes > 0
    values, vectors = np.linalg.eigh((M * np.outer(sizes, sizes))[np.ix_(used, used)])
    rows = (vectors * np.abs(values) ** 0.5).T @ (C[used] / sizes[used, None])
    return rows, np.where(values < 0, -1.0, 1.0)


@attrs.frozen(eq=False)
class Ellipsoid:
    """A solution of AQ + QAᵀ + BBᵀ + regularisation + Q (Cᵀ reduced C + padding) Q = 0.

    Q is root rootᵀ. B and D are for inputs of unit weight, and A includes their worst feedthrough.
    """

    model: EllipsoidModel
    K: Array
    y: Array
    Q: Array
    root: Array
    A: Array
    B: Array
    C: Array
    D: Array
    M: Array
    reduced: Array

    @property
    def gamma(self) -> float:
        return float(self.y[-1] ** -0.5)

    @property
    def loads(self) -> Array:
        """Each Kᵢ Q Kᵢᵀ as a share of its bound."""
        return np.square(self.K @ self.root).sum(axis=1) / self.model.bounds

    @property
    def nominal(self) -> Array:
        """The state matrix without v."""
        return self.model.split(self.model.rate, self.K)[0]

    @property
    def within_limits(self) -> bool:
        poles = self.model.poles
        return self.loads.max(initial=0.0) < 1 and (poles is None or poles.holds(self.nominal))

    @property
    def P(self) -> Array:
        """On the user's state."""
        back = lower_inverse(self.root) / self.model.scales
        return back.T @ back

    @property
    def gain(self) -> Array:
        """K on the user's state."""
        return self.K / self.model.scales
