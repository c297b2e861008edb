"""Reasons, in words, why a claim is impossible. Each is said only once it has been replayed."""

from __future__ import annotations

import contextlib

import attrs
import numpy as np

from iqcore._analysis.lower_bounds.frozen import (
    Frozen,
    has_floor,
    open_loop,
    true_loop,
    unstable_member,
)
from iqcore._analysis.lower_bounds.marginal import (
    hidden_mode_advice,
    pole_text,
    states_of,
    undamped_poles,
    visible_pole,
)
from iqcore._analysis.lower_bounds.sampled import (
    against_sampled_loop,
    in_continuous_time,
    marginal_sampled_mode,
    slowest_sampled_pole,
)
from iqcore._errors import InputError
from iqcore._iqc.frequency_response import FrequencyResponse
from iqcore._linear.arrays import largest
from iqcore._model.linear_witness import Choices
from iqcore._model.loop import Loop, build_loop
from iqcore._model.naming import in_words
from iqcore._model.problem import Problem, asks_gain, is_sampled
from iqcore._model.sampled import loop_time
from iqcore._model.uncertainty import has_nominal
from iqcore._verifier.exact_modes import is_not_stable, minimal_part
from iqcore._verifier.loop_equations import LoopEquations, exact_nominal
from iqcore._verifier.stability import has_pole_region, missed_limit

_ASK_REGIONAL = "Ask for a regional guarantee, with disturbance_norm or region_vertices."


def has_centre(problem: Problem) -> bool:
    """Whether the nominal loop is an admissible one."""
    return all(block.properties.centre is not None for block in problem.uncertainty)


def growing_mode(
    problem: Problem, loop: Loop, *, seed: int = 0, effort: int = 40, start: Choices | None = None
) -> Frozen | None:
    """Members with which the problem's unsaturated `loop` is shown to have a growing mode."""
    found = unstable_member(true_loop(problem, loop), seed=seed, effort=effort, start=start)
    if found is None:
        return None
    if is_sampled(problem):
        choices = in_continuous_time(problem, found.choices)
        if (pole := slowest_sampled_pole(problem, choices)) is None:
            return None
        found = attrs.evolve(found, value=pole.real, omega=pole.imag, choices=choices)
    equations = LoopEquations.of(problem, found.choices)
    return found if equations.has_pole_outside(complex(found.value, found.omega)) else None


def _pole(problem: Problem, found: Frozen) -> str:
    where = pole_text(complex(found.value, found.omega), loop_time(problem))
    members = in_words(problem, found.members) or "an admissible uncertainty"
    return f"a pole at {where}" + f" for {members}" * bool(found.members)


def against_any_controller(problem: Problem) -> str | None:
    """Why no controller with limited actuators can give a global guarantee."""
    if not has_floor(problem):
        return None
    alone = attrs.evolve(problem, controller=None)
    loop = build_loop(alone)
    if found := growing_mode(alone, loop, effort=12):
        return (
            f"The plant is unstable, with {_pole(alone, found)}, and no bounded input brings it "
            f"back from every state. {_ASK_REGIONAL}"
        )
    if not has_centre(problem) or not problem._measure.has_floor:
        return None
    A = loop.nominal().A
    poles = undamped_poles(alone, A)
    if not poles or (pole := visible_pole(alone, poles, A)) is None:
        return None
    nominal = exact_nominal(alone)
    between = None if nominal is None else minimal_part(*nominal)
    if between is None or not is_not_stable(between, problem._time):
        return None
    return (
        f"The plant has an undamped mode at {pole.imag:.4g} rad/s between d and e, so the gain "
        f"grows without bound once the actuators saturate. {_ASK_REGIONAL}"
    )


def undamped_when_saturated(problem: Problem) -> str | None:
    """Why no global proof is sought: a mode that does not decay while w follows u.

    That is no disproof, since the loop may still come to rest, only not exponentially.
    """
    if problem.saturation is None or not all(map(has_nominal, problem.uncertainty)):
        return None
    suspects = [("plant", open_loop(problem).nominal().A, problem._time, _ASK_REGIONAL)]
    if (K := problem.controller) is not None:
        held = K.A + K.Bw @ np.linalg.solve(np.eye(len(K.Dw)) - K.Dw, K.C)
        advice = "Add a compensator with anti_windup, or set disturbance_norm."
        suspects.append(("controller", held, loop_time(problem), advice))
    for name, A, time, advice in suspects:
        if poles := undamped_poles(problem, A, time):
            where = pole_text(poles[0], time)
            return f"the {name} has a pole at {where}, so no global proof exists. {advice}"
    return None


