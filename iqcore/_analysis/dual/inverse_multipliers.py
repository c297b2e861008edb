"""Static multipliers as a design needs them: the family of their inverses.

In the coordinates that make design convex, a multiplier Π on (q, p) enters through N = Π⁻¹.
"""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np
from scipy import linalg

from iqcore._iqc.parameters import Parameters, is_scaled
from iqcore._iqc.terms import IQC
from iqcore._linear.affine import (
    Affine,
    Unknown,
    coefficients_of,
    nonnegative,
    symmetric,
    unknowns_of,
)
from iqcore._linear.arrays import Array, largest
from iqcore._model.loop import Port
from iqcore._model.uncertainty import centre_of
from iqcore._sdp import maximize


@attrs.frozen(eq=False)
class InverseFamily:
    """N, and what must be positive definite for N⁻¹ to be a multiplier.

    It is `lopsided` if the block's centre lies on the rim of what it covers, as that of a delay
    does in the unit ball. It is `whole` unless all but the weight of the multiplier is fixed.
    """

    port: Port
    N: Affine
    conditions: tuple[Affine, ...]
    lopsided: bool = False
    whole: bool = True


def is_static(iqc: IQC) -> bool:
    f = iqc.factorization
    return not (f.filter.order or f.reads_derivative or f.levels is not None)


def static_form(iqc: IQC) -> Array:
    """Π on (q, p) for each entry of θ."""
    D = iqc.factorization.filter.D
    return D.T @ iqc.middle @ D


def interior(iqc: IQC) -> Array | None:
    """Parameters well inside the admissible set."""
    space = Parameters.of([iqc], [None])
    found = maximize(0, space.conditions())
    if found.values is None:
        return None
    theta = space.thetas(found.values.get(space.unknown, np.zeros(len(space))))[0]
    counted = slice(0 if is_scaled(iqc) else 1, None)
    theta[counted] /= np.abs(theta[counted]).max() or 1.0
    return theta


def inverse_family(port: Port, iqcs: Sequence[IQC]) -> InverseFamily | None:
    """The largest family that a block's static IQCs give; None if they give none.

    Where no family is closed under inversion, a central multiplier is kept up to its weight.
    """
    centres = [(iqc, interior(iqc)) for iqc in iqcs if is_static(iqc)]
    usable = [(iqc, theta) for iqc, theta in centres if theta is not None]
    bases = [(basis, iqc) for iqc, theta in usable if (basis := _closed(iqc, theta)) is not None]
    if bases:
        basis, iqc = max(bases, key=lambda found: len(found[0]))
        N = Unknown("inverse", basis).expression()
        on_q, *on_graphs = _admissible(iqc, N)
        strict = [c for c in on_graphs if _size(c) > 1e-9 * _size(N)]
        return InverseFamily(port, N, (on_q, *strict), len(strict) < len(on_graphs))
    forms = [np.tensordot(theta, static_form(iqc), 1) for iqc, theta in usable]
    if not forms or (inverse := _inverse(np.sum(forms, axis=0), port)) is None:
        return None
    weight = nonnegative("weight")
    return InverseFamily(port, weight * inverse, (weight,), whole=False)


def _size(expression: Affine) -> float:
    return largest(coefficients_of(expression, unknowns_of(expression)))


def _inverse(form: Array, port: Port) -> Array | None:
    """Π⁻¹, if Π has one positive direction for each entry of q and a negative for each of p."""
    size = np.sqrt(np.abs(form).max(axis=0))
    if not size.all():
        return None
    scaled = form / np.outer(size, size)
    values = np.linalg.eigvalsh(scaled)
    if np.abs(values).min() < 1e-12 or (values < 0).sum() != port.block.shape[0]:
        return None
    inverse = np.linalg.inv(scaled) / np.outer(size, size)
    return (inverse + inverse.T) / 2


def _closed(iqc: IQC, centre: Array) -> Array | None:
    """A basis of the inverses, if they fill a linear space whose admissible part is known."""
    if iqc.factorization.constraints and iqc.port.block.properties.vertices is None:
        return None
    forms, rng = static_form(iqc), np.random.default_rng(0)
    every = np.triu_indices(forms.shape[1])
    entries = forms[:, every[0], every[1]]
    if np.linalg.matrix_rank(entries / np.abs(entries).max(axis=0).clip(1e-300)) == len(every[0]):
        return unknowns_of(symmetric("any", forms.shape[1]))[0].basis
    draws = centre + 0.02 * rng.uniform(-1, 1, (len(centre) + 3, len(centre)))
    inverses = [_inverse(np.tensordot(theta, forms, 1), iqc.port) for theta in draws]
    if any(inverse is None for inverse in inverses):
        return None
    flat = np.array(inverses).reshape(len(draws), -1)
    sizes = np.abs(flat).max(axis=0)
    root = np.sqrt(sizes.reshape(forms.shape[1:]).max(axis=0))
    sizes[sizes < 1e-12 * np.outer(root, root).reshape(-1)] = np.inf
    _, R, order = linalg.qr(flat / sizes, mode="economic", pivoting=True)
    rank = int((np.abs(np.diag(R)) > 1e-9 * abs(R[0, 0])).sum())
    if rank > forms.any(axis=(1, 2)).sum():
        return None
    basis = np.zeros((rank, flat.shape[1]))
    basis[:, order] = np.linalg.solve(R[:rank, :rank], R[:rank])
    basis = np.where(np.abs(basis) > 1e-8, basis, 0) * np.where(np.isfinite(sizes), sizes, 0)
    return basis.reshape(rank, *forms.shape[1:])


def _admissible(iqc: IQC, N: Affine) -> tuple[Affine, ...]:
    """N is positive on q, and negative on the complement of the graph of the block's centre; or of
    each vertex, if the IQC has constraints, which are then taken to be about those."""
    block = iqc.port.block
    (rows, columns), known = block.shape, block.properties
    members = [] if known.sector else [centre_of(block)]  # a sector's centre may lie on its edge
    if iqc.factorization.constraints and known.vertices is not None:
        members = list(known.vertices)
    graphs = [np.hstack([-member, np.eye(rows)]) for member in members]
    return (N[:columns, :columns], *(-(graph @ N @ graph.T) for graph in graphs))
