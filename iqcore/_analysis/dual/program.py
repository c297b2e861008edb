"""The dissipation inequality in Q = P⁻¹, which is convex in the controller as well.

With ξ = Qξ̃ and w = Mw̃, where M⁻¹ holds the dead zone's weights, the feedback v = Fξ + Hw and the
regional signal r = Gξ enter through FQ, HM and GQ. Schur complements move d, e and each
uncertainty to the side on which they are linear. Without v, this is an analysis.
"""

from __future__ import annotations

import attrs
import numpy as np

from iqcore._analysis.dual.model import DualModel
from iqcore._linear.affine import (
    Affine,
    block_matrix,
    diagonal_blocks,
    free,
    nonnegative,
    patterned,
    plus_transpose,
    symmetric,
)
from iqcore._linear.arrays import Array, selectors


def inverse_weights(model: DualModel) -> Affine:
    """The unknown M. Channels of the dead zone that a multiplier couples share one weight."""
    nw = model.sizes[2]
    return nonnegative("M", nw) if model.decoupled else nonnegative("M") * np.eye(nw)


@attrs.frozen(eq=False)
class DualProgram:
    """The unknowns Q, M, FQ, HM and GQ, and the inequalities on them.

    With a `triangular` gain a, each product 2 wᵀy gives way to ‖w + a·y‖² - ‖w‖² with an inverse
    weight of its own, as in the inequality (25) of Zhang and Wu. A congruence takes w out of each
    row w + a·y, so that nothing cancels; the inverse weights are then a·(M - √a·trim).
    """

    model: DualModel
    Q: Affine
    M: Affine
    FQ: Affine
    HM: Affine
    GQ: Affine
    triangular: float
    trims: tuple[Affine, ...]

    @classmethod
    def of(
        cls, model: DualModel, hidden: int = 0, from_w: Array | None = None, triangular: float = 0.0
    ) -> DualProgram:
        """The controller does not read the first `hidden` states, nor w outside `from_w`."""
        n, _, nw, _, nv = model.sizes
        Q = diagonal_blocks(symmetric("hidden", hidden), symmetric("Q", n - hidden))
        M = inverse_weights(model)
        FQ = free("F", nv, n - hidden) @ np.eye(n)[hidden:]
        GQ = free("G", len(model.levels), n)
        trims = tuple(free("trim") * np.eye(nw) for _ in model.products if triangular)
        HM = patterned("H", np.zeros((nv, nw), bool) if from_w is None else from_w)
        return cls(model, Q, M, FQ, HM, GQ, triangular, trims)

    def closed(self, signal: Array) -> Affine:
        """A signal's dependence on (ξ̃, w̃), with the feedback in place."""
        on = self.model.columns
        v = signal[:, on("v")]
        on_state = signal[:, on("x")] @ self.Q + v @ self.FQ
        return block_matrix([[on_state, signal[:, on("w")] @ self.M + v @ self.HM]])

    def dissipation(self, d_weight: Affine, gain_squared: Affine) -> Affine:
        """What must be positive definite, on (ξ̃, w̃, increment, squares, e, q).

        The gain is in the model's units, and d_weight is one unless everything is homogenised.
        """
        model = self.model
        n, nw = model.order, model.sizes[2]
        q = [model.q[family.port.q] for family in model.families]
        product = sum(model.products, np.zeros((nw, model.change.shape[1])))
        root = self.triangular**0.5
        relaxed = [root * y for y in model.products if root]
        e, _ = model.unscaled.loop.measure.supply(model.e, model.e)
        signals = [model.change, product, model.increment, model.squares, e, *q, *relaxed]
        on_state, on_w, on_increment, on_squares, on_e, *rest = selectors(*map(len, signals))
        on_q, on_relaxed = rest[: len(q)], rest[len(q) :]
        T = np.vstack(signals)
        half = self.closed(T) @ np.eye(n + nw, len(T))
        half = half - on_w.T @ model.region @ self.GQ @ on_state
        from_d = T[:, model.columns("d")] / model.d_weights[0] ** 0.5
        form = (
            plus_transpose(half) + d_weight * (from_d @ from_d.T) - gain_squared * (on_e.T @ on_e)
        )
        if len(model.increment):
            form = form - on_increment.T @ self.Q @ on_increment
        if len(model.squares):
            form = form - self.M[0, 0] * (on_squares.T @ on_squares)
        for trim, picked in zip(self.trims, on_relaxed, strict=True):
            form = form + plus_transpose(picked.T @ trim @ on_w)
            form = form - picked.T @ (self.M - root * trim) @ picked
        p_units = np.diag(model.to_user)[n:]
        for family, picked in zip(model.families, on_q, strict=True):
            port = family.port
            graph = np.hstack(
                [picked.T / model.q_units[port.q], -T[:, n:][:, port.p] / p_units[port.p]]
            )
            form = form - graph @ family.N @ graph.T
        return -form

    def peak(self, d_weight: Affine, gain_squared: Affine) -> Affine:
        """V and the present d bound the e of the nominal unsaturated loop."""
        model, e = self.model, self.model.e @ self.model.nominal
        CQ, D = self.closed(e)[:, : model.order], e[:, model.columns("d")]
        room = gain_squared * np.eye(len(e)) - d_weight * (D @ D.T / model.d_weights[1])
        return block_matrix([[self.Q, CQ.T], [CQ, room]])

    def admissible(self) -> list[Affine]:
        weights = [self.M[i, i] for i in range(self.M.shape[0])]
        return [self.Q, *weights, *(c for f in self.model.families for c in f.conditions)]

    def within_levels(self, reciprocal_level: Affine) -> list[Affine]:
        """Each |rᵢ| is in bounds on the ellipsoid ξᵀQ⁻¹ξ ≤ level."""
        rows = [self.GQ[i, :] / limit for i, limit in enumerate(self.model.levels)]
        return [block_matrix([[self.Q, G.T], [G, reciprocal_level]]) for G in rows]

    def holds_vertices(self, vertices: Array, unit: Affine, reach: Affine) -> list[Affine]:
        """ξᵀQ⁻¹ξ ≤ reach at each of these states, given as rows in the user's coordinates."""
        rows = [unit * x[None] for x in self.model.states_at(vertices)]
        return [block_matrix([[self.Q, x.T], [x, reach]]) for x in rows]
