"""A plant as one system from (p, d, u) to (q, e, y), so that it can be joined to others."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from iqcore._linear.arrays import Array, block_diagonal, selectors, spans
from iqcore._linear.statespace import StateSpace, from_rows, side_by_side, stack
from iqcore._model.augmented import plant_system
from iqcore._model.channels import default_names
from iqcore._model.parameters import Entries, Quantity
from iqcore._model.plant import PLANT_LAYOUT, MatrixPlant
from iqcore._model.uncertainty import Uncertainty
from iqcore._modelling.syntax import linear_text

ROWS, COLUMNS = "xqey", "xpdu"


def split(whole: Array, order: int) -> StateSpace:
    """The system whose matrices are the four corners of `whole`."""
    return from_rows(whole[:order], whole[order:])


@attrs.frozen(eq=False)
class Channels:
    """The system, the name of every entry of each signal, and the blocks that it has so far.

    `entries` are expressions in the `parameters`, at places where the whole matrix holds zero.
    """

    system: StateSpace
    names: Mapping[str, tuple[str, ...]]
    blocks: tuple[Uncertainty, ...]
    sample_time: float | None = None
    entries: Entries = attrs.field(factory=dict)
    parameters: Mapping[str, Quantity] = attrs.field(factory=dict)

    @classmethod
    def of(cls, plant: MatrixPlant, blocks: Sequence[Uncertainty] = ()) -> Channels:
        names = {signal: plant.names(signal) for signal in "xpduqey"}
        return cls(plant_system(plant, "output"), names, tuple(blocks), plant.sample_time)

    @classmethod
    def of_texts(
        cls,
        plant: MatrixPlant,
        texts: Mapping[str, Mapping[int, str]],
        parameters: Mapping[str, Quantity],
    ) -> Channels:
        """The plant with expressions for some entries of its matrices, by their flat indices."""
        own = attrs.evolve(cls.of(plant), parameters=parameters)
        entries, places = {}, own.places()
        for name, given in texts.items():
            rows, columns = places[name]
            for index, text in given.items():
                i, j = divmod(index, columns.stop - columns.start)
                entries[rows.start + i, columns.start + j] = text
        return own._holding(own.system, entries)

    def size(self, signal: str) -> int:
        return len(self.names[signal])

    def whole(self) -> Array:
        """All matrices in one, from (x, p, d, u) to (dx/dt, q, e, y)."""
        G = self.system
        return np.block([[G.A, G.B], [G.C, G.D]])

    def places(self) -> dict[str, tuple[slice, slice]]:
        """Where each matrix of the plant lies in the whole one."""
        rows, columns = (
            dict(zip(signals, spans([self.size(s) for s in signals]), strict=True))
            for signals in (ROWS, COLUMNS)
        )
        return {name: (rows[i], columns[j]) for name, (i, j) in PLANT_LAYOUT.items()}

    def plant(self) -> MatrixPlant:
        """The plant, with zero for each expression."""
        whole = self.whole()
        matrices = {name: whole[place] for name, place in self.places().items()}
        labels = {k: v for k, v in self.names.items() if v != default_names(k, len(v))}
        return MatrixPlant(**matrices, labels=labels, sample_time=self.sample_time)

    def entries_by_matrix(self) -> dict[str, Entries]:
        rows, columns = (
            [(signal, k) for signal in side for k in range(self.size(signal))]
            for side in (ROWS, COLUMNS)
        )
        matrices = {signals: name for name, signals in PLANT_LAYOUT.items()}
        found: dict[str, dict[tuple[int, int], str]] = defaultdict(dict)
        for (i, j), text in self.entries.items():
            found[matrices[rows[i][0], columns[j][0]]][rows[i][1], columns[j][1]] = text
        return dict(found)

    def _holding(self, system: StateSpace, entries: Entries) -> Channels:
        whole = attrs.evolve(self, system=system).whole()
        for place in entries:
            whole[place] = 0
        system = split(whole, system.order)
        return attrs.evolve(self, system=system, entries=dict(sorted(entries.items())))

    def between(
        self,
        front: StateSpace | Array,
        behind: StateSpace | Array,
        label: str,
        **names: tuple[str, ...],
    ) -> Channels:
        """The series front, plant, behind, in which the last outputs of front pass the plant by.

        The new states come last, and are called `label`.
        """
        front, behind = side_by_side(front), side_by_side(behind)
        n, (outputs, inputs) = self.system.order, self.system.shape
        joined = behind @ side_by_side(self.system, np.eye(front.shape[0] - inputs)) @ front
        order = np.r_[front.order + np.arange(n), : front.order, front.order + n : joined.order]
        G = StateSpace(joined.A[order][:, order], joined.B[order], joined.C[:, order], joined.D)
        # The old whole matrix M enters the new one as left M right.
        into = np.vstack([np.zeros((front.order, behind.shape[1])), behind.B, behind.D])
        out_of = np.hstack([front.C, np.zeros((front.shape[0], behind.order)), front.D])
        left = block_diagonal(np.eye(n), into[:, :outputs])
        right = block_diagonal(np.eye(n), out_of[:inputs])
        parts = defaultdict(list)
        for (a, b), text in self.entries.items():
            for i, j in itertools.product(np.flatnonzero(left[:, a]), np.flatnonzero(right[b])):
                parts[int(i), int(j)].append((left[i, a] * right[b, j], text))
        names = {**self.names, "x": self.names["x"] + numbered(label, G.order - n), **names}
        grown = attrs.evolve(self, system=G, names=names)
        whole = grown.whole()
        return grown._holding(G, {at: linear_text(whole[at], terms) for at, terms in parts.items()})

    def _with_block(
        self, front: StateSpace | Array, behind: StateSpace | Array, block: Uncertainty, label: str
    ) -> Channels:
        """Like `between`, with the block's p as the last inputs and its q as the last outputs.

        They are moved behind the channels of the earlier blocks, and ahead of any channels that
        the problem is left to describe.
        """
        moves, names = [], {}
        for axis, signal, total in ((1, "q", behind.shape[0]), (0, "p", front.shape[1])):
            at, old = sum(b.shape[axis] for b in self.blocks), total - block.shape[axis]
            moves.append(np.eye(total)[np.r_[:at, old:total, at:old]])
            added = numbered(label, block.shape[axis])
            names[signal] = self.names[signal][:at] + added + self.names[signal][at:]
        grown = self.between(front @ moves[1].T, moves[0] @ behind, f"{label} weight", **names)
        return attrs.evolve(grown, blocks=(*self.blocks, block))

    def through(
        self,
        signal: str,
        picked: Array,
        block: Uncertainty,
        label: str,
        weight: StateSpace | None = None,
    ) -> Channels:
        """The entries v of an input or an output that this matrix picks become Δ v.

        With a `weight` W they become (I + Δ W) v instead.
        """
        side, (outputs, inputs) = "pdu" if signal in "du" else "qey", self.system.shape
        taken = picked @ selectors(*map(self.size, side))[side.index(signal)]
        whole, p = selectors(taken.shape[1], len(picked))
        v = taken @ whole
        change, q = (p - v, v) if weight is None else (p, weight @ v)
        joint = stack(whole + taken.T @ change, q)
        if side == "pdu":
            return self._with_block(joint, np.eye(outputs + block.shape[1]), block, label)
        return self._with_block(np.eye(inputs + block.shape[0]), joint, block, label)


def numbered(label: str, count: int) -> tuple[str, ...]:
    return (label,) if count == 1 else default_names(label, count)
