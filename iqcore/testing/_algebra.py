"""The checks that need no simulation: structure, formula and special forms."""

from __future__ import annotations

from collections.abc import Iterator

import attrs
import numpy as np

from iqcore._errors import FactorizationError
from iqcore._linear.affine import diagonal_blocks
from iqcore._linear.arrays import Array, largest, selectors
from iqcore._linear.response import is_stable
from iqcore._linear.spectral import PADDING, input_sizes, inverse
from iqcore._linear.statespace import stack
from iqcore._model.factorization import Factorization, multiplier_of
from iqcore._model.uncertainty import Uncertainty
from iqcore.testing._counterexample import (
    ConformanceError,
    NotApplicable,
    context_in_words,
    parameters_in_words,
)
from iqcore.testing._family import Family
from iqcore.testing._subject import Subject, fingerprint

_AGREEMENT = 1e-8


def check_structure(subject: Subject) -> str:
    """Shapes, symmetry and a stable filter; the same data each time; the form of r."""
    for family in subject.families:
        again = subject.factorization(family.block, family.context)
        if isinstance(again, str) or fingerprint(again) != fingerprint(family.factorization):
            raise ConformanceError(
                "factorize gave different data for equal arguments, so the verifier could not "
                "rebuild a certificate"
            )
        if family.factorization.levels is not None:
            _regional_weights(family)
    return f"{len(subject.families)} distinct factorizations are well formed"


def check_parameters(subject: Subject) -> str:
    """The admissible set has an interior, and the multiplier is not always zero."""
    for family in subject.families:
        subject.extremes(family)
        if family.factorization.levels is not None:
            for weight in _regional_weights(family).T:
                theta = family.worst(weight)
                if weight @ theta < -_AGREEMENT * (np.abs(weight) @ np.abs(theta)):
                    raise ConformanceError(
                        f"r enters as -2 λ p r with λ = {weight @ theta:.3g}, which must not be "
                        f"negative, {_where(family, theta)}"
                    )
    if not any(family.middle.any() for family in subject.families):
        raise ConformanceError("the middle matrix is zero for all parameters")
    return "the admissible set has an interior"


def _regional_weights(family: Family) -> Array:
    """The λᵢ in the terms -2 λᵢ pᵢ rᵢ, with a row for each entry of θ."""
    Psi, (rows, columns) = family.factorization.filter, family.block.shape
    outputs, r = np.hstack([Psi.C, Psi.D]), np.arange(rows)
    with_r = Psi.D[:, -rows:].T @ family.middle @ outputs
    size, weights = largest(with_r), -with_r[:, r, Psi.order + columns + r]
    with_r[:, r, Psi.order + columns + r] = 0
    if Psi.B[:, -rows:].any() or largest(with_r) > 1e-12 * size:
        raise ConformanceError("the signal r may enter only through the terms -2 λᵢ pᵢ rᵢ")
    return weights


def _where(family: Family, theta: Array) -> str:
    parameters = parameters_in_words(family.parameters(theta))
    return f"{context_in_words(family.context)} and the parameters {parameters}"


def _generic_point(subject: Subject, family: Family) -> Array:
    """A random convex combination of extreme points, which no fault cancels out of."""
    points = subject.extremes(family)
    shares = subject.rng(len(points)).uniform(0.2, 1, len(points))
    shares /= np.maximum(np.abs(points).max(axis=1) / largest(points[-1]), 1)
    return np.append(1, shares @ points[:, 1:] / shares.sum())


def _grid(family: Family, per_decade: int) -> Array:
    return family.response.grid(per_decade)[:-1]


def check_formula(subject: Subject) -> str:
    """Ψ~MΨ is the Π(jω) that the multiplier states separately."""
    for family in subject.families:
        generic = _generic_point(subject, family)
        if fault := _formula_fault(subject, family, generic):
            simpler = (_formula_fault(subject, family, x) for x in subject.extremes(family))
            raise ConformanceError(next(filter(None, simpler), fault))
    return "Ψ~MΨ equals the formula"


