"""Ask the plugins again for the factorizations that a certificate names."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from iqcore._errors import InputError
from iqcore._iqc.hypotheses import malformed
from iqcore._iqc.inequality import Inequality, claimed_loop, compose, rows_of
from iqcore._iqc.terms import IQC
from iqcore._linear.arithmetic import Checked, nonzero
from iqcore._linear.arrays import Array, block_diagonal, real_array, real_number
from iqcore._linear.statespace import from_rows
from iqcore._model.factorization import coordinates
from iqcore._model.loop import Loop, Port
from iqcore._model.multiplier import Context, Mix, Multiplier, Multipliers, factorization_for
from iqcore._model.problem import Problem
from iqcore._model.result import Certificate, Term
from iqcore._model.sampled import sample_time_at
from iqcore._model.uncertainty import fields_of
from iqcore._registry import Registry
from iqcore._verifier.memo import Memo


@attrs.frozen(eq=False)
class Rebuilt:
    """A certificate's IQCs with their θ and G, and V = (basis ξ)ᵀ P (basis ξ)."""

    problem: Problem
    certificate: Certificate
    terms: list[tuple[IQC, Array]]
    gains: list[Array | None]
    basis: Array
    P: Array
    decay: float
    side: Array | None
    outputs: list[tuple[IQC, Array]]
    pattern: Loop
    memo: Memo

    def inequality(self, kind: type[Checked]) -> Inequality:
        """The signals in this arithmetic, on coordinates in which the basis is near the identity.

        Any such coordinates will do: a form that is definite on them is definite.
        """
        iqcs, basis = [iqc for iqc, _ in self.terms], self.certificate.basis
        given = (self.problem, kind, self.decay)
        loop = self.memo.recall("loop", given, lambda: claimed_loop(*given))
        slot, sources = ("signals", basis is None), (loop, basis, *iqcs)
        return self.memo.recall(slot, sources, lambda: self._composed(loop, iqcs, kind))

    def _composed(self, loop: Loop, iqcs: list[IQC], kind: type[Checked]) -> Inequality:
        if self.certificate.basis is None:
            return compose(loop, iqcs, kind.computed)
        n, inputs = loop.system.order, loop.system.shape[1]
        back = np.linalg.inv(self.basis)
        S = block_diagonal(back[:n, :n], np.eye(inputs))
        rate, outputs = (rows @ S for rows in rows_of(loop.system))
        moved = attrs.evolve(loop, system=from_rows(self.basis[:n, :n] @ rate, outputs))
        signals = compose(moved, iqcs, kind.computed, loop.system.C @ rate)
        stored: Any = kind(self.basis) @ back @ signals.state
        return attrs.evolve(signals, state=back @ signals.state, stored=stored)


def rebuilt(
    problem: Problem,
    certificate: Certificate,
    given: Multipliers,
    registry: Registry | None,
    memo: Memo | None = None,
) -> Rebuilt:
    """Raises `InputError` if the certificate does not fit the problem's loop."""
    decay = real_number(certificate.decay, "decay", at_least=0)
    if bool(decay) != problem._measure.weighted:
        raise InputError(f"decay: is {decay:g}, which does not suit the {problem._measure.title}")
    memo = memo or Memo()
    loop = memo.recall("pattern", (problem,), lambda: claimed_loop(problem, nonzero))
    registry = Registry.installed() if registry is None else registry

    def iqc_of(term: Term, decay: float) -> IQC:
        if (port := loop.port(term.block)) is None:
            raise InputError(f"the loop has no block {term.block!r}")
        multiplier = term.multiplier or _multiplier(term, given, registry)
        context = Context(term.poles, sample_time=sample_time_at(loop, port), decay=decay)
        sources = (port, multiplier, context)
        slot = (port.key, id(multiplier), bool(decay))
        return memo.recall(slot, sources, lambda: _iqc(*sources))

    iqcs = [iqc_of(term, decay) for term in certificate.terms]
    n = loop.system.order
    order = n + sum(iqc.factorization.filter.order for iqc in iqcs)
    P, basis = _symmetric(certificate.P, "P", order), np.eye(order)
    if certificate.basis is not None:
        basis[:n, :n] = _shaped(certificate.basis, "basis", (n, n))
        stated, P = P, _symmetric(certificate.P_in_basis, "P_in_basis", order)
        sizes = np.abs(basis).T @ np.abs(P) @ np.abs(basis)
        if not (np.abs(basis.T @ P @ basis - stated) <= 1e-12 * sizes).all():
            raise InputError("P is not the matrix that basis and P_in_basis give")
    terms, gains = [], []
    for term, iqc in zip(certificate.terms, iqcs, strict=True):
        levels = iqc.factorization.levels
        terms.append((iqc, _theta(term, iqc)))
        shape = (0 if levels is None else len(levels), order)
        gains.append(None if levels is None else _shaped(term.region_gain, "region_gain", shape))
    own = problem._measure.unknown(problem.plant.size("d"))
    side = None if own is None else _symmetric(certificate.side, "side", own.shape[0])
    outputs = []
    for term in certificate.output_terms:
        iqc = iqc_of(term, 0.0)
        outputs.append((iqc, _theta(term, iqc)))
    return Rebuilt(problem, certificate, terms, gains, basis, P, decay, side, outputs, loop, memo)


