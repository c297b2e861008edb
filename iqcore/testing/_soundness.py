"""The checks that try to make a constraint negative."""

from __future__ import annotations

import itertools
import zlib
from collections.abc import Iterator

import attrs
import hypothesis
import numpy as np
from hypothesis import strategies as st

from iqcore._linear.arrays import Array
from iqcore._linear.response import Response, is_stable
from iqcore._linear.statespace import StateSpace
from iqcore._model.operators import Nonlinearity, Operator, PureDelay
from iqcore.testing._attack import Finding, assess, attack, timing
from iqcore.testing._counterexample import (
    ConformanceError,
    Counterexample,
    NotApplicable,
    in_words,
    measure,
    shrink,
)
from iqcore.testing._experiment import (
    Experiment,
    claims_of,
    rounding,
    steady_forms,
    steady_member,
    steady_outputs,
)
from iqcore.testing._family import Family
from iqcore.testing._members import member, own_time, vacuity
from iqcore.testing._pulse import worst_pulse
from iqcore.testing._signals import Sinusoid
from iqcore.testing._subject import Subject

_PULSES = 3
_STEADY_POINTS = 8
_MOST_GROWTH = 8
"""The most by which the logarithm of a weight may grow in one step of an input."""


@attrs.frozen
class _Trial:
    """What hypothesis chooses and steers. Time scales are in octaves from the filter's own."""

    member: int
    share: float
    pace: int
    step: int


def check_soundness(subject: Subject) -> str:
    """The constraint holds for members of the set."""
    _require_members(subject)
    for families in subject.forms:
        examples = subject.examples * (2 - bool(families[0].decay)) // 2
        _search(subject, families, st.just(1.0), max(examples, 4 * len(families)))
    claims = dict.fromkeys(
        c for family in subject.families for c in claims_of(family.factorization)
    )
    return f"no violation of the {' or '.join(claims)} claim was found{_forms_in_words(subject)}"


def _forms_in_words(subject: Subject) -> str:
    """Nothing, for a multiplier that has only the plain continuous form."""
    words = [
        "weighted " * bool(family.decay) + ("discrete" if family.step else "continuous")
        for family, *_ in subject.forms
    ]
    return "" if words == ["continuous"] else f" in its forms: {', '.join(words)}"


def check_segment(subject: Subject) -> str:
    """It also holds between the centre and each member, which the verifier relies on."""
    if subject.block.properties.centre is None:
        raise NotApplicable("the block has no centre")
    shares = st.sampled_from([0.5, 0.25, 0.75, 0.9, 0.05, 0.0])
    _require_members(subject)
    for families in subject.forms:
        examples = subject.examples // (6 if families[0].decay else 3)
        _search(subject, families, shares, max(examples, len(families)))
    return "no violation was found between the centre and the members"


def _require_members(subject: Subject) -> None:
    if reason := vacuity(subject.block, subject.rng(3), subject.examples):
        raise NotApplicable(reason)


def _search(
    subject: Subject, families: list[Family], shares: st.SearchStrategy[float], examples: int
) -> None:
    found: list[tuple[_Trial, int, Counterexample]] = []
    tried = 0

    @hypothesis.seed(subject.seed)
    @hypothesis.settings(
        max_examples=examples,
        phases=(hypothesis.Phase.generate, hypothesis.Phase.target),
        database=None,
        deadline=None,
        suppress_health_check=list(hypothesis.HealthCheck),
        verbosity=hypothesis.Verbosity.quiet,
    )
    @hypothesis.given(st.integers(0, 2**24), shares, st.integers(-3, 3), st.integers(-3, 3))
    def experiment(index: int, share: float, pace: int, step: int) -> None:
        nonlocal tried
        if not found:
            # The families take turns, so that none depends on luck to be tried.
            trial, turn = _Trial(index, share, pace, step), -tried % len(families)
            score, case = _try(subject, families[turn], trial)
            tried += 1
            hypothesis.target(-score, label="nearness to a violation")
            if case is not None:
                found.append((trial, turn, case))

    experiment()
    for trial, turn, case in found:
        # The arrays of a case are shrunk directly; a shrunk seed would be no simpler to read.
        for family in families[:turn]:
            if (simpler := _try(subject, family, trial)[1]) is not None:
                raise _violation(family, simpler)
        raise _violation(families[turn], case)


def _violation(family: Family, case: Counterexample) -> ConformanceError:
    shrunk = shrink(family, case)
    return ConformanceError(str(shrunk), counterexample=shrunk)