def _formula_fault(subject: Subject, family: Family, theta: Array) -> str | None:
    omegas, parameters = _grid(family, 2), family.parameters(theta)
    middle = np.tensordot(theta, family.middle, 1)
    found = multiplier_of(family.factorization, subject.block, middle, omegas)
    sizes = input_sizes(found)
    floor = 1e-13 * largest(family.gains.T @ np.abs(middle) @ family.gains)
    for omega, value in zip(family.time.frequency(omegas), found, strict=True):
        stated = subject.multiplier.formula(family.block, family.context, parameters, float(omega))
        if stated is None:
            raise NotApplicable("the multiplier states no formula")
        if np.shape(stated) != value.shape:
            return f"the formula has shape {np.shape(stated)}, and needs {value.shape}"
        excess = np.abs(stated - value) / (_AGREEMENT * np.outer(sizes, sizes) + floor)
        if not excess.max() <= 1:
            i, j = np.unravel_index(excess.argmax(), excess.shape)
            return (
                f"at {omega:.4g} rad/s, entry ({i}, {j}) of Ψ~MΨ is {value[i, j]:.6g} and that of "
                f"the formula is {np.asarray(stated)[i, j]:.6g}, {_where(family, theta)}"
            )
    return None


def _fixed_forms(subject: Subject) -> Iterator[tuple[Family, Array, Factorization]]:
    families = [family for family in subject.families if family.factorization.levels is None]
    if not families:
        raise NotApplicable("a regional constraint has no such form")
    for family in families:
        theta = _generic_point(subject, family)
        yield family, theta, family.factorization.at(family.parameters(theta))


def _excess(form: Factorization, f: Factorization, family: Family) -> tuple[Array, Array]:
    """The eigenvalues of the form's multiplier less that of f, scaled; and the form's size."""
    omegas, (rows, columns) = _grid(family, 4), family.block.shape
    both = [multiplier_of(x, family.block, x.middle_at(), omegas) for x in (form, f)]
    if f.reads_derivative:  # on (v, p), where both are bounded
        lag = np.ones((len(omegas), rows + columns), dtype=complex)
        lag[:, :columns] /= 1 + 1j * omegas[:, None]
        both = [lag.conj()[:, :, None] * values * lag[:, None, :] for values in both]
    sizes = input_sizes(both[1])
    new, old = (values / np.outer(sizes, sizes) for values in both)
    return np.linalg.eigvalsh(new - old), np.abs(new).max(axis=(1, 2))


def check_j_spectral(subject: Subject) -> str:
    """The J-spectral factor reproduces the multiplier, and has a stable inverse."""
    (rows, columns), factored, reason = subject.block.shape, 0, ""
    for family, theta, fixed in _fixed_forms(subject):
        block = family.block
        for f in _with_strict_term(fixed, block):
            try:
                form = f.j_spectral(block)
            except FactorizationError as error:
                reason = str(error)
                continue
            factored += 1
            if (gap := largest(_excess(form, f, family)[0])) > 10 * PADDING:
                raise ConformanceError(f"the factor is off by {gap:.3g}, {_where(family, theta)}")
            # The filter reads v = dq/dt + q, so its columns for dq/dt are those for v.
            square = form.filter[:, columns:] if f.reads_derivative else form.filter
            if square.shape != (rows + columns,) * 2 or not is_stable(
                inverse(family.time.continuous(square)).A
            ):
                raise ConformanceError(f"the factor's inverse is unstable, {_where(family, theta)}")
            break
    if not factored:
        raise NotApplicable(reason)
    return "the J-spectral factor reproduces the multiplier, and has a stable inverse"


def _with_strict_term(f: Factorization, block: Uncertainty) -> Iterator[Factorization]:
    """f; then f with a little of diag(b², -1), which a singular multiplier such as Popov needs."""
    yield f
    if bound := block.properties.norm_bound:
        rows, columns = block.shape
        signals = selectors(rows + columns, f.filter.shape[1] - rows - columns)[0]
        strict = np.diag([bound] * columns + [-1 / bound] * rows)
        middle = diagonal_blocks(f.middle, 0.01 * largest(f.middle_at()) * strict)
        yield attrs.evolve(f, filter=stack(f.filter, signals), middle=middle)


def check_triangular(subject: Subject) -> str:
    """The triangular form is never below the multiplier that it stands for."""
    for family, theta, f in _fixed_forms(subject):
        units = input_sizes(multiplier_of(f, subject.block, f.middle_at(), _grid(family, 2)))
        gain = 10 ** subject.rng(2).uniform(-1, 1) / units[subject.block.shape[1] :].min() ** 2
        excess, sizes = _excess(f.triangular(subject.block, gain=gain), f, family)
        if (excess[:, 0] < -_AGREEMENT * np.maximum(sizes, 1)).any():
            raise ConformanceError(
                f"the form is below the multiplier by {-excess.min():.3g}, {_where(family, theta)}"
            )
    return "the triangular form is never below the multiplier"
