"""Hypothesis strategies for systems, plants, signals, members of blocks and multipliers."""

from __future__ import annotations

import numpy as np
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from iqcore._errors import InputError
from iqcore._linear.arrays import Array, block_diagonal, real_number, whole_number
from iqcore._linear.statespace import StateSpace
from iqcore._model.multiplier import Multiplier
from iqcore._model.operators import Operator
from iqcore._model.plant import MatrixPlant
from iqcore._model.uncertainty import Uncertainty
from iqcore._registry import Registry
from iqcore.testing._members import member
from iqcore.testing._signals import Signal

__all__ = ["members", "multipliers", "plants", "signals", "stable_systems"]


def _matrices(rows: int, columns: int) -> st.SearchStrategy[Array]:
    """Entries in [-2, 2], in eighths, so that a shrunk example is easy to type."""
    entries = st.integers(-16, 16).map(lambda k: k / 8)
    return arrays(float, (rows, columns), elements=entries, fill=st.nothing())


@st.composite
def stable_systems(
    draw: st.DrawFn,
    outputs: int = 1,
    inputs: int = 1,
    *,
    max_order: int = 4,
    feedthrough: bool = True,
) -> StateSpace:
    """Stable systems with 1 to `max_order` states.

    Poles have sizes from 1/8 to 8 and a damping of at least 0.05, and may repeat.
    """
    order = draw(st.integers(1, whole_number(max_order, "max_order")))
    modes: list[Array] = []
    while (room := order - sum(map(len, modes))) > 0:
        size = 2 ** (draw(st.integers(-6, 6)) / 2)
        damping = draw(st.sampled_from([1.0, 0.7, 0.2, 0.05])) if room > 1 else 1.0
        turn = np.sqrt(1 - damping**2)
        modes.append(size * np.array([[-damping, turn], [-turn, -damping]] if turn else [[-1.0]]))
    A = block_diagonal(*modes)
    # Coupling above the diagonal blocks leaves the poles where they are.
    A += np.triu(draw(_matrices(order, order)), 1) * (A == 0) / 2
    D = draw(_matrices(outputs, inputs)) if feedthrough else np.zeros((outputs, inputs))
    return StateSpace(A, draw(_matrices(order, inputs)), draw(_matrices(outputs, order)), D)


@st.composite
def plants(
    draw: st.DrawFn, *blocks: Uncertainty, actuators: int = 1, max_order: int = 4
) -> MatrixPlant:
    """Stable plants with one d, one e and channels for these blocks, without feedthrough."""
    p, q = (sum(block.shape[axis] for block in blocks) for axis in (0, 1))
    inputs = p + 1 + whole_number(actuators, "actuators", at_least=0)
    G = draw(stable_systems(q + 1, inputs, max_order=max_order, feedthrough=False))
    Bp, Bd, Bu = np.split(G.B, [p, p + 1], axis=1)
    return MatrixPlant(G.A, Bp=Bp, Bd=Bd, Bu=Bu, Cq=G.C[:q], Ce=G.C[q:])


@st.composite
def signals(
    draw: st.DrawFn, channels: int = 1, *, time_scale: float = 1.0, jumps: bool = True
) -> Signal:
    """Up to eight ramps or, if `jumps`, steps, from brief to slow and from tiny to 2000."""
    count = draw(st.integers(1, 8))
    octaves = draw(arrays(int, count, elements=st.integers(-4, 6)))
    decades = draw(arrays(int, (count, 1), elements=st.integers(-1, 3)))
    values = draw(_matrices(count, whole_number(channels, "channels"))) * 10.0**decades
    durations = real_number(time_scale, "time_scale", above=0) * 2.0**octaves
    return Signal(durations, values, jumps and draw(st.booleans()))


def members(block: Uncertainty, *, time_scale: float = 1.0) -> st.SearchStrategy[Operator]:
    """Operators of the block's set, drawn or frozen, that vary over about `time_scale`."""
    scale = real_number(time_scale, "time_scale", above=0)
    return st.integers(0, 2**32).map(lambda k: member(block, np.random.default_rng(k), scale))


def multipliers(
    block: Uncertainty, *, registry: Registry | None = None
) -> st.SearchStrategy[Multiplier]:
    """The multipliers of a registry (the installed one by default) that apply to the block."""
    known = (Registry.installed() if registry is None else registry).multipliers.values()
    accepted = [multiplier for multiplier in known if multiplier.refusal(block) is None]
    if not accepted:
        raise InputError(f"block: no multiplier of the registry applies to {block!r}")
    return st.sampled_from(accepted)
