"""Continuous-time state-space systems and their interconnections."""

from __future__ import annotations

from typing import Any, final

import attrs
import numpy as np

from iqcore._errors import InputError
from iqcore._linear.arrays import SAME_ARRAY, Array, block_diagonal, real_matrix

_EMPTY = np.zeros((0, 0))


@final
@attrs.frozen(init=False, unsafe_hash=False)
class StateSpace:
    """The system dx/dt = A x + B u, y = C x + D u. Any dimension may be zero.

    ``G @ H`` is the series connection in which H acts first, and ``G + H`` and ``G - H`` are
    parallel ones. Either side may be a matrix, and a number counts as a 1×1 matrix. ``2 * G``
    scales the output, ``G[rows, columns]`` picks channels, and ``G(s)`` is the transfer matrix.
    """

    A: Array = attrs.field(eq=SAME_ARRAY)
    B: Array = attrs.field(eq=SAME_ARRAY)
    C: Array = attrs.field(eq=SAME_ARRAY)
    D: Array = attrs.field(eq=SAME_ARRAY)

    __array_ufunc__ = None

    def __init__(self, A: Any, B: Any, C: Any, D: Any) -> None:
        a, b, c, d = map(real_matrix, (A, B, C, D), "ABCD")
        n, (outputs, inputs) = len(a), d.shape
        if n == 0 and not b.size and not c.size:
            b, c = np.zeros((0, inputs)), np.zeros((outputs, 0))
        for name, found, shape in (("A", a, (n, n)), ("B", b, (n, inputs)), ("C", c, (outputs, n))):
            if found.shape != shape:
                raise InputError(f"{name}: has shape {found.shape}, and needs {shape}")
        self.__attrs_init__(a, b, c, d)  # type: ignore[attr-defined]

    @classmethod
    def static(cls, gain: Any) -> StateSpace:
        """The system without states whose output is `gain` times its input."""
        return cls(_EMPTY, _EMPTY, _EMPTY, gain)

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.A)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and of inputs."""
        return self.D.shape[0], self.D.shape[1]

    def poles(self) -> Array:
        """The eigenvalues of A."""
        return np.linalg.eigvals(self.A).astype(complex)

    def __call__(self, s: complex) -> Array:
        """The transfer matrix at the complex frequency `s`."""
        return self.C @ np.linalg.solve(s * np.eye(self.order) - self.A, self.B) + self.D

    def __getitem__(self, channels: tuple[Any, Any]) -> StateSpace:
        rows, columns = (
            np.atleast_1d(np.arange(size)[pick])
            for size, pick in zip(self.shape, channels, strict=True)
        )
        return StateSpace(self.A, self.B[:, columns], self.C[rows], self.D[np.ix_(rows, columns)])

    def __matmul__(self, other: StateSpace | Array) -> StateSpace:
        if not isinstance(other, StateSpace) and getattr(other, "__array_ufunc__", 0) is None:
            return NotImplemented  # as numpy does, so that a signal can be filtered
        first = _as_system(other)
        if first.shape[0] != self.shape[1]:
            raise InputError(
                f"cannot connect shapes {self.shape} @ {first.shape} in series; "
                "repeat(G, n) gives a filter for n channels"
            )
        A = block_diagonal(first.A, self.A)
        A[first.order :, : first.order] = self.B @ first.C
        B = np.vstack([first.B, self.B @ first.D])
        return StateSpace(A, B, np.hstack([self.D @ first.C, self.C]), self.D @ first.D)

    def __rmatmul__(self, gain: Array) -> StateSpace:
        return _as_system(gain) @ self

    def __add__(self, other: StateSpace | Array) -> StateSpace:
        beside = _as_system(other)
        if beside.shape != self.shape:
            raise InputError(f"cannot add systems of shapes {self.shape} and {beside.shape}")
        return np.tile(np.eye(self.shape[0]), 2) @ stack(self, beside)

    __radd__ = __add__

    def __mul__(self, factor: float) -> StateSpace:
        if isinstance(factor, StateSpace) or np.ndim(factor):
            raise InputError("only a number may multiply a system with *; use @ for a series")
        return StateSpace(self.A, self.B, factor * self.C, factor * self.D)

    __rmul__ = __mul__

    def __neg__(self) -> StateSpace:
        return -1.0 * self

    def __sub__(self, other: StateSpace | Array) -> StateSpace:
        return self + -_as_system(other)

    def __rsub__(self, gain: Array) -> StateSpace:
        return -self + gain


def from_rows(rate: Any, outputs: Any) -> StateSpace:
    """The system with [A B] = rate and [C D] = outputs, which may be in any arithmetic."""
    n, system = len(rate), object.__new__(StateSpace)
    build = system.__init__ if isinstance(rate, np.ndarray) else system.__attrs_init__  # type: ignore[misc, attr-defined]
    build(rate[:, :n], rate[:, n:], outputs[:, :n], outputs[:, n:])
    return system


def _as_system(value: StateSpace | Array) -> StateSpace:
    if isinstance(value, list | tuple) and any(isinstance(x, StateSpace) for x in value):
        raise InputError("systems: pass each as an argument of its own, and not in a list")
    return value if isinstance(value, StateSpace) else StateSpace.static(value)


def side_by_side(*systems: StateSpace | Array) -> StateSpace:
    """The systems (or matrices) in one, each with its own inputs and outputs."""
    parts = [_as_system(system) for system in systems]
    return StateSpace(*(block_diagonal(*(getattr(s, name) for s in parts)) for name in "ABCD"))


def stack(*systems: StateSpace | Array) -> StateSpace:
    """The systems (or matrices) driven by one input, with their outputs stacked."""
    parts = [_as_system(system) for system in systems]
    inputs = [part.shape[1] for part in parts]
    if len(set(inputs)) != 1:
        raise InputError(f"systems: need the same number of inputs to be stacked, found {inputs}")
    A, C = (block_diagonal(*(getattr(s, name) for s in parts)) for name in "AC")
    B, D = (np.concatenate([getattr(s, name) for s in parts]) for name in "BD")
    return StateSpace(A, B, C, D)


def repeat(system: StateSpace, channels: int) -> StateSpace:
    """The Kronecker product system ⊗ I: each input and output becomes `channels` wide."""
    eye = np.eye(channels)[:, None]

    def widened(m: Array) -> Array:
        return (m[:, None, :, None] * eye).reshape(len(m) * channels, m.shape[1] * channels)

    return StateSpace(*map(widened, (system.A, system.B, system.C, system.D)))


def close_first(system: StateSpace, feedback: StateSpace) -> StateSpace:
    """Feed the first outputs of `system` through `feedback` into its first inputs.

    Those channels disappear. Raises `numpy.linalg.LinAlgError` if the loop is ill-posed.
    """
    (ins, outs), n = feedback.shape, system.order
    opened = feedback @ system[:outs, :]
    total, free = opened.order, system.shape[1] - ins
    fed = np.linalg.solve(np.eye(ins) - opened.D[:, :ins], np.hstack([opened.C, opened.D[:, ins:]]))
    inputs = np.vstack([fed, np.eye(free, total + free, total)])
    rate = opened.A @ np.eye(total, total + free) + opened.B @ inputs
    out = system.C[outs:] @ np.eye(n, total + free) + system.D[outs:] @ inputs
    return StateSpace(rate[:, :total], rate[:, total:], out[:, :total], out[:, total:])
