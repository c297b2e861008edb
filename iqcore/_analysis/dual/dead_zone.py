"""Dead-zone constraints as a design needs them: products 2 wᵀy with fixed ratios.

With the ratios fixed and one free weight for each actuator, design is convex. A factorization
gives one `Product` for each of its directions that has this form.
"""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

from iqcore._analysis.dual.inverse_multipliers import interior
from iqcore._iqc.terms import IQC
from iqcore._linear.arrays import Array, largest
from iqcore._linear.time_domain import CONTINUOUS, Discrete
from iqcore._model.loop import SATURATION


@attrs.frozen(eq=False)
class Product:
    """An IQC at fixed θ. `row` is the transfer from (u, w, r) to y at a reference frequency."""

    iqc: IQC
    theta: Array
    row: Array

    @property
    def size(self) -> float:
        return largest(self.row)

    @property
    def is_sector(self) -> bool:
        """Whether it bounds w alone: static, channel by channel, and negative in w."""
        size = len(self.row)
        on_w = np.diag(self.row[:, size : 2 * size])
        return self.decoupled and not self.row.imag.any() and bool((on_w.real < 0).all())

    @property
    def decoupled(self) -> bool:
        return not self.row[~np.tile(np.eye(len(self.row), dtype=bool), 3)].any()

    @property
    def regional(self) -> bool:
        return self.iqc.factorization.levels is not None

    @property
    def needs_lag(self) -> bool:
        return self.iqc.factorization.reads_derivative


Combination = tuple[tuple[Product, float], ...]
"""Products with their ratios."""


def products_of(iqcs: Sequence[IQC], omega: float) -> list[Product]:
    """The distinct products of the dead zone's IQCs, compared at the frequency `omega`."""
    found: list[Product] = []
    own = [iqc for iqc in iqcs if iqc.port.key == SATURATION]
    for iqc in sorted(own, key=lambda x: (x.factorization.filter.order, len(x.middle))):
        for theta in _directions(iqc, omega) if iqc.factorization.hard else ():
            new = Product(iqc, theta, product_row(iqc, theta, omega))
            if new.size and not any(_parallel(new, old) for old in found):
                found.append(new)
    return found


def _parallel(a: Product, b: Product) -> bool:
    return np.allclose(a.row / a.size, b.row / b.size, rtol=0, atol=1e-9)


def product_row(iqc: IQC, theta: Array, omega: float) -> Array:
    """The transfer from (u, w, r) to the y of the term 2 wᵀy, at one frequency."""
    f, size = iqc.factorization, iqc.port.block.shape[0]
    u, w, r = np.split(np.eye(3 * size), 3)
    read = [u, w] + [1j * omega * u] * f.reads_derivative + [r] * (f.levels is not None)
    time = CONTINUOUS if f.sample_time is None else Discrete(f.sample_time)
    z = f.filter(time.point(omega)) @ np.vstack(read)
    form = z.conj().T @ iqc.middle_at(theta) @ z
    row = form[size : 2 * size] * np.repeat([1, 0.5, 1], size)
    return np.where(np.abs(row) > 1e-12 * largest(row), row, 0)


def _directions(iqc: IQC, omega: float) -> list[Array]:
    """Sums, over the channels, of like nonnegative weights whose terms are pure products."""
    f, size = iqc.factorization, iqc.port.block.shape[0]
    simple = not f.constraints and all(x.sign == "entrywise" for x in iqc.unknowns)
    groups: dict[bytes, Array] = {}
    if simple and not iqc.middle[0].any():
        signals = np.hstack([f.filter.C, f.filter.D])
        others = np.delete(signals, f.filter.order + size + np.arange(size), axis=1)
        for unit, M in zip(np.eye(len(iqc.middle))[1:], iqc.middle[1:], strict=True):
            if M.any() and largest(others.T @ M @ others) <= 1e-12 * largest(M):
                row = product_row(iqc, unit, omega)
                key = (row[row != 0] / omega**f.reads_derivative).round(9).tobytes()
                groups[key] = groups.get(key, 0) + unit
    if groups:
        return list(groups.values())
    theta = interior(iqc)
    return [] if theta is None else [theta]


def region_weights(iqc: IQC) -> Array:
    """For each entry of θ, the λ in a regional IQC's terms -2 λᵢ wᵢ rᵢ."""
    _, on_w, *_, on_r = np.split(
        iqc.factorization.filter.D, 3 + iqc.factorization.reads_derivative, 1
    )
    return -np.diagonal(on_w.T @ iqc.middle @ on_r, axis1=1, axis2=2)


def with_region_weights(iqc: IQC, theta: Array, wanted: Array) -> Array:
    """θ scaled to these λ: channel by channel where that is admissible, else to at least them."""
    shares = region_weights(iqc)
    ratios = wanted / (theta @ shares)
    if ((shares != 0).sum(axis=1) <= 1).all() and not iqc.factorization.constraints:
        return np.where(shares.any(axis=1), theta * ((shares != 0) @ ratios), theta)
    return theta * ratios.max()


def sector_of(products: Sequence[Product]) -> Product | None:
    """The product that the static design rests on: the regional one if there is one."""
    sectors = [product for product in products if product.is_sector]
    return max(sectors, key=lambda product: product.regional, default=None)


def regional_sector_of(iqcs: Sequence[IQC]) -> Product | None:
    sector = sector_of(products_of(iqcs, 1.0))
    return sector if sector is not None and sector.regional else None


def regional_index(iqcs: Sequence[IQC]) -> int | None:
    """The IQC whose G is sought. Any other regional IQC has G = 0."""
    for index, iqc in enumerate(iqcs):
        if iqc.port.key == SATURATION and iqc.factorization.levels is not None:
            return index
    return None


def regional_gains(iqcs: Sequence[IQC], G: Array) -> list[Array | None]:
    """Each IQC's own G, given the one that is sought."""
    every = (iqc.factorization.levels for iqc in iqcs)
    gains = [None if levels is None else np.zeros((len(levels), G.shape[1])) for levels in every]
    return [G if k == regional_index(iqcs) else gain for k, gain in enumerate(gains)]
