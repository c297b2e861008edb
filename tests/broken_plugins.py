"""Multipliers that are wrong on purpose, each with a block that it wrongly accepts."""

import attrs
import numpy as np

import iqcore
from iqcore import AssumedMultiplier, Multiplier, Saturation, StateSpace
from iqcore._linear.bases import low_pass_bank
from iqcore.authoring import (
    Factorization,
    block_matrix,
    filter_basis,
    free,
    nonnegative,
    positive_definite,
    side_by_side,
    stack,
)

INSTALLED = iqcore.Registry.installed()


def block(kind, *fields, **options):
    return INSTALLED.kind(kind)(*fields, **options)


@attrs.frozen
class Written(Multiplier):
    """Accepts any block and states no formula, so that only simulation can find it out."""

    write: object = attrs.field(repr=False)
    name: str = "written"

    def refusal(self, block):
        return None

    def factorize(self, block, context):
        return self.write(block, context)


def mistaking_it_for(name, other):
    """A shipped multiplier that is handed the factorization of another block."""
    return Written(lambda block, context: INSTALLED.multiplier(name).factorize(other, context))


def printed_triangular_popov():
    """[(1.98 s + 0.0198)/(s + 1), -0.9802; 0, 1] on (v, w), where v = du/dt + u."""
    on_v_and_w = StateSpace(-1, [[1, 0]], [[0.0198 - 1.98], [0]], [[1.98, -0.9802], [0, 1]])
    return AssumedMultiplier.from_filter(
        on_v_and_w @ np.array([[1.0, 0, 1], [0, 1, 0]]),
        np.diag([1.0, -1]),
        holds_for=Saturation(1),
        hard=True,
        reads_derivative=True,
    )


def flipped_cross_term(block, context):
    weight = nonnegative("weight")
    return Factorization(np.eye(2), block_matrix([[0, -weight], [-weight, -2 * weight]]), hard=True)


def zames_falb_with_norm(limit):
    """w (1 - Σ hₖ Hₖ)(u - w) with hₖ ≥ 0 and Σ hₖ ≤ limit."""

    def write(block, context):
        bank = low_pass_bank(context.rates or [1.0])
        h, ones = nonnegative("h", bank.order), np.ones((1, bank.order))
        cross = block_matrix([[1.0, -(ones @ h)]])
        signals = stack(np.array([[0.0, 1]]), stack(np.eye(1), bank) @ np.array([[1.0, -1]]))
        middle = block_matrix([[0, cross], [cross.T, 0]])
        return Factorization(signals, middle, hard=True, constraints=[limit - ones @ h @ ones.T])

    return Written(write)


def dynamic_scaling(block, context):
    """‖X^½ H q‖² ≥ ‖X^½ H p‖², which needs a gain that commutes with H."""
    basis = filter_basis(context.poles)
    X = positive_definite("scaling", basis.shape[0])
    middle = block_matrix([[block.properties.norm_bound**2 * X, 0], [0, -X]])
    return Factorization(side_by_side(basis, basis), middle, hard=True)


def anticausal_scaling(*, hard):
    """(2 - |G|²)(|q|² - |p|²) for a low pass G: true of an LTI contraction, over all time."""

    def write(block, context):
        basis = stack(np.eye(1), low_pass_bank(context.rates[:1] or [1.0]))
        middle = nonnegative("weight") * np.diag([2.0, -1, -2, 1])
        return Factorization(side_by_side(basis, basis), middle, hard=hard)

    return Written(write)


def popov_with_either_sign(*, hard):
    """λ ∫ w du/dt vanishes over all time for either sign of λ, and is hard only for λ ≥ 0."""

    def write(block, context):
        weight = free("weight")
        middle = block_matrix([[0, weight], [weight, 0]])
        return Factorization(np.eye(3)[1:], middle, hard=hard, reads_derivative=True)

    return Written(write)


BROKEN = {
    "printed triangular Popov factor": (printed_triangular_popov(), Saturation(1)),
    "flipped cross term": (Written(flipped_cross_term), Saturation(1)),
    "bound 2% too small": (
        mistaking_it_for("time_varying", block("time_varying_full", 2, 3, 0.98)),
        block("time_varying_full", 2, 3, 1.0),
    ),
    "Zames-Falb with norm 1.1": (zames_falb_with_norm(1.1), Saturation(1)),
    "odd rule on unequal limits": (
        mistaking_it_for("zames_falb", Saturation(1).dead_zone()),
        Saturation(lower=-1.5, upper=1),
    ),
    "Popov on a time-varying sector": (
        mistaking_it_for("popov", block("sector", 1, 0.0, 1.0)),
        block("sector", 1, 0.0, 1.0, time_varying=True),
    ),
    "dynamic scaling on a fast parameter": (
        Written(dynamic_scaling),
        block("time_varying_scalar", 1, 1.0),
    ),
    "soft declared hard": (anticausal_scaling(hard=True), block("lti_dynamic", 1, 1, 1.0)),
}
