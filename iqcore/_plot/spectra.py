"""What a certificate says at each frequency, and the ellipsoid that it certifies."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np

from iqcore._analysis.lower_bounds.linear_loop import closed_response, members_at
from iqcore._errors import InputError, located
from iqcore._iqc.frequency_response import FrequencyResponse
from iqcore._iqc.inequality import Inequality, Weights, claimed_loop, compose
from iqcore._linear.arrays import Array, adjoint
from iqcore._linear.response import Response, around, highest_peaks, spectral_norms
from iqcore._linear.scaling import frequency_range
from iqcore._linear.statespace import StateSpace
from iqcore._linear.time_domain import TimeDomain
from iqcore._model.factorization import multiplier_of
from iqcore._model.fields import require_type
from iqcore._model.linear_witness import Choices
from iqcore._model.loop import BlockKey, build_loop
from iqcore._model.problem import Problem, is_sampled
from iqcore._model.result import Result
from iqcore._registry import Registry
from iqcore._verifier.cover import cell_claims
from iqcore._verifier.rebuild import Rebuilt, rebuilt

_POINTS = 400
_MEMBERS = 24


@attrs.frozen(eq=False)
class Proof:
    """The inequality of one cell of a result, rebuilt as the verifier rebuilds it."""

    gamma: float | None
    inequality: Inequality
    data: Rebuilt

    @property
    def time(self) -> TimeDomain:
        return self.inequality.time

    @property
    def is_l2(self) -> bool:
        """Whether γ bounds the gain at each frequency."""
        return self.inequality.loop.measure.name == "l2"

    @property
    def weights(self) -> Weights:
        """For an L2 gain, the term in e is left out."""
        middles = [iqc.middle_at(theta) for iqc, theta in self.data.terms]
        on_e = 0.0 if self.is_l2 or self.gamma is None else self.gamma**-2
        return Weights(middles, on_e, gains=self.data.gains, own=self.data.side)

    @cached_property
    def system(self) -> StateSpace:
        """The continuous image from (p, d) to every z, then e, then d. An impulse is no input."""
        if is_sampled(self.data.problem):
            raise InputError(
                "result: a sampled loop varies with time, so it has no response to draw"
            )
        known, loop = self.inequality, self.inequality.loop
        system = self.time.continuous(known.system(known.signals(self.data.gains)))
        return system[:, : loop.d.start] if loop.measure.impulsive else system


def proofs_of(result: Result, registry: Registry | None) -> list[Proof]:
    """One for each cell. The first sets the bound."""
    require_type(result, Result, "result")
    if result.certificate is None:
        raise InputError(f"result: has no certificate to draw; its status is {result.status}")
    with located("result: its certificate is for another loop: "):
        claims = [(claim.closed_loop, claim.certificate) for claim in cell_claims(result)]
        cells = [
            rebuilt(problem, numbers, None, registry) for problem, numbers in claims if numbers
        ]
    loops = (claimed_loop(data.problem, decay=data.decay) for data in cells)
    return [
        Proof(result.gamma, compose(loop, [iqc for iqc, _ in data.terms]), data)
        for loop, data in zip(loops, cells, strict=True)
    ]


def frequencies(proofs: Sequence[Proof]) -> Array:
    """A grid on the image from a decade below the poles to a decade above, with every resonance."""
    poles = np.concatenate([proof.system.poles() for proof in proofs]).astype(complex)
    low, high = frequency_range(poles)
    high = max(high, 10.0) if proofs[0].time.step else high
    ringing = poles[(poles.imag > 3 * np.abs(poles.real)) & (poles.real != 0)]
    flanks = ringing.imag + np.outer([-2, -1, -0.5, 0, 0.5, 1, 2], ringing.real)
    return np.unique(np.r_[np.geomspace(low / 10, high * 10, _POINTS), flanks.ravel()])


def multiplier_response(proof: Proof, block: BlockKey, omegas: Array) -> Array:
    """Π(jω) on (q, p), summed over a block's multipliers. A regional one is taken at r = 0."""
    total: Array | int = 0
    for iqc, middle in zip(proof.inequality.iqcs, proof.weights.middles, strict=True):
        if iqc.port.key == block:
            Pi = multiplier_of(iqc.factorization, iqc.port.block, middle, omegas)
            size = sum(iqc.port.block.shape)
            total = total + Pi[:, :size, :size]
    return np.asarray(total)


def _largest_ratio(top: Array, bottom: Array) -> Array:
    """The largest v*·top·v / v*·bottom·v for each pair; NaN where bottom is not positive."""
    diagonal = np.abs(np.einsum("kii->ki", bottom))
    t = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    values, vectors = np.linalg.eigh(bottom * t[:, :, None] * t[:, None, :])
    positive = (values > 0).all(axis=1)
    root = t[:, :, None] * vectors / np.sqrt(np.where(values > 0, values, 1))[:, None, :]
    ratios = np.linalg.eigvalsh(adjoint(root) @ top @ root).max(axis=1, initial=0)
    return np.where(positive, ratios, np.nan)


