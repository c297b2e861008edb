"""The linear fractional form of a matrix of rational expressions, with few repetitions.

Every monomial is a chain of its factors, and a Kalman decomposition removes what the chains share.
That is the least for the order in which the factors stand, so other orders are tried too. All of
it is done in rational numbers, and each entry of the form is rounded once, at the end.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fractions import Fraction

import attrs
import numpy as np

from iqcore._errors import InputError, located
from iqcore._linear.arrays import Array
from iqcore._model.parameters import Quantity
from iqcore._modelling.elimination import ONE, Matrix, OutOfWork, Vector, Work, dyads, minimal
from iqcore._modelling.monomials import Factor, Monomial, Polynomial, as_float, exact, key_of

MAX_CHANNELS = 1000
_WORK, _WORK_A_TERM = 100_000, 12
"""Operations for each of factoring, reducing and searching."""
_SWEEPS = 8
Terms = Mapping[Monomial, Sequence[tuple[Vector, Vector]]]


def fractional_form(
    constant: Array,
    entries: Iterable[tuple[tuple[int, int], Polynomial]],
    parameters: Mapping[str, Quantity],
) -> tuple[Array, dict[str, int]]:
    """[M11 M12; M21 M22] with M22 + M21 Δ (I - M11 Δ)⁻¹ M12 = the matrix, and the sizes in Δ.

    `entries` take the places of zeros in `constant`. Each δ runs from -1 to 1 over its range.
    """
    coefficients: dict[Monomial, Matrix] = defaultdict(lambda: defaultdict(dict))
    budget = _WORK
    ends = {name: tuple(map(exact, x.range)) for name, x in parameters.items()}
    ranges = {name: ((low + high) / 2, (high - low) / 2) for name, (low, high) in ends.items()}
    try:
        for (i, j), polynomial in entries:
            for monomial, coefficient in polynomial.terms:
                coefficients[monomial]["", i]["", j] = coefficient
            budget += _WORK_A_TERM * len(polynomial.terms)
            if len(coefficients) > MAX_CHANNELS:
                raise OutOfWork
        factoring = Work(budget)
        terms = {m: dyads(matrix, factoring) for m, matrix in coefficients.items() if m}
        rows = _fewest(terms, ranges, budget)
        work = Work(2 * budget)
        for monomial, matrix in coefficients.items():
            if at_middle := _Chains(ranges, {}, work).times(monomial, {("", 0): ONE}).get(("", 0)):
                for index, row in matrix.items():
                    work.add(rows.setdefault(index, {}), at_middle, row)
    except OutOfWork:
        raise InputError(
            "plant: its expressions are past the limit on their size together, which is "
            f"{MAX_CHANNELS} channels before reduction; factor them, or simplify the model"
        ) from None
    with located("plant: "):
        return _rounded(rows, constant)


@attrs.define
class _Chains:
    """Multiplies signals by monomials. A signal is a combination of the inputs and of each p."""

    ranges: Mapping[str, tuple[Fraction, Fraction]]
    places: Mapping[Factor, int]
    work: Work
    q: Matrix = attrs.field(factory=dict)

    def times(self, monomial: Monomial, signal: Vector) -> Vector:
        for factor, power in sorted(monomial, key=lambda pair: self.places.get(pair[0], 0)):
            for _ in range(abs(power)):
                signal = (self._times if power > 0 else self._over)(factor, signal)
        return signal

    def _times(self, factor: Factor, signal: Vector) -> Vector:
        if isinstance(factor, Polynomial):
            return self.work.combination((c, self.times(m, signal)) for m, c in factor.terms)
        if len(self.q) >= MAX_CHANNELS:
            raise OutOfWork
        channel, (middle, reach) = (factor, len(self.q)), self.ranges[factor]
        self.q[channel] = dict(signal)
        return self.work.combination([(middle, signal), (reach, {channel: ONE})])

    def _over(self, factor: Factor, signal: Vector) -> Vector:
        """Solve factor · quotient = signal for the quotient."""
        first, unknown = len(self.q), ("", -1)
        rest = self._times(factor, {unknown: ONE})
        at_middle = rest.pop(unknown)
        quotient = self.work.combination([(1 / at_middle, signal), (-1 / at_middle, rest)])
        for row in itertools.islice(self.q.values(), first, None):
            if unknown in row:
                self.work.add(row, row.pop(unknown), quotient)
        return quotient

    def form(self, terms: Terms) -> Matrix:
        """The rows of the form, but for M22."""
        outputs: Matrix = defaultdict(dict)
        for monomial, pairs in terms.items():
            for column, row in pairs:
                moving = {k: x for k, x in self.times(monomial, row).items() if k[0]}
                for i, entry in column.items():
                    self.work.add(outputs[i], entry, moving)
        return self.q | outputs


def _fewest(terms: Terms, ranges: Mapping[str, tuple[Fraction, Fraction]], budget: int) -> Matrix:
    """Move one factor to either end of every chain, for as long as that saves channels."""

    def chained(order: Sequence[Factor], work: Work) -> Matrix:
        return _Chains(ranges, {x: place for place, x in enumerate(order)}, work).form(terms)

    order = _first_order(terms)
    best, work = chained(order, Work(2 * budget)), Work(2 * budget)
    if all(len(m) == 1 and isinstance(m[0][0], str) and m[0][1] == 1 for m in terms):
        return best  # affine, so that each parameter has its rank already
    with contextlib.suppress(OutOfWork):
        best, improved = minimal(best, work), True
        while improved and _count(best) > len({name for name, _ in best if name}):
            improved = False
            for factor, last in itertools.product(order, (True, False)):
                others = [other for other in order if other != factor]
                trial = [*others, factor] if last else [factor, *others]
                if trial != order and _count(form := minimal(chained(trial, work), work)) < _count(
                    best
                ):
                    best, order, improved = form, trial, True
    return best


def _count(rows: Matrix) -> int:
    return sum(bool(name) for name, _ in rows)


def _first_order(monomials: Iterable[Monomial]) -> list[Factor]:
    """The factors that meet others, from the input on. Divisors and common factors come last."""
    products = [monomial for monomial in _nested(monomials) if len(monomial) > 1]
    uses = Counter(factor for monomial in products for factor, _ in monomial)
    divisors = {factor for monomial in products for factor, power in monomial if power < 0}
    return sorted(uses, key=lambda factor: (factor in divisors, uses[factor], key_of(factor)))


def _nested(monomials: Iterable[Monomial]) -> Iterator[Monomial]:
    for monomial in monomials:
        yield monomial
        for factor, _ in monomial:
            if isinstance(factor, Polynomial):
                yield from _nested(inner for inner, _ in factor.terms)


def _rounded(rows: Matrix, constant: Array) -> tuple[Array, dict[str, int]]:
    channels = sorted(index for index in rows if index[0])
    n, places = len(channels), {channel: k for k, channel in enumerate(channels)}
    form = np.pad(constant, ((n, 0), (n, 0)))
    for i, row in rows.items():
        for j, entry in row.items():
            form[places.get(i, n + i[1]), places.get(j, n + j[1])] = as_float(entry)
    _balance(form, n)
    return form, dict(Counter(name for name, _ in channels))


def _balance(form: Array, channels: int) -> None:
    """Give each p the size of its q. Powers of two change no digit."""
    for _, k in itertools.product(range(_SWEEPS), range(channels)):
        row, column = (np.abs(np.delete(line, k)).max() for line in (form[k], form[:, k]))
        scale = 2.0 ** int((math.frexp(row)[1] - math.frexp(column)[1]) / 2)
        form[k] /= scale
        form[:, k] *= scale
