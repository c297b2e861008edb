"""Replay the witness of a lower bound on the user's own loop, for each measure.

A gain needs no stability. If |G(s)d| = γ|d| at an s with Re s ≥ 0 that is no pole of the loop, then
G is either unbounded on that half plane or, by the maximum principle, has an L2 gain of at least γ.
Over any finite time, a small enough d leaves the actuators unsaturated and a large enough one
swamps them, so the same holds for the saturated loop: the latter only if d may be that large.
"""

from __future__ import annotations

import math

import attrs
import numpy as np

from iqcore._errors import InputError
from iqcore._model.linear_witness import LinearWitness
from iqcore._model.problem import Problem, asks_gain, is_regional, is_sampled
from iqcore._model.result import Result, Verdict
from iqcore._verifier.impulse_response import absolute_integral, energy, sinusoidal_peak
from iqcore._verifier.loop_equations import LoopEquations
from iqcore._verifier.sampled_enclosures import sampled_gain


def can_replay(problem: Problem) -> bool:
    """Whether the problem's measure has a witness here. Any other gets no lower bound."""
    return problem._measure.witness is not None


def replayed(problem: Problem, witness: LinearWitness) -> tuple[float, float]:
    """What the witness attains of the problem's measure, and a bound on the error of that."""
    if not can_replay(problem):
        raise InputError(f"direction: the {problem._measure.title} has no witness")
    if is_sampled(problem) and not witness.open_loop:
        return sampled_gain(problem, witness)
    measure, nodes, direction = problem._measure, witness.nodes, witness.direction
    if measure.witness == ("exponentials" if nodes is None else "sinusoid"):
        raise InputError(f"nodes: do not fit the {measure.title}")
    if len(direction) != problem.plant.size("d" if nodes is None else "e"):
        raise InputError("direction: does not fit the plant")
    stepped = measure.witness == "steps" and nodes is not None
    equations = LoopEquations.of(
        problem, witness.choices, open_loop=witness.open_loop, registers=stepped
    )
    if measure.witness == "sinusoid":
        return equations.gain(1j * witness.omega, direction)
    with np.errstate(all="ignore"):
        try:
            if nodes is None:
                value, error = sinusoidal_peak(equations, witness.omega, direction)
            elif stepped:
                value, error = absolute_integral(equations, direction.real, nodes.real)
            else:
                value, error = energy(equations, direction.real if measure.is_peak else None, nodes)
        except np.linalg.LinAlgError:
            return 0.0, math.inf
    return (value, error) if math.isfinite(value + error) else (0.0, math.inf)


def stated(value: float, error: float) -> float:
    """What is attained, with room for another machine's replay to round differently."""
    return max(value - 3 * error, 0.0)


def with_lower_bound(result: Result, verdict: Verdict) -> Verdict:
    """The verdict on a certificate, once the result's lower bound has been replayed too."""
    witness, bound = result.lower_bound_witness, result.lower_bound
    if witness is None or bound is None or (result.certificate is not None and not verdict):
        return verdict
    problem = result.problem if result.controller is None else result.closed_loop
    try:
        attained = _attained(problem, witness)
    except InputError as error:
        return Verdict(False, f"lower_bound_witness.{error}", verdict.margins)
    if not bound <= attained:
        reason = f"lower_bound is {bound:.9g}, and its witness attains only {attained:.9g}"
        return Verdict(False, reason, verdict.margins)
    return attrs.evolve(
        verdict, reason=f"{verdict.reason}; the lower bound follows from its witness"
    )


def _attained(problem: Problem, witness: LinearWitness) -> float:
    blocks = zip(problem.uncertainty, witness.choices, strict=False)
    if any(choice is None and block.properties.centre is None for block, choice in blocks):
        raise InputError("members: a block has no centre")
    swamped = problem.saturation is not None and not is_regional(problem)
    if witness.open_loop and (not swamped or problem._measure.impulsive):
        raise InputError("open_loop: the claim covers no disturbance that swamps the actuators")
    if not asks_gain(problem):
        raise InputError("direction: no gain is asked for")
    value, error = replayed(problem, witness)
    return max(value - error, 0.0)
