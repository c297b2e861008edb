"""A single multiplier that is taken on the user's word."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar, final

import attrs
import numpy as np

from iqcore._errors import FactorizationError, InputError
from iqcore._forms.factor import filter_and_middle
from iqcore._linear.arrays import SAME_ARRAY, Array, real_matrix
from iqcore._linear.convert import as_statespace
from iqcore._linear.spectral import is_positive, j_spectral_factor, stable_split
from iqcore._linear.statespace import StateSpace
from iqcore._linear.time_domain import checked_sample_time
from iqcore._model.factorization import Factorization
from iqcore._model.fields import FLAG, require_flag
from iqcore._model.multiplier import Context, Multiplier
from iqcore._model.requirements import implies
from iqcore._model.saturation import Saturation
from iqcore._model.uncertainty import Properties, Uncertainty, fields_of

Scope = Uncertainty | Saturation | Properties


@final
@attrs.frozen(kw_only=True, unsafe_hash=False)
class AssumedMultiplier(Multiplier):
    """One constraint that you vouch for. The analysis chooses its weight.

    Make one with `from_matrix`, `from_filter` or `from_rational`. Nothing proves it, and a wrong
    one gives a false certificate: run `iqcore.testing.check_multiplier` on it. It is never rebuilt
    from a file, so `verify` of a saved result needs the object again.

    Each constructor takes `holds_for`, which is a block (or a `Saturation`), or the `Properties`
    that a square block must have. The multiplier refuses any other. Your word also covers every
    operator between the block's centre and a member.

    The constraint is for continuous time. With a `sample_time`, it is a sum with a discrete filter
    instead, and serves only plants with that sample time. With `weighted`, you also vouch for it
    on exp(αt) q and exp(αt) p at every rate α, as you may if it holds at each instant.
    """

    _on_trust: ClassVar[bool] = True

    # Plain data, so that a result file can record it.
    _A: Array = attrs.field(eq=SAME_ARRAY, repr=False)
    _B: Array = attrs.field(eq=SAME_ARRAY, repr=False)
    _C: Array = attrs.field(eq=SAME_ARRAY, repr=False)
    _D: Array = attrs.field(eq=SAME_ARRAY, repr=False)
    _middle: Array = attrs.field(eq=SAME_ARRAY, repr=False)
    hard: bool = attrs.field(validator=FLAG)
    _reads_derivative: bool = attrs.field(validator=FLAG)
    _scope: Mapping[str, Any]
    name: str = attrs.field(default="assumed")

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise InputError(f"name: needs a text that is not empty, found {self.name!r:.60}")

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        """Whether it was given a sample time."""
        return "sample_time" in self._scope

    @property
    def weighted(self) -> bool:  # type: ignore[override]
        """Whether it serves for decay rates."""
        return "weighted" in self._scope

    @classmethod
    def from_matrix(
        cls,
        matrix: Any,
        *,
        holds_for: Scope,
        hard: bool,
        name: str = "assumed",
        sample_time: float | None = None,
        weighted: bool = False,
    ) -> AssumedMultiplier:
        """∫ (q, p)ᵀ matrix (q, p) dt ≥ 0, over every horizon if `hard`."""
        size = real_matrix(matrix, "matrix").shape[1]
        Psi, M = filter_and_middle(np.eye(size), matrix, "matrix", "matrix")
        _shape_for(holds_for, size, False, "matrix")
        return cls.from_filter(
            Psi,
            M,
            holds_for=holds_for,
            hard=hard,
            name=name,
            sample_time=sample_time,
            weighted=weighted,
        )

    @classmethod
    def from_filter(
        cls,
        filter: Any,
        middle: Any,
        *,
        holds_for: Scope,
        hard: bool,
        reads_derivative: bool = False,
        name: str = "assumed",
        sample_time: float | None = None,
        weighted: bool = False,
    ) -> AssumedMultiplier:
        """∫ zᵀ middle z dt ≥ 0 for z = filter(q, p), over every horizon if `hard`.

        With `reads_derivative`, the filter's input is (q, p, dq/dt).
        """
        step = checked_sample_time(sample_time, "sample_time")
        if step is not None and reads_derivative:
            raise InputError("reads_derivative: there is no derivative in discrete time")
        require_flag(weighted, "weighted")
        Psi, M = filter_and_middle(filter, middle, "filter", "middle", step)
        shape = _shape_for(holds_for, Psi.shape[1], bool(reads_derivative), "filter")
        if isinstance(holds_for, Uncertainty) and step is not None:
            holds_for = holds_for.at_sample_time(step)
        scope = _stated(holds_for) | {"shape": list(shape)}
        scope |= {key: x for key, x in (("sample_time", step), ("weighted", weighted)) if x}
        return cls(
            A=Psi.A, B=Psi.B, C=Psi.C, D=Psi.D, middle=M,
            hard=hard, reads_derivative=reads_derivative, scope=scope, name=name,
        )  # fmt: skip

    @classmethod
    def from_rational(
        cls, pi: Any, *, holds_for: Scope, hard: bool, name: str = "assumed"
    ) -> AssumedMultiplier:
        """∫ (q, p)ᴴ Π(jω) (q, p) dω ≥ 0, for a proper Π(s) with no pole on the imaginary axis.

        Π alone says nothing about finite horizons. With `hard`, the library takes the J-spectral
        factor, which is hard if Π₁₁ > 0 and Π₂₂ < 0 at every frequency, and raises
        `FactorizationError` if that fails. Without it, any para-Hermitian Π will do.
        """
        Psi, M = stable_split(as_statespace(pi, "pi"))
        columns = _shape_for(holds_for, Psi.shape[1], False, "pi")[1]
        if hard is True:
            if not (is_positive(Psi[:, :columns], M) and is_positive(Psi[:, columns:], -M)):
                raise FactorizationError(
                    "pi: a hard factor needs Π₁₁ > 0 and Π₂₂ < 0 at every frequency, infinity "
                    "included; add a multiple of diag(b², -1) for a norm bound b, give a hard "
                    "factorization to from_filter, or pass hard=False"
                )
            factor = j_spectral_factor(Psi, M)
            Psi, M = factor.filter, factor.signature
        return cls.from_filter(Psi, M, holds_for=holds_for, hard=hard, name=name)

    def refusal(self, block: Uncertainty) -> str | None:
        """How the block differs from what the multiplier was assumed for."""
        if list(block.shape) != list(self._scope["shape"]):
            return f"it was assumed for a block of shape {tuple(self._scope['shape'])}"
        if "block" in self._scope:
            same = _stated(block)["block"] == self._scope["block"]
            return None if same else f"it was assumed only for {self._scope['block']}"
        for name, needed in self._scope["properties"].items():
            if not implies(name, getattr(block.properties, name), needed):
                return f"it was assumed for blocks with {name} = {needed}"
        return None

    def factorize(self, block: Uncertainty, context: Context) -> Factorization:
        """The same data for every block, and for every context in its time domain."""
        if (step := self._scope.get("sample_time")) != context.sample_time:
            when = "continuous time" if step is None else f"the sample time {step:g}"
            raise FactorizationError(f"it was assumed for {when}")
        Psi = StateSpace(self._A, self._B, self._C, self._D)
        return Factorization(
            Psi,
            self._middle,
            hard=self.hard,
            reads_derivative=self._reads_derivative,
            sample_time=step,
        )


def _shape_for(scope: Scope, inputs: int, derivative: bool, field: str) -> tuple[int, int]:
    """The shape of the blocks in scope, which must suit a filter with this many inputs."""
    if not isinstance(scope, Scope):
        raise InputError(
            "holds_for: needs the block, the Saturation or the Properties that the constraint "
            f"holds for, found {type(scope).__name__}"
        )
    block = scope.dead_zone() if isinstance(scope, Saturation) else scope
    side = max(inputs // (2 + derivative), 1)
    rows, columns = block.shape if isinstance(block, Uncertainty) else (side, side)
    if inputs != (needed := rows + columns * (1 + derivative)):
        raise InputError(
            f"{field}: acts on {inputs} signals, and a {rows}×{columns} block has {needed}"
        )
    return rows, columns


def _stated(scope: Scope) -> dict[str, Any]:
    if isinstance(scope, Properties):
        defaults = _plain(Properties())
        claimed = {k: v for k, v in _plain(scope).items() if v != defaults[k]}
        if not claimed:
            raise InputError("holds_for: these Properties claim nothing, so any block would pass")
        return {"properties": claimed}
    block = scope.dead_zone() if isinstance(scope, Saturation) else scope
    # A class without attrs fields can only be told from another instance by what it claims.
    return {"block": {"kind": block.kind} | (_plain(fields_of(block)) or _plain(block.properties))}


def _plain(value: Any) -> Any:
    if attrs.has(type(value)):
        value = fields_of(value)
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value
