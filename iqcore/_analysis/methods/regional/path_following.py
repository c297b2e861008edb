"""Lower γ over the gain K and the parameters, along a path of barriers, and prove what is found."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from iqcore._analysis.methods.regional.ellipsoid import Ellipsoid, EllipsoidModel
from iqcore._analysis.methods.regional.newton import Descent
from iqcore._analysis.methods.regional.start import first_ellipsoid
from iqcore._analysis.proof import Attempt, Failure, Proof
from iqcore._linear.arrays import Array
from iqcore._model.problem import Problem
from iqcore._search.budget import Budget

_FIRST_WEIGHT = 0.2
_FALL = 5
_STEPS = 80
_HOMOTOPY_STEPS = 30
_PENALTIES = (3.0, 30.0, 300.0)
_PADDINGS = (1e-12, 3e-11, 1e-9, 3e-8)


def has_riccati_form(problem: Problem) -> bool:
    """Whether the least ellipsoid of a Riccati equation in continuous time gives the claim.

    In discrete time r = Kξ reads the true state, which the bilinear image mixes with the inputs.
    """
    measure = problem._measure
    return measure.has_gain and not (measure.has_side_conditions or problem._time.step)


def best_proof(
    model: EllipsoidModel,
    K: Array,
    input_units: Array,
    prove: Callable[[Ellipsoid], Attempt],
    budget: Budget,
    gap: float,
) -> Attempt:
    """Descend from the gain K, and keep the best ellipsoid that `prove` turns into a proof.

    `gap` is the barriers' last weight, and γ ends about twice that share above the least.
    """
    if _bytes_needed(model) > 1e9 * budget.settings.memory_limit:
        return Failure("too_large")
    start = first_ellipsoid(model, K, input_units)
    descent = None if start is None else Descent.at(start, _FIRST_WEIGHT, _PENALTIES[0], budget)
    if descent is None:
        return Failure("broke_down")
    best: Attempt = Failure("infeasible")
    penalties, paddings = iter(_PENALTIES[1:]), iter(_PADDINGS)
    stages = max(1, round(np.log(_FIRST_WEIGHT / gap) / np.log(_FALL)))
    weights = np.geomspace(_FIRST_WEIGHT, gap, stages + 1) if _restore_blocks(descent) else ()
    for weight in weights:
        descent.weight = weight
        while True:
            descent.settle(_STEPS)
            if not descent.ellipsoid.within_limits:
                if (penalty := next(penalties, None)) is None:
                    break
                descent.penalty = penalty
                continue
            attempt = prove(descent.ellipsoid)
            best = attempt if attempt.cost <= best.cost else best
            if isinstance(attempt, Proof) or not _pad(descent, next(paddings, None)):
                break
        budget.report("Riccati search", best.cost if isinstance(best, Proof) else None)
        if budget.spent:
            break
    return Failure("out_of_time") if isinstance(best, Failure) and budget.spent else best


def _bytes_needed(model: EllipsoidModel) -> float:
    """Mostly for the Hessian, which holds a change of some rows of Q for every unknown."""
    n, k = model.order, len(model.bounds)
    unknowns = k * n + len(model.middles)
    rows = len(model.signals) + model.rate.shape[1] - n + 4 * k + 16
    return 8.0 * (4 * unknowns * rows * n + 16 * unknowns**2 + 100 * n**2)


def _restore_blocks(descent: Descent) -> bool:
    """Grow the blocks to their full size, and move away from the edge after each growth."""
    for _ in range(_HOMOTOPY_STEPS):
        homotopy, y = descent.ellipsoid.model.homotopy, descent.ellipsoid.y
        if not homotopy or descent.budget.spent:
            break
        for share in 0.5 ** np.arange(12):
            if descent.adopt(
                y * (1 + homotopy) ** (share / 2), homotopy=(1 + homotopy) ** (1 - share) - 1
            ):
                break
        if descent.ellipsoid.model.homotopy:
            descent.gain_weight *= 0.5 if share < 0.5 else 1.0
            descent.settle(8)
    descent.gain_weight = 1.0
    return not descent.ellipsoid.model.homotopy


def _pad(descent: Descent, share: float | None) -> bool:
    """Ask for a margin of this share of the terms of dV/dt, and give up as much γ as it takes."""
    if share is None:
        return False
    ellipsoid = descent.ellipsoid
    model, P = (
        ellipsoid.model,
        ellipsoid.P * np.outer(ellipsoid.model.scales, ellipsoid.model.scales),
    )
    terms = np.abs(P) @ model.split(np.abs(model.rate), np.abs(ellipsoid.K))[0]
    roots = np.sqrt(np.diag(terms))
    padding = share * roots * ((terms + terms.T) / roots.clip(1e-150)).sum(axis=1)
    for relief in (1.0, 1.02, 1.2, 2.0, 10.0):
        if descent.adopt(np.r_[ellipsoid.y[:-1], ellipsoid.y[-1] / relief], padding=padding):
            return True
    return False