def _try(subject: Subject, family: Family, trial: _Trial) -> tuple[float, Counterexample | None]:
    f, block, step = family.factorization, family.block, family.step
    # The names of a trial's fields are part of its seed.
    rng = subject.rng(zlib.crc32(repr((trial, family.context.poles)).encode()))
    slowest = _MOST_GROWTH / family.decay if family.decay else np.inf

    def time_of(poles: Array) -> float:
        return float(np.clip((step or 1.0) / abs(rng.choice(poles)), step or 0.0, slowest))

    poles = family.response.poles
    time = time_of(poles) if len(poles) else float(np.clip(own_time(block), step or 0.0, slowest))
    operator = member(block, subject.rng(trial.member), time * 2.0**trial.pace, step)
    if isinstance(operator, StateSpace) and operator.order and rng.random() < 0.5:
        time = time_of(operator.poles())
    durations = timing(operator, 2.0 ** (trial.step + round(float(np.log2(time)))), rng)
    durations = np.minimum(durations, slowest)
    claims = claims_of(f)
    hold = bool(not f.reads_derivative and rng.random() < 0.7) or step is not None
    if not f.hard:
        _require_bounded(family, operator)
    claim = claims[-1] if rng.random() < 0.7 else claims[0]
    experiment = Experiment(family, operator, trial.share, claim, durations, hold)
    points = subject.extremes(family)
    first = attack(experiment, points, rng)
    for tried, finding in itertools.chain([(operator, first)], _pulses(experiment, points, rng)):
        if finding.score < 0:
            case = Counterexample(
                multiplier=subject.multiplier, block=block, context=family.context,
                parameters=family.parameters(finding.theta), operator=tried, share=trial.share,
                signal=finding.signal, claim=claim, value=0.0,
            )  # fmt: skip
            if measure(family, case).depth > 0:
                return finding.score, case
    return max(first.score, 0.0), None


def _pulses(
    like: Experiment, points: Array, rng: np.random.Generator
) -> Iterator[tuple[Operator, Finding]]:
    """Bang-bang inputs for a nonlinear set. They are cheap, so each has a member of its own."""
    family, f = like.family, like.family.factorization
    if not isinstance(like.operator, Nonlinearity) or not f.filter.order or f.reads_derivative:
        return
    for theta in np.resize(rng.permutation(points), (_PULSES, points.shape[1])):
        operator = family.block.draw(rng, own_time(family.block))
        operator = operator if isinstance(operator, Nonlinearity) else like.operator
        if signal := worst_pulse(family, operator, like.share, theta, rng):
            pulsed = Experiment(family, operator, like.share, like.claim, signal.durations, True)
            yield operator, assess(pulsed, theta, signal.values)


def _is_bounded(family: Family, operator: Operator) -> bool:
    return not isinstance(operator, StateSpace) or is_stable(steady_member(family, operator).A)


def _require_bounded(family: Family, operator: Operator) -> None:
    if not _is_bounded(family, operator):
        raise ConformanceError(
            f"a soft constraint cannot hold under the weight: a member decays more slowly than "
            f"the rate {family.decay:g}\n  operator: {in_words(operator)}"
        )


def check_frequency(subject: Subject) -> str:
    """[I; Δ]ᴴ Π [I; Δ] ≥ 0 for time-invariant linear members, however sharp their resonances."""
    _require_members(subject)
    count = 0
    for turn, (family, operator, share) in enumerate(_steady_cases(subject)):
        if _is_bounded(family, operator):
            count += 1
            _check_steady(subject, family, operator, share, subject.rng(turn))
    if not count:
        raise NotApplicable("no member is linear and time-invariant")
    return f"the frequency inequality holds for {count} members"


def _steady_cases(subject: Subject) -> Iterator[tuple[Family, StateSpace | PureDelay, float]]:
    rng = subject.rng(0)
    for family in subject.families:
        block, count = family.block, subject.examples // 8 + 1
        time = 1 / np.median(family.context.rates or 1 / own_time(block))
        drawn: list[Operator] = [member(block, rng, time, family.step) for _ in range(count)]
        corners = [block.frozen(np.full(block.freedom, level)) for level in (1.0, 0.0)]
        yield from ((family, x, 1.0) for x in corners if x is not None)
        share = 1.0 if block.properties.centre is None else 0.5
        steady = [x for x in drawn if isinstance(x, StateSpace | PureDelay)]
        yield from ((family, x, share if k % 3 == 2 else 1.0) for k, x in enumerate(steady))


def _check_steady(
    subject: Subject,
    family: Family,
    operator: StateSpace | PureDelay,
    share: float,
    rng: np.random.Generator,
) -> None:
    omegas = _frequencies(family, operator)
    outputs, ceilings = steady_outputs(family, operator, share, omegas)
    points = subject.extremes(family)
    thetas = list(points[rng.permutation(len(points))[:_STEADY_POINTS]])
    for turn, theta in enumerate(thetas):
        forms, sizes = steady_forms(outputs, ceilings, np.tensordot(theta, family.middle, 1))
        depths = np.linalg.eigvalsh(forms)[:, 0] / (sizes + 1e-300)
        k = int(depths.argmin())
        q = np.linalg.eigh(forms[k])[1][:, 0]
        if depths[k] < -2 * rounding(family, operator):
            wave = Sinusoid(float(family.time.frequency(omegas[k])), q)
            case = Counterexample(
                multiplier=subject.multiplier, block=family.block, context=family.context,
                parameters=family.parameters(theta), operator=operator, share=share,
                signal=wave, claim="soft", value=0.0,
            )  # fmt: skip
            raise _violation(family, case)
        if turn == 0 and family.factorization.constraints:
            z = outputs[k] @ q
            thetas.append(family.worst((family.middle @ z @ z.conj()).real))


def _frequencies(family: Family, operator: StateSpace | PureDelay) -> Array:
    if isinstance(operator, StateSpace):
        own = Response(steady_member(family, operator)).grid() if operator.order else np.zeros(0)
    elif family.step is None:
        own = np.linspace(0, 4 * np.pi, 97) / (operator.delay or 1.0)
    else:
        own = 2 * np.tan(np.linspace(0, np.pi / 2, 193)[:-1])
    omegas = np.union1d(family.response.grid(6), own)
    return omegas[np.isfinite(omegas)]
