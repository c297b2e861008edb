"""A loop with free control inputs v, in the form that the inequality in Q = P⁻¹ reads."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

from iqcore._analysis.dual.dead_zone import Combination, region_weights
from iqcore._analysis.dual.inverse_multipliers import InverseFamily, inverse_family
from iqcore._iqc.frequency_response import FrequencyResponse, centring
from iqcore._iqc.inequality import Inequality, compose
from iqcore._iqc.terms import IQC
from iqcore._linear.arrays import Array, block_diagonal, largest, spans
from iqcore._linear.scaling import damped, gramian_scales, powers_of_two
from iqcore._linear.statespace import StateSpace, from_rows
from iqcore._linear.time_domain import TimeDomain
from iqcore._model.loop import SATURATION, Loop


@attrs.frozen(eq=False)
class DualModel:
    """Signals as rows on (ξ, p, w, d, v), all of them scaled.

    Attributes
    ----------
    change
        dξ/dt, or ξ⁺ - ξ in discrete time.
    products
        For each product of the combination, the y of its term 2 wᵀy, ratio included.
    squares
        Rows ρ that bound the rest of those terms by ρᵀρ.
    region, levels
        The sum of the y holds -region @ r, for as long as |r| ≤ levels. For a global claim r is
        empty.
    nominal
        The map that puts every block at its centre.
    to_user
        The map from these coordinates to the user's, for the states that `kept` lists.
    """

    change: Array
    q: Array
    u: Array
    e: Array
    products: tuple[Array, ...]
    squares: Array
    region: Array
    levels: Array
    decoupled: bool
    families: tuple[InverseFamily, ...]
    nominal: Array
    sizes: tuple[int, int, int, int, int]
    to_user: Array
    q_units: Array
    w_units: Array
    e_unit: float
    kept: Array
    unscaled: Inequality

    @property
    def order(self) -> int:
        return self.sizes[0]

    @property
    def increment(self) -> Array:
        """The rows ρ with which V changes by 2 ξᵀP change + ρᵀPρ. Continuous time has none."""
        return self.change[:0] if self.unscaled.time.step is None else self.change

    @property
    def d_weights(self) -> tuple[float, float]:
        """The weights on dᵀd in the supply rate, and in a bound on the peak of e.

        A measure that shares one unit between the two is given equal shares, if e holds d.
        """
        loop, on_d = self.unscaled.loop, self.columns("d")
        share = 0.5 if (self.e @ self.nominal)[:, on_d].any() else 0.0
        supply = loop.measure.weight_on_d(1.0, share, float(loop.time.leak(loop.decay)))
        return supply, share if share and loop.measure.unknown(self.sizes[3]) else 1.0

    def unweighted(self, change: Array) -> Array:
        """These rows of the change of ξ, without the loop's weight exp(αt)."""
        loop, state = self.unscaled.loop, np.eye(*change.shape)
        rate = change - loop.time.storage_signals(state, 0.0)[1]
        return loop.time.storage_signals(state, loop.time.weighted(rate, state, -loop.decay))[1]

    def states_at(self, vertices: Array) -> Array:
        """Rows in the user's coordinates as rows on ξ, with every further state at rest."""
        n, starts = self.order, self.unscaled.loop.state_at(vertices)
        return np.linalg.solve(self.to_user[:n, :n], np.eye(n, starts.shape[1]) @ starts.T).T

    def columns(self, signal: str) -> slice:
        return spans(list(self.sizes))[["x", "p", "w", "d", "v"].index(signal)]

    def in_coordinates(self, S: Array) -> DualModel:
        """The same model on ṽ, where v = S ṽ and S keeps the signals apart."""
        n = self.order
        return attrs.evolve(
            self,
            change=np.linalg.solve(S[:n, :n], self.change @ S),
            q=self.q @ S,
            u=self.u @ S,
            e=self.e @ S,
            products=tuple(y @ S for y in self.products),
            squares=self.squares @ S,
            nominal=np.linalg.solve(S, self.nominal @ S),
            to_user=self.to_user @ S,
        )

    def whitened(self, Q: Array) -> DualModel:
        """The model in the states for which this Q is the identity."""
        inputs = np.eye(sum(self.sizes[1:]))
        return self.in_coordinates(block_diagonal(np.linalg.cholesky(Q), inputs))


