"""Modes on the stability boundary: which they are, and whether they lie between d and e."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from iqcore._linear.arrays import Array, largest
from iqcore._linear.scaling import eigenvalue_scales, powers_of_two
from iqcore._linear.time_domain import CONTINUOUS, TimeDomain
from iqcore._model.problem import Problem
from iqcore._verifier.exact_modes import is_not_stable, minimal_part
from iqcore._verifier.loop_equations import LoopEquations, stored_nominal

_ROUNDING = 1e-14
_SPLIT = 1e-5
"""How far rounding moves a triple pole, for a matrix of size one."""
_MOST_POLES = 12
_MOST_NAMES = 8


def pole_text(pole: complex, time: TimeDomain) -> str:
    """The pole that has this exponent."""
    if time.step:
        z = time.point(-1j * pole)
        real, imag = (x * (abs(x) > _ROUNDING * abs(z)) for x in (z.real, z.imag))
        return f"z = {pole_text(complex(real, imag), CONTINUOUS)}"
    return f"{pole.real + 0:.4g}" + (f" +/- {abs(pole.imag):.4g}j" if pole.imag else "")


def undamped_poles(problem: Problem, A: Array, time: TimeDomain | None = None) -> list[complex]:
    """The exponents of modes that do not seem to decay, with what may be rounding taken off.

    Each strongly connected part is judged by its own size, so a fast lag hides no slow one.
    """
    count, part = connected_components(A != 0, connection="strong")
    time = time or problem._time
    found: set[complex] = set()
    for states in (part == k for k in range(count)):
        block = A[np.ix_(states, states)]
        t = eigenvalue_scales(block)
        size = largest(block * t / t[:, None]) / (time.step or 1.0)
        for s in time.exponents(np.linalg.eigvals(block)):
            if s.real >= -_ROUNDING * size:
                found.add(complex(*(x * (x > _SPLIT * size) for x in (s.real, abs(s.imag)))) + 0)
    return sorted(found, key=lambda s: (-s.real, s.imag))


def visible_pole(problem: Problem, poles: Sequence[complex], A: Array) -> complex | None:
    """One of these poles of the nominal loop towards which the gain grows, as far as it replays.

    The approach is judged inside the fastest pole, since beyond it every gain rolls off. If nothing
    replays there, that pole is itself rounding error.
    """
    equations, direction = LoopEquations.of(problem), np.cos(np.arange(problem.plant.size("d")))
    step = problem._time.step
    size = min(largest(A - np.eye(len(A))), 1.0) / step if step else largest(A)
    fastest = min(largest(problem._time.exponents(np.linalg.eigvals(A))), size if step else np.inf)
    for pole in poles[:_MOST_POLES]:
        for start in filter(None, (fastest, size or 1.0)):
            replays = (equations.gain(pole + start * 0.1**k, direction) for k in range(1, 14))
            if len(gains := [gain for gain, error in replays if error < 0.1 * gain]) > 1:
                break
        if len(gains) > 1 and gains[-1] > 5 * gains[-2]:
            return None if _is_exactly_hidden(problem) else pole
    return None


def _is_exactly_hidden(problem: Problem) -> bool:
    """Whether some mode does not decay, and all between d and e do, however slowly."""
    A, B, C = stored_nominal(problem)
    if not is_not_stable(A, problem._time) or (between := minimal_part(A, B, C)) is None:
        return False
    return not is_not_stable(between, problem._time)


def states_of(problem: Problem, A: Array, pole: complex, C: Array | None = None) -> str:
    """The names of the states that take part in the modes at this pole which C does not see."""
    t = eigenvalue_scales(A)
    A, point = A * t / t[:, None], problem._time.point(-1j * pole)
    terms = powers_of_two(np.abs(A).max(axis=1, keepdims=True) + abs(point))
    pencil = (A - point * np.eye(len(A))) / terms
    _, sizes, rows = np.linalg.svd(pencil if C is None else np.vstack([pencil, C * t]))
    shares = np.linalg.norm(rows[sizes <= max(sizes[-1], _ROUNDING * sizes[0])], axis=0)
    names = [*problem.plant.names("x"), *(f"xc[{i}]" for i in range(len(A)))]
    named = [names[i] for i in np.flatnonzero(shares > _SPLIT * shares.max())]
    listed = ", ".join(named[:_MOST_NAMES]) + ", ..." * (len(named) > _MOST_NAMES)
    return f"the state{'s' * (len(named) > 1)} {listed}"


def hidden_mode_advice(where: str, states: str) -> str:
    return (
        f"A mode at {where}, in {states}, does not decay, and does not show between d "
        "and e. A certificate covers every state, so none can be given while it is there. Remove "
        "it (take a minimal realization, or relative coordinates), or give it some damping."
    )
