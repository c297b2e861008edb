"""Add a high gain to a regional design, within what its proof covers.

Let δ = sat(u) - Gx enter the proof's inequality as 2 δᵀSx + δᵀDδ. For u = Fx, the regional sector
condition with the weights Λ adds 2 δᵀΛ((F - G)x - δ). So F matters only through the rows
(2Λ - D)^(-1/2) (S + Λ(F - G)), and the same P and γ serve every Λ and F that keep those rows. Lower
weights give a higher gain along -Sx and a stiffer unsaturated loop, until D sets a limit.
"""

from __future__ import annotations

from typing import cast

import attrs
import numpy as np

from iqcore._analysis.dual.dead_zone import region_weights, regional_index, with_region_weights
from iqcore._analysis.methods.regional.lmi import Start
from iqcore._analysis.methods.regional.path_following import has_riccati_form
from iqcore._analysis.proof import Proof, certify
from iqcore._iqc.inequality import Weights, compose
from iqcore._linear.arrays import Array
from iqcore._model.controller import Controller
from iqcore._model.loop import SATURATION, build_loop
from iqcore._synthesis.incumbent import Candidate, Incumbent
from iqcore._synthesis.starts.augmentation import nominal_plant

_SHARES = (1, 1 / 2, 1 / 8, 1 / 32)
"""How far towards the radius the added gain moves a pole."""


def try_high_gain(incumbent: Incumbent, low: Candidate, proof: Proof, radius: float) -> None:
    """Record the gain of the best merit that the proof covers, if the loop has no other state."""
    problem, index, known = incumbent.problem, regional_index(proof.iqcs), proof.certificate
    if index is None or len(known.P) > problem.plant.size("x") or not has_riccati_form(problem):
        return
    iqc, gains = proof.iqcs[index], [term.region_gain for term in known.terms]
    F, G = cast(Controller, low.task.problem.controller).D, np.asarray(gains[index])
    S, direct = _coupling(low, proof)
    S, before = S - direct[:, None] * (F - G), proof.thetas[index] @ region_weights(iqc)
    speeds = np.abs(np.diag(S @ nominal_plant(problem).B))
    if not (speeds.all() and (2 * before > direct).all()):
        return
    rows = (S + before[:, None] * (F - G)) / np.sqrt(2 * before - direct)[:, None]
    radius, trials = max(radius, low.fastest_pole), list[tuple[Candidate, Array]]()
    for share in _SHARES:
        weights = 1 / (1 / before + share * radius / speeds)
        weights = np.minimum(np.maximum(weights, direct * len(F)), before)
        if incumbent.budget.spent or any(np.array_equal(weights, other) for _, other in trials):
            continue
        added = (np.sqrt(2 * weights - direct)[:, None] * rows - S) / weights[:, None]
        candidate = incumbent.candidate(Controller(D=G + added))
        if candidate and candidate.merit < 0.97 * low.merit and candidate.fastest_pole <= radius:
            trials.append((candidate, weights))
    for candidate, weights in sorted(trials, key=lambda trial: trial[0].merit):
        thetas = list(proof.thetas)
        thetas[index] = with_region_weights(iqc, thetas[index], weights)
        attempt = certify(
            candidate.task.problem, proof.iqcs, thetas, known.P, proof.result.gamma,
            incumbent.selection.registry, gains=gains, level=known.level,
        )  # fmt: skip
        if isinstance(attempt, Proof):
            start = Start.of(attempt)
            incumbent.record(
                attrs.evolve(candidate, start=start), attempt.skipping(proof.result.skipped)
            )
            return


def _coupling(low: Candidate, proof: Proof) -> tuple[Array, Array]:
    """S + D(F - G), and the diagonal of D."""
    others = [k for k, iqc in enumerate(proof.iqcs) if iqc.port.key != SATURATION]
    iqcs, thetas = [proof.iqcs[k] for k in others], [proof.thetas[k] for k in others]
    signals = compose(build_loop(low.task.problem), iqcs)
    middles = [np.tensordot(theta, x.middle, 1) for x, theta in zip(iqcs, thetas, strict=True)]
    form = signals.dissipation(proof.certificate.P, Weights(middles, proof.cost**-2))
    w = signals.p[signals.loop.ports[-1].p]
    return -w @ form @ signals.state.T, np.diag(w @ form @ w.T)
