"""Experiments on the true loop: members that the blocks supply, and gains that runs confirm."""

from __future__ import annotations

import attrs
import numpy as np

from iqcore._falsify.lpv import lpv_model
from iqcore._iqc.balancing import conditioned_response
from iqcore._iqc.frequency_response import FrequencyResponse
from iqcore._linear.scaling import frequency_range
from iqcore._linear.time_domain import TimeDomain
from iqcore._model.linear_witness import Members, in_time, members_of
from iqcore._model.loop import build_loop
from iqcore._model.naming import in_words
from iqcore._model.operators import Nonlinearity, PiecewiseLinear
from iqcore._model.problem import Problem, is_sampled
from iqcore._model.uncertainty import Uncertainty, nominal_member
from iqcore._search.budget import Budget
from iqcore._simulation.simulate import simulate
from iqcore._simulation.simulation import Simulation
from iqcore._simulation.witness import Drawn, Member, Witness

TOLERANCES = (1e-6, 1e-8)


def response_of(problem: Problem) -> FrequencyResponse:
    """What the search among frozen members works on."""
    if is_sampled(problem):
        return conditioned_response(problem)
    return FrequencyResponse.of(build_loop(problem))


def frozen_at(problem: Problem, level: float) -> Members | None:
    """Every block's frozen member with all levels equal, unless a block has none."""
    blocks = problem.uncertainty
    return members_of(blocks, [np.full(block.freedom, level) for block in blocks], problem._time)


def is_searched(block: Uncertainty) -> bool:
    """Whether frozen and moving gains stand for the block so well that draws would add nothing."""
    known = block.properties
    return block.freedom > 0 and known.linear and (known.time_invariant or block.mobility > 0)


def time_scale(problem: Problem, rng: np.random.Generator) -> float:
    """The time constant of one of the nominal loop's modes; an oscillating one is likelier."""
    lpv = lpv_model(problem, list(map(nominal_member, problem.uncertainty)), order=1)
    poles, step = lpv.time.exponents(lpv.system.poles()), lpv.time.step
    poles = poles if step is None else np.r_[poles[poles.real > -np.pi / step], -1 / step]
    ringing = poles[poles.imag > -poles.real / 2]
    if len(ringing) and rng.random() < 0.7 and (pole := rng.choice(ringing)):
        return float(1 / abs(pole))
    return float(np.exp(-rng.uniform(*np.log(frequency_range(poles)))))


def drawn_member(block: Uncertainty, time: TimeDomain, recipe: Drawn) -> Member:
    """In a form that can be saved."""
    member = recipe.member_of(block)
    if isinstance(member, Nonlinearity) and type(member.function) is not PiecewiseLinear:
        return recipe
    return in_time(member, block, time) or nominal_member(block)


def drawn_members(problem: Problem, rng: np.random.Generator, scale: float) -> tuple[Member, ...]:
    return tuple(
        drawn_member(block, problem._time, Drawn(int(rng.integers(2**32)), scale))
        for block in problem.uncertainty
    )


def named(problem: Problem, witness: Witness | None) -> Witness | None:
    """With the values of the user's parameters in its description."""
    if witness is None or not (values := in_words(problem, witness.members)):
        return witness
    return attrs.evolve(witness, description=f"{witness.description} ({values})")


def rerun(problem: Problem, witness: Witness, tolerance: float, budget: Budget) -> Simulation:
    return simulate(problem, witness=witness, tolerance=tolerance, time_limit=budget.left)


def measured(problem: Problem, witness: Witness, beat: float, budget: Budget) -> Witness | None:
    """The witness with its gain, if that is above `beat`.

    The gain is that of the finer of two runs, less three times their difference and a millionth.
    A run that diverges is cut short, since the gain over any horizon is a lower bound.
    """
    rough = rerun(problem, witness, TOLERANCES[0], budget)
    if rough.diverged:
        witness = attrs.evolve(
            witness,
            duration=0.9 * rough.t[-1],
            description=f"{witness.description}, under which the simulation diverges",
        )
        rough = rerun(problem, witness, TOLERANCES[0], budget)
    if not rough.completed or rough.gain is None or rough.gain <= beat:
        return None
    fine = rerun(problem, witness, TOLERANCES[1], budget)
    if not fine.completed or fine.gain is None:
        return None
    gain = fine.gain * (1 - 1e-6) - 3 * abs(fine.gain - rough.gain)
    return attrs.evolve(witness, gain=gain) if gain > beat else None