def gain_bounds(proofs: Sequence[Proof], peak: Sequence[float] = ()) -> tuple[Array, Array]:
    """Frequencies of the image, and the least γ for which every cell's inequality holds at each."""
    errors, disturbances = len(proofs[0].inequality.e), len(proofs[0].inequality.d)
    cells = [(Response(x.system), x.inequality.middle(x.weights)) for x in proofs]

    def in_cell(signals: Array, middle: Array) -> Array:
        e = signals[:, -errors - disturbances : -disturbances]
        return np.sqrt(_largest_ratio(adjoint(e) @ e, -adjoint(signals) @ middle @ signals))

    def bound(omegas: Array) -> Array:
        return np.max([in_cell(response(omegas), middle) for response, middle in cells], axis=0)

    omegas = frequencies(proofs)
    omegas = np.union1d(omegas, np.clip(peak, omegas[0], omegas[-1]))
    for _ in range(4):  # with the blocks open, a peak need not lie at a pole
        omegas = np.union1d(omegas, around(omegas, highest_peaks(np.nan_to_num(bound(omegas)), 3)))
    return omegas, bound(omegas)


def member_gains(problem: Problem, choices: Sequence[Choices], omegas: Array) -> Array:
    """The unsaturated loop's gain at each frequency of the image, a row for each member."""
    response = FrequencyResponse.of(build_loop(problem))
    members, samples = (members_at(response.loop, x) for x in choices), response(omegas)
    gains = [closed_response(response, x, omegas, samples) for x in members if x is not None]
    return np.reshape([spectral_norms(gain) for gain in gains], (-1, len(omegas)))


def spread_members(problem: Problem) -> list[Choices]:
    """Some from all over the uncertainty: along its diagonal, and at random."""
    rng, sizes = np.random.default_rng(0), [block.freedom for block in problem.uncertainty]
    even = [tuple(np.full(n, level) for n in sizes) for level in np.linspace(0, 1, _MEMBERS)]
    drawn = [tuple(rng.uniform(-0.5, 1.5, n).clip(0, 1) for n in sizes) for _ in range(_MEMBERS)]
    return [*even, *drawn] if any(sizes) else []


def relative_margins(proofs: Sequence[Proof]) -> tuple[Array, Array]:
    """Frequencies of the image, and the share of its negative terms that each cell can spare.

    This is for a claim other than an L2 gain. Each M is split by the signs of its eigenvalues.
    """
    if not proofs[0].system.shape[1]:
        raise InputError("result: its loop has no block, so there is no margin over frequency")
    omegas, ratios = frequencies(proofs), []
    for proof in proofs:
        values, vectors = np.linalg.eigh(proof.inequality.middle(proof.weights))
        signals = vectors.T @ Response(proof.system)(omegas)
        plus, minus = (adjoint(signals) * (sign * values).clip(0) @ signals for sign in (1, -1))
        ratios.append(_largest_ratio(plus, minus))
    return omegas, 1 - np.max(ratios, axis=0)


def outlines(proofs: Sequence[Proof], states: list[int], points: int) -> tuple[Array, Array]:
    """Points around the certified set on some plant states, one a column: its slice and shadow.

    In the slice every other state is zero, and a start is certified if it is so in every cell.
    The shadow holds those of all cells.
    """
    cuts, shadows = [], []
    for proof in proofs:
        if (level := proof.data.certificate.level) is None:
            continue
        costs = [np.tensordot(theta, iqc.terminal_cost, 1) for iqc, theta in proof.data.terms]
        W, basis = proof.inequality.less_terminal_costs(proof.data.P, costs), proof.data.basis
        into, out_of = basis[:, states], np.linalg.inv(basis)[states]
        cuts.append(into.T @ W @ into / level)
        shadows.append(_inverse(out_of @ _inverse(W) @ out_of.T) / level)
    if not cuts:
        raise InputError("result: its certificate is global, so there is no region to draw")
    angles = np.linspace(0, 2 * np.pi, points if len(states) == 2 else 2, endpoint=False)
    circle = np.array([np.cos(angles), np.sin(angles)])[: len(states)]
    edges = []
    for forms, pick in ((cuts, np.max), (shadows, np.min)):
        rays = np.linalg.cholesky(_inverse(forms[0])) @ circle
        edges.append(rays / np.sqrt(pick([(rays * (F @ rays)).sum(axis=0) for F in forms], axis=0)))
    return edges[0], edges[1]


def _inverse(W: Array) -> Array:
    t = 1 / np.sqrt(np.abs(np.diag(W)))
    return np.linalg.inv(W * t * t[:, None]) * t * t[:, None]