def _theta(term: Term, iqc: IQC) -> Array:
    scale = real_number(term.scale, f"{iqc.title}: scale", above=0)
    return np.concatenate([[scale], *(coordinates(x, term.parameters) for x in iqc.unknowns)])


def _shaped(value: Array | None, name: str, shape: tuple[int, int]) -> Array:
    matrix = real_array(value, name)
    if matrix.shape != shape and (matrix.size or all(shape)):
        raise InputError(f"{name} has shape {matrix.shape}, and this loop needs {shape}")
    return matrix.reshape(shape)


def _symmetric(value: Array | None, name: str, order: int) -> Array:
    matrix = _shaped(value, name, (order, order))
    if not np.array_equal(matrix, matrix.T):
        raise InputError(f"{name} is not symmetric")
    return matrix


def _iqc(port: Port, multiplier: Multiplier, context: Context) -> IQC:
    if isinstance(found := factorization_for(multiplier, port.block, context), str):
        raise InputError(f"{multiplier.name} does not apply to {port.title}: {found}")
    iqc = IQC(port, multiplier, context, found)
    if fault := malformed(iqc):
        raise InputError(f"{iqc.title}: {fault}")
    return iqc


def _multiplier(term: Term, given: Multipliers, registry: Registry) -> Multiplier:
    """An object that the caller vouches for is used as it is; a plugin's takes the options."""
    named = [m for m in _objects(given) if m.name == term.name]
    if named:
        return next((m for m in named if _same(fields_of(m), term.options)), named[0])
    try:
        default = registry.multiplier(term.name)
    except InputError as error:
        raise InputError(
            f"the certificate uses the multiplier {term.name!r} ({term.version}): install its "
            f"plugin, or pass the object as `multipliers` ({error})"
        ) from None
    if not term.options:
        return default
    try:
        return attrs.evolve(default, **term.options)  # type: ignore[misc]
    except (TypeError, ValueError) as error:
        raise InputError(f"the options of {term.name!r} are not its own: {error}") from None


def _objects(given: Any) -> Iterator[Multiplier]:
    if isinstance(given, Multiplier):
        yield given
    elif isinstance(given, Mix):
        yield from _objects([iqc for iqc, _ in given.parts])
    elif given is not None and not isinstance(given, str):
        for item in given.values() if isinstance(given, Mapping) else given:
            yield from _objects(item)


def _same(mine: Any, saved: Any) -> bool:
    """Equality that does not tell arrays and tuples from the lists that a file holds."""
    if attrs.has(type(mine)) and isinstance(saved, Mapping):
        mine = fields_of(mine)
    if isinstance(mine, Mapping):
        alike = isinstance(saved, Mapping) and mine.keys() == saved.keys()
        return alike and all(_same(value, saved[key]) for key, value in mine.items())
    return bool(np.array_equal(np.asarray(mine, dtype=object), np.asarray(saved, dtype=object)))