def dual_model(
    loop: Loop,
    controls: int,
    iqcs: Sequence[IQC],
    combination: Combination,
) -> DualModel:
    """The model of a loop whose last `controls` inputs are v.

    `iqcs` are the uncertainty's, and a block without a static family is put at its centre.
    """
    blocks = [port for port in loop.ports if port.key != SATURATION]
    found = [inverse_family(port, [x for x in iqcs if x.port.key == port.key]) for port in blocks]
    families = tuple(family for family in found if family is not None)
    raw = compose(loop, [product.iqc for product, _ in combination])
    S = centring(raw, [port for port, family in zip(blocks, found, strict=True) if family is None])
    at_u, at_w = _dead_zone_channels(loop)
    products, squares = _split(raw, combination)
    kept = _needed_states(raw, np.vstack([*products, squares]))
    decoupled = not len(squares) and all(product.decoupled for product, _ in combination)
    units, outputs = _units(loop, controls, decoupled)
    width, nw = raw.rate.shape[1], len(raw.p[at_w])
    pick = np.eye(width)[:, np.r_[kept, raw.order : width]] * np.r_[np.ones(len(kept)), units]
    lift, w_units = S @ pick, units[at_w]
    e_unit = float(outputs[loop.e].max(initial=0.0)) or 1.0
    regional = [(x.iqc, ratio * x.theta) for x, ratio in combination if x.regional]
    region = np.diag(sum((theta @ region_weights(iqc) for iqc, theta in regional), np.zeros(nw)))
    model = DualModel(
        change=raw.time.storage_signals(raw.stored, raw.rate)[1][kept] @ lift,
        q=raw.q @ lift / outputs[: loop.e.start, None],
        u=raw.q[at_u] @ lift / w_units[:, None],
        e=raw.e @ lift / e_unit,
        products=tuple(y @ lift / w_units[:, None] for y in products),
        squares=squares @ lift / w_units.max(initial=0.0).clip(1e-300),
        region=region if regional else region[:, :0],
        levels=regional[0][0].factorization.levels / w_units if regional else np.zeros(0),
        decoupled=decoupled,
        families=families,
        nominal=np.linalg.pinv(pick, 0) @ np.linalg.solve(S, centring(raw, blocks)) @ pick,
        sizes=(len(kept), loop.d.start - nw, nw, len(raw.d) - controls, controls),
        to_user=np.diag(np.r_[np.ones(len(kept)), units]),
        q_units=outputs[: loop.e.start],
        w_units=w_units,
        e_unit=e_unit,
        kept=kept,
        unscaled=raw,
    )
    return _balanced(model)


def in_changes(system: StateSpace, time: TimeDomain) -> StateSpace:
    """A continuous system that stands in for this one in choosing units: A is A - I if discrete."""
    _, A = time.storage_signals(np.eye(system.order), system.A)
    return StateSpace(A, system.B, system.C, system.D)


def _dead_zone_channels(loop: Loop) -> tuple[slice, slice]:
    """Where u lies in q, and w in p."""
    port = loop.port(SATURATION)
    return (slice(0, 0),) * 2 if port is None else (port.q, port.p)


def _split(raw: Inequality, combination: Combination) -> tuple[list[Array], Array]:
    """Each term as 2 wᵀy plus a rest without w, of which only the positive part is kept.

    The split is made on the filter's own signals, since u may hold the w of another channel.
    """
    products, rest, size = [], np.zeros((raw.rate.shape[1],) * 2), 0.0
    for (product, ratio), at in zip(combination, raw.filter_states, strict=True):
        f, port = product.iqc.factorization, product.iqc.port
        u, w = raw.q[port.q], raw.p[port.p]
        read = np.vstack(
            [raw.state[at], u, w, *[u[:, : raw.order] @ raw.rate] * f.reads_derivative]
        )
        z = np.hstack([f.filter.C, f.filter.D])[:, : len(read)]
        form = ratio * z.T @ product.iqc.middle_at(product.theta) @ z
        pick = np.eye(len(w), len(read), f.filter.order + len(u))
        others = read - pick.T @ w
        products.append(pick @ form @ (read + others) / 2)
        rest, size = rest + others.T @ form @ others, max(size, largest(read.T @ form @ read))
    values, vectors = np.linalg.eigh(rest)
    positive = values > 1e-12 * size
    return products, (vectors[:, positive] * np.sqrt(values[positive])).T


def _needed_states(raw: Inequality, read: Array) -> Array:
    """The loop's states, and the filter states that these rows depend on."""
    n = raw.order
    needed = (np.arange(n) < raw.loop.system.order) | read[:, :n].any(axis=0)
    for _ in range(n - raw.loop.system.order):
        needed = needed | raw.rate[needed, :n].any(axis=0)
    return np.flatnonzero(needed)


def _units(loop: Loop, controls: int, decoupled: bool) -> tuple[Array, Array]:
    """The sizes of the inputs (p, w, d, v) and outputs (q, u, e), with u as large as w."""
    plain = loop.system.shape[1] - controls
    system = damped(in_changes(loop.system, loop.time))
    inputs, outputs = FrequencyResponse.of(Loop(system[:, :plain], loop.ports)).units
    at_u, at_w = _dead_zone_channels(loop)
    if not decoupled:
        inputs[at_w] = inputs[at_w].max(initial=0.0)
    outputs[at_u] = inputs[at_w]
    return np.r_[inputs, np.ones(controls)], outputs


def _balanced(model: DualModel) -> DualModel:
    """Scale the states by their Gramians, and each control to move them as much as the rest."""
    n, v = model.order, model.columns("v")
    seen = np.vstack([model.q, model.e, *model.products])
    scales = np.ones(sum(model.sizes))
    scales[:n] = gramian_scales(from_rows(model.change[:, : v.start], seen[:, : v.start]))
    driven = np.abs(model.change / scales[:n, None])
    direct = np.abs(model.u[:, v]).max(axis=0, initial=0.0)
    reach = driven[:, v].max(axis=0, initial=0.0) / (largest(driven[:, n : v.start]) or 1.0)
    scales[v] = 1 / powers_of_two(np.where(direct > 0, direct, reach))
    return model.in_coordinates(np.diag(scales))
