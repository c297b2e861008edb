"""The free parameters of a set of parts, after fixed weights have taken their share."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

from iqcore._errors import InputError
from iqcore._linear.affine import Affine, Unknown, from_coefficients
from iqcore._linear.arrays import Array, spans
from iqcore._verifier.inequality import Part


def is_scaled(part: Part) -> bool:
    """Whether anything is left to multiply for the scale, the first entry of θ."""
    return any(stack[0].any() for stack in (part.middle, part.terminal_cost, *part.conditions))


def weighing(part: Part) -> Array:
    """The row that takes θ to the part's weight. It is zero if no parameter has a sign."""
    if part.middle[0].any():
        return np.eye(1, len(part.middle))[0]
    traces = [np.trace(x.basis, axis1=1, axis2=2) * (x.sign != "free") for x in part.unknowns]
    return np.concatenate([[0.0], *traces])


@attrs.frozen(eq=False)
class Parameters:
    """One unknown vector y, with θ = maps[k] @ y for part k."""

    parts: tuple[Part, ...]
    unknown: Unknown
    maps: tuple[Array, ...]

    @classmethod
    def of(cls, parts: Sequence[Part], weights: Sequence[float | None]) -> Parameters:
        """Parts of one block that have fixed weights keep the ratio of those weights."""
        rows = spans([len(part.middle) for part in parts])
        free = np.ones(sum(len(part.middle) for part in parts), dtype=bool)
        full = np.eye(len(free))
        leaders: dict[object, Array] = {}
        for part, weight, at in zip(parts, weights, rows, strict=True):
            free[at.start] = is_scaled(part)
            if weight is None:
                continue
            row = weighing(part) / weight
            if not row.any():
                raise InputError(f"multipliers: {part.title} has no weight that could be fixed")
            own = row @ full[at]
            if (leader := leaders.setdefault(part.port.key, own)) is not own:
                pivot = at.start + int(np.argmax(row))
                full[pivot] += (leader - own) / row.max()
                free[pivot] = False
        unknown = Unknown("theta", np.zeros((int(free.sum()), 0, 0)))
        return cls(tuple(parts), unknown, tuple(full[at][:, free] for at in rows))

    def __len__(self) -> int:
        return len(self.unknown)

    def lifted(self, index: int, stack: Array) -> Affine:
        """A stack that is linear in one part's θ, as an expression in y."""
        return from_coefficients(self.unknown, self.by_unknown(index, stack))

    def by_unknown(self, index: int, stack: Array) -> Array:
        used = np.flatnonzero(stack.reshape(len(stack), -1).any(axis=1))
        return np.tensordot(self.maps[index][used].T, stack[used], 1)

    def middles(self) -> list[Affine]:
        return [self.lifted(k, part.middle) for k, part in enumerate(self.parts)]

    def terminal_costs(self) -> list[Affine]:
        return [self.lifted(k, part.terminal_cost) for k, part in enumerate(self.parts)]

    def conditions(self) -> list[Affine]:
        """What must be positive definite. Rows that no parameter touches are left out."""
        found = []
        for k, part in enumerate(self.parts):
            scale = [np.eye(len(part.middle), 1)[:, :, None]] * is_scaled(part)
            for stack in (*scale, *part.conditions):
                rows = np.flatnonzero(stack.any(axis=(0, 1)))
                found.append(self.lifted(k, stack[:, rows][:, :, rows]))
        return found

    def thetas(self, y: Array) -> list[Array]:
        """Each part's θ. A scale that multiplies nothing is one."""
        thetas = [lift @ y for lift in self.maps]
        for part, theta in zip(self.parts, thetas, strict=True):
            theta[0] = theta[0] if is_scaled(part) else 1.0
        return thetas