def against_nominal_loop(problem: Problem, response: FrequencyResponse) -> str | None:
    """A nominal pole that is not stable, or that is outside the pole region."""
    if not has_centre(problem) or not len(response.poles):
        return None
    if is_sampled(problem):
        return against_sampled_loop(problem)
    if (pole := _unstable_nominal_pole(problem, response)) is not None:
        which = "plant" if problem.controller is None else "unsaturated loop"
        where = pole_text(pole, problem._time)
        return (
            f"The nominal {which} is not stable: it has a pole at {where}.{_likely_slip(problem)}"
        )
    goal = problem.objective
    for pole in _exponents(problem, response) if has_pole_region(goal) else ():
        name = missed_limit(pole, goal) if pole.real < 0 <= pole.imag else None
        if name and LoopEquations.of(problem).has_pole_outside(pole, goal):
            where = pole_text(pole, problem._time) if problem._time.step else f"{pole:.6g}"
            return f"The nominal pole {where} is outside the pole region ({name})."
    return None


def _exponents(problem: Problem, response: FrequencyResponse) -> list[complex]:
    poles = response.loop.nominal().poles() if problem._time.step else response.poles
    return problem._time.exponents(poles).tolist()


def _clearly_stable(response: FrequencyResponse) -> bool:
    return bool((response.poles.real < -1e-9 * largest(response.poles)).all())


def _unstable_nominal_pole(problem: Problem, response: FrequencyResponse) -> complex | None:
    """One that grows; or one that is exactly not stable, unless a gain does not depend on it."""
    if _clearly_stable(response):
        return None
    worst = max(_exponents(problem, response), key=lambda pole: pole.real)
    if worst.real > 0 and LoopEquations.of(problem).has_pole_outside(worst):
        return worst
    A = build_loop(problem).nominal().A
    if not (poles := undamped_poles(problem, A)):
        return None
    pole = visible_pole(problem, poles, A) if asks_gain(problem) else poles[0]
    if pole is None or (nominal := exact_nominal(problem)) is None:
        return None
    return pole if is_not_stable(nominal[0], problem._time) else None


def marginal_nominal_mode(problem: Problem, response: FrequencyResponse) -> str | None:
    """What to do about a nominal mode that does not decay, where it has disproved nothing."""
    if has_centre(problem) and is_sampled(problem):
        return marginal_sampled_mode(problem)
    if not has_centre(problem) or _clearly_stable(response):
        return None
    A = build_loop(problem).nominal().A
    if not (poles := undamped_poles(problem, A)):
        return None
    pole = visible_pole(problem, poles, A) if asks_gain(problem) else poles[0]
    mode = poles[0] if pole is None else pole
    where, states = pole_text(mode, problem._time), states_of(problem, A, mode)
    if pole is None:
        return hidden_mode_advice(where, states)
    return (
        f"The nominal loop has a mode at about {where}, in {states}, "
        "and rounding error hides whether it decays. Stabilise it, or give it some damping."
    )


def _likely_slip(problem: Problem) -> str:
    if (K := problem.controller) is None:
        return " The problem has no controller; synthesize designs one." * bool(
            problem.plant.Bu.any()
        )
    with contextlib.suppress(InputError):
        reversed_ = attrs.evolve(problem, controller=attrs.evolve(K, C=-K.C, D=-K.D))
        if not undamped_poles(problem, build_loop(reversed_).nominal().A):
            return (
                " It is stable with the controller's sign reversed: no sign is added, so negative "
                "feedback is -K."
            )
    return ""


def against_frozen_loops(
    problem: Problem, response: FrequencyResponse, *, start: Choices | None = None
) -> str | None:
    """The costlier search, for when no proof was found."""
    found = growing_mode(problem, response.loop, start=start)
    return f"The unsaturated loop is unstable, with {_pole(problem, found)}." if found else None


def against_max_gamma(problem: Problem, bound: Frozen | None) -> str | None:
    limit = problem.objective.max_gamma
    if limit is None or bound is None or (bound.lower_bound or 0.0) <= limit:
        return None
    which = "open-loop floor is" if bound.open_loop else "loop attains a gain of"
    return f"The {which} {bound.value:.6g}, above max_gamma."
