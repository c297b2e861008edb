"""Sets of operators, described by the properties that multipliers match on."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Literal, final

import attrs
import numpy as np

from iqcore._errors import InputError
from iqcore._linear.arrays import Array
from iqcore._linear.statespace import StateSpace, close_first
from iqcore._model.operators import Operator, PureDelay


@final
@attrs.frozen(kw_only=True, eq=False)
class Properties:
    """What is true of every operator p = Δ(q) in a set. The defaults claim nothing.

    Attributes
    ----------
    structure
        ``"diagonal"`` if channel i of p depends on channel i of q alone; ``"repeated"`` if,
        further, every channel has the same operator; otherwise ``"full"``.
    linear, memoryless, time_invariant, odd
        What the words say. Odd means Δ(-q) = -Δ(q).
    norm_bound
        ‖p‖ ≤ norm_bound ‖q‖ in L2 over every horizon [0, T].
    sector
        (a, b) with (p - a q)(b q - p) ≥ 0 on each channel at each instant.
    channel_sectors
        A row (a, b) for each channel, where those are narrower than `sector`.
    slope
        (a, b) that bound each channel's difference quotients.
    rate
        For a linear memoryless Δ(t): a bound on the norm of its derivative.
    vertices
        For a linear memoryless Δ(t): a stack of matrices whose convex hull holds it.
    max_delay
        Δ is one constant delay of at most this length.
    dead_band
        For each channel a level c such that p q ≥ 0 and p (q - p - r) ≥ 0 whenever |r| ≤ c.
    centre
        A constant matrix in the set, about which the set is star-shaped. It is the nominal
        value, and soft constraints need it. A multiplier has to hold on the whole segment from
        the centre to each member.
    """

    structure: Literal["full", "diagonal", "repeated"] = "full"
    linear: bool = False
    memoryless: bool = False
    time_invariant: bool = False
    odd: bool = False
    norm_bound: float | None = None
    sector: tuple[float, float] | None = None
    slope: tuple[float, float] | None = None
    rate: float | None = None
    vertices: Array | None = None
    max_delay: float | None = None
    dead_band: Array | None = None
    centre: Array | None = None
    channel_sectors: Array | None = None


class Uncertainty(ABC):
    """A set of causal, bounded operators p = Δ(q) with Δ(0) = 0.

    Write a subclass as a frozen attrs class. Its `kind` is its name in a problem file, and its
    fields are the keys beside that name.
    """

    kind: ClassVar[str]

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The numbers of entries of p and of q."""

    @property
    @abstractmethod
    def properties(self) -> Properties:
        """What is true of every member."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, time_scale: float) -> Operator:
        """A random member that varies over about `time_scale`. Favour extreme ones."""

    @property
    def freedom(self) -> int:
        """The number of levels that `frozen` takes."""
        return 0

    def frozen(self, levels: Array) -> StateSpace | PureDelay | None:
        """The linear time-invariant member at these `freedom` numbers in [0, 1], if there is one.

        Lower bounds are searched over the levels, so it must be a true member.
        """
        centre = self.properties.centre
        return None if centre is None else StateSpace.static(centre)

    def aligned(self, omega: float, q: Array, p: Array) -> StateSpace | None:
        """A member that takes the complex direction q to p at this frequency, with the full gain.

        Only a set that holds such a member for every q and p gives one. Lower bounds then need
        no search for it.
        """
        return None

    @property
    def mobility(self) -> float:
        """How fast a member may move between the constant gains that `frozen` returns.

        Unlike `properties`, this promises members. With infinity, every gain that jumps between
        them is in the set. With a positive r, so is every gain that runs along straight lines in
        their convex hull with ‖dΔ/dt‖ ≤ r. Zero, the default, promises nothing.
        """
        return 0.0

    def scaled(self, factor: float) -> Uncertainty:
        """This set with its size (bound, slope or delay) multiplied by `factor`, for margins."""
        raise InputError(f"uncertainty of kind {self.kind!r} does not say how it is scaled")

    def split(self) -> Sequence[Uncertainty]:
        """Smaller sets of the same shape whose union holds every member; none by default.

        The verifier takes the cover on trust and calls this again, so equal sets must give equal
        parts. A part need not hold zero, and has its own centre. A block that varies in time has
        no parts, since a member may move from one to another.
        """
        return ()

    def expansion(self) -> tuple[StateSpace, Uncertainty] | None:
        """Known dynamics and what is left, for a set that has no constant centre.

        The first is a stable system from (q, p̃) to (p, q̃), with no feedthrough from q to p. Each
        member must be that system closed by some member p̃ = Δ̃(q̃) of the second. Proofs put the
        system into the loop, and multipliers see only the rest, for the q̃ that the system can give.
        The rest's `frozen` should come near this set's at the same levels: it guides searches, and
        never enters a claim. After `at_sample_time`, the system is a discrete one.
        """
        return None

    def at_sample_time(self, sample_time: float | None) -> Uncertainty:
        """The set as it is around a plant with this sample time. A `Problem` holds the result."""
        return self


def centre_of(block: Uncertainty) -> Array:
    """The nominal value of a block: its centre, or zero if it has none."""
    centre = block.properties.centre
    return np.zeros(block.shape) if centre is None else np.asarray(centre, dtype=float)


def has_nominal(block: Uncertainty) -> bool:
    """Whether `nominal_member` is known to be in the set."""
    return block.properties.centre is not None or block.expansion() is not None


def nominal_member(block: Uncertainty) -> StateSpace | PureDelay:
    """The centre; or, for a block with an expansion, its member at levels of zero."""
    member = block.frozen(np.zeros(block.freedom)) if block.expansion() else None
    return member or StateSpace.static(centre_of(block))


def nominal_model(block: Uncertainty) -> StateSpace:
    """The centre; or the block's expansion around the centre of its rest, which is no member."""
    if (expansion := block.expansion()) is None:
        return StateSpace.static(centre_of(block))
    known, rest = expansion
    outputs, inputs = (
        np.roll(np.arange(n), -k) for n, k in zip(known.shape, block.shape, strict=True)
    )
    return close_first(known[outputs, inputs], StateSpace.static(centre_of(rest)))


def arguments_of(cls: type) -> dict[str, Any]:
    """The fields that an attrs class is called with, by keyword; none for any other class."""
    return {f.alias: f for f in attrs.fields(cls) if f.init} if attrs.has(cls) else {}


def fields_of(instance: Any) -> dict[str, Any]:
    """The arguments that rebuild an attrs instance; none for any other object."""
    return {alias: getattr(instance, f.name) for alias, f in arguments_of(type(instance)).items()}
