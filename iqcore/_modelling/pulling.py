"""Pull the parameters out of a plant's expressions, into channels and blocks of their own."""

from __future__ import annotations

import difflib
import functools
import warnings
from collections.abc import Iterator, Mapping

import attrs
import numpy as np

from iqcore._errors import InputError, located
from iqcore._linear.arrays import Array
from iqcore._model.parameters import Quantity, Source, is_known
from iqcore._model.plant import MatrixPlant, with_source
from iqcore._model.uncertainty import Uncertainty
from iqcore._modelling.blocks import parameter_block
from iqcore._modelling.channels import Channels, numbered, split
from iqcore._modelling.divisors import Divisors
from iqcore._modelling.fractional import fractional_form
from iqcore._modelling.monomials import Polynomial, as_float
from iqcore._modelling.substitution import mismatch
from iqcore._modelling.syntax import Tree, evaluate, names_in, parse
from iqcore._registry import Registry


def pulled_out(
    own: Channels, registry: Registry | None = None
) -> tuple[MatrixPlant, tuple[Uncertainty, ...]]:
    """The matrices and the blocks. The parameters come first, in the order of their names."""
    if not own.entries:
        return own.plant(), own.blocks
    trees = _trees(own)
    form, sizes = fractional_form(own.whole(), _polynomials(own, trees), own.parameters)
    if place := mismatch(form, sizes, own.whole(), trees, own.parameters):
        raise InputError(
            f"{_field(own, place)}: floating point cannot hold its linear fractional form over "
            "these ranges; narrow them, or write it so that no terms cancel"
        )
    added = tuple(label for name, size in sizes.items() for label in numbered(name, size))
    back, n = np.argsort(_channels_first(own, sizes, form), axis=None), own.size("x")
    rows, columns = (back[back < size] for size in form.shape)
    names = {**own.names, "p": added + own.names["p"], "q": added + own.names["q"]}
    plant = attrs.evolve(own, system=split(form[rows][:, columns], n), names=names).plant()
    blocks = (parameter_block(own.parameters[x], size, registry) for x, size in sizes.items())
    return _with_source(plant, own, sizes), (*blocks, *own.blocks)


def checked_against(plant: MatrixPlant, own: Channels, sizes: Mapping[str, int]) -> MatrixPlant:
    """The plant with these expressions, if they give its matrices once more.

    Matrices that agree with them only where values were substituted are kept without them.
    """
    count, found = sum(sizes.values()), Channels.of(plant)
    for signal in own.names:
        if found.size(signal) != own.size(signal) + count * (signal in "pq"):
            raise InputError(
                f"plant: its expressions and its matrices differ in the size of {signal}"
            )
    whole = found.whole()
    order = _channels_first(own, sizes, whole)
    form = whole[order[order < whole.shape[0]]][:, order[order < whole.shape[1]]]
    trees = _trees(own)
    if place := mismatch(form, sizes, own.whole(), trees, own.parameters):
        raise InputError(
            f"{_field(own, place)}: the matrices do not give what the expressions and the "
            "parameters say; one of them was changed"
        )
    again, own_sizes = fractional_form(own.whole(), _polynomials(own, trees), own.parameters)
    if list(own_sizes.items()) != list(sizes.items()) or not np.array_equal(again, form):
        warnings.warn(
            "plant.expressions: they do not give these very matrices, and are left out; any claim "
            "is about the matrices alone",
            stacklevel=2,
        )
        return plant
    return _with_source(plant, own, sizes)


def _channels_first(own: Channels, sizes: Mapping[str, int], matrix: Array) -> Array:
    """The order that takes the channels of the parameters from behind the state to the front."""
    n, count = own.size("x"), sum(sizes.values())
    return np.r_[n : n + count, :n, n + count : max(matrix.shape)]


def _with_source(plant: MatrixPlant, own: Channels, sizes: Mapping[str, int]) -> MatrixPlant:
    return with_source(plant, Source(own.parameters, own.plant(), own.entries_by_matrix(), sizes))


def _trees(own: Channels) -> dict[tuple[int, int], Tree]:
    divisors, trees = Divisors(own.parameters), {}
    tree_of = functools.cache(lambda text: checked_tree(text, divisors))
    for place, text in own.entries.items():
        with located(f"{_field(own, place)}: "):
            trees[place] = tree_of(text)
    return trees


def checked_tree(text: str, divisors: Divisors) -> Tree:
    """The tree of an expression that has a value wherever its parameters may lie."""
    tree = parse(text)
    if unknown := names_in(tree) - divisors.parameters.keys():
        raise InputError(_unknown(min(unknown), divisors.parameters))
    divisors.require_nonzero(tree)
    return tree


def _polynomials(
    own: Channels, trees: Mapping[tuple[int, int], Tree]
) -> Iterator[tuple[tuple[int, int], Polynomial]]:
    """One by one, so that a plant that is too large is refused early."""
    factors = _factors(own.parameters)
    polynomial = functools.cache(lambda tree: evaluate(tree, factors, Polynomial.number))
    for place, tree in trees.items():
        with located(f"{_field(own, place)}: "):
            yield place, polynomial(tree)


def _factors(parameters: Mapping[str, Quantity]) -> dict[str, Polynomial]:
    return {
        name: Polynomial.number(x.nominal) if is_known(x) else Polynomial.parameter(name)
        for name, x in parameters.items()
    }


def known_value(text: str, parameters: Mapping[str, Quantity]) -> float:
    """The value of an expression outside the plant, where nothing may be uncertain."""
    tree = checked_tree(text, Divisors(parameters))
    used = {name: parameters[name] for name in sorted(names_in(tree))}
    for name, parameter in used.items():
        if not is_known(parameter):
            raise InputError(f"{name} has a range, which only the plant's coefficients may use")
    terms = evaluate(tree, _factors(used), Polynomial.number).terms
    return as_float(terms[0][1]) if terms else 0.0


def _unknown(name: str, parameters: Mapping[str, Quantity]) -> str:
    spellings = {known.casefold(): known for known in parameters}
    near = difflib.get_close_matches(name.casefold()[:80], spellings, 1)
    guess = f"did you mean {spellings[near[0]]!r}? " if near else ""
    known = ", ".join(parameters) or "none"
    return f"{name!r:.60} is no number and no parameter; {guess}[parameters] has {known:.200}"


def _field(own: Channels, place: tuple[int, int]) -> str:
    ((name, entry),) = attrs.evolve(own, entries={place: ""}).entries_by_matrix().items()
    ((i, j),) = entry
    return f"plant.{name}[{i}, {j}]"
