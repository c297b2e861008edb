"""Each check of the kit can fail, its integrals are right, and it raises no false alarm."""

import itertools
import pickle
import types
from typing import ClassVar

import attrs
import numpy as np
import pytest
from broken_plugins import (
    BROKEN,
    INSTALLED,
    Written,
    anticausal_scaling,
    block,
    mistaking_it_for,
    popov_with_either_sign,
    zames_falb_with_norm,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import iqcore
from iqcore import InputError, Saturation, StateSpace, Uncertainty
from iqcore.authoring import (
    Context,
    Factorization,
    Nonlinearity,
    Properties,
    PureDelay,
    VaryingGain,
    block_matrix,
    free,
    nonnegative,
    side_by_side,
    stack,
)
from iqcore.testing import (
    ConformanceError,
    Counterexample,
    Signal,
    Sinusoid,
    check_multiplier,
    check_plugins,
    check_uncertainty,
    parametrize_with_checks,
    strategies,
)
from iqcore.testing._counterexample import measure
from iqcore.testing._family import Family

QUICK = settings(max_examples=15, derandomize=True, deadline=None, database=None)
CONTRACTION = np.diag([1.0, -1])


def fixed(*arguments, **options):
    return Written(lambda block, context: Factorization(*arguments, **options))


def failure(multiplier, uncertainty):
    with pytest.raises(ConformanceError) as caught:
        check_multiplier(multiplier, uncertainty)
    return caught.value


@attrs.frozen
class Single(Uncertainty):
    """A set with one member, which claims whatever it is told to."""

    kind: ClassVar[str] = "single"
    member: object
    properties: Properties = attrs.field(factory=Properties)
    shape: tuple = (1, 1)

    def draw(self, rng, time_scale):
        return self.member


SWITCHING = VaryingGain([0, 0.7, 1.1], [[[1.0]], [[-0.5]], [[1.0]]], hold=True, periodic=True)
RAMPING = attrs.evolve(SWITCHING, hold=False)
RESONANT = StateSpace([[-0.3, 2], [-2, -0.3]], [[1], [0]], [[0.5, 1]], 0.2)
STIFF = StateSpace([[-0.5, 3, 0], [-3, -0.5, 0], [1, 0, -40]], [[1, 0], [0, 1], [30, -20]],
                   np.eye(3), [[0, 1], [1, 0], [0, 0]])  # fmt: skip
MIDDLE = np.array([[1.0, 2, -1], [2, -3, 0.5], [-1, 0.5, 2]])


def by_quadrature(operator, signal, share, end):
    """∫ zᵀMz and ψ(end), from a general ODE solver."""

    def rates(t, x):
        q, own = signal(t), x[4:]
        if isinstance(operator, StateSpace):
            p, own = operator.C @ own + operator.D @ q, operator.A @ own + operator.B @ q
        elif isinstance(operator, PureDelay):
            p = signal(t - operator.delay)
        else:
            p = operator(t) @ q if isinstance(operator, VaryingGain) else operator.function(q)
        u = np.r_[q, 0.3 * q + share * (p - 0.3 * q)]
        z = STIFF.C @ x[:3] + STIFF.D @ u
        return np.r_[STIFF.A @ x[:3] + STIFF.B @ u, z @ MIDDLE @ z, own]

    start = np.zeros(4 + getattr(operator, "order", 0))
    final = solve_ivp(rates, (0, end), start, "LSODA", rtol=1e-8, atol=1e-10).y[:, -1]
    return final[3], final[:3]


@pytest.mark.parametrize(
    ("operator", "hold", "claim", "share"),
    [
        (SWITCHING, False, "hard", 1.0),
        (RAMPING, False, "terminal_cost", 0.5),
        (RESONANT, True, "soft", 0.5),
        (RESONANT, False, "terminal_cost", 1.0),
        (PureDelay(0.45), False, "soft", 1.0),
        (PureDelay(0.45), True, "hard", 0.25),
        (Nonlinearity(np.tanh), True, "soft", 1.0),
        (Nonlinearity(np.tanh), False, "terminal_cost", 0.5),
    ],
)
def test_the_integral_is_that_of_an_ode_solver(operator, hold, claim, share):
    signal, cost = Signal([1.0, 0.3, 1.4], [[2.0], [-1.0], [0.7]], hold), np.diag([1.0, -2, 3])
    case = Counterexample(
        multiplier=fixed(STIFF, MIDDLE, hard=False, terminal_cost=cost),
        block=Single(operator, Properties(centre=np.array([[0.3]]))),
        context=Context(), parameters={}, operator=operator, share=share, signal=signal,
        claim=claim, value=0.0,
    )  # fmt: skip
    integral, state = by_quadrature(operator, signal, share, 50 if claim == "soft" else 2.7)
    expected = integral + (state @ cost @ state if claim == "terminal_cost" else 0)
    assert case.replay() == pytest.approx(expected, rel=1e-5)


def commuted(terminal_cost):
    """2 q Hq - 2 |Hq|² is the derivative of |Hq|², for H = 1/(s + 1). This is its negative."""
    signals = stack(np.eye(1), StateSpace(-1, 1, 1, 0)) @ np.array([[1.0, 0]])
    return fixed(signals, [[0, -1], [-1, 2]], hard=False, terminal_cost=terminal_cost)


@pytest.mark.parametrize(
    ("multiplier", "uncertainty"),
    [
        (anticausal_scaling(hard=False), block("lti_dynamic", 1, 1, 1.0)),
        (anticausal_scaling(hard=False), block("delay", 1, 1.0)),
        (popov_with_either_sign(hard=False), Saturation(1)),
        (zames_falb_with_norm(1.0), Saturation(lower=-2, upper=1)),
        (commuted([[1.0]]), Saturation(1)),
        (commuted([[1.0]]), block("time_varying_scalar", 1, 1.0)),
        ("zames_falb", block("slope", 1, -1e4, 1e5)),
        ("lti_dynamic", block("constant_scalar", 1, 1e-6)),
        ("time_varying", block("time_varying_scalar", 2, 0.0)),
    ],
)
def test_a_sound_multiplier_on_the_edge_passes(multiplier, uncertainty):
    outcomes = {o.check: o.status for o in check_multiplier(multiplier, uncertainty)}
    assert outcomes["soundness"] == outcomes["triangular"] == "passed"


def test_a_bend_that_hides_between_the_nodes_raises_no_alarm():
    """The ramp up passes the limit only in its last instants, and the ramp down sees that."""
    popov, zone = INSTALLED.multiplier("popov"), Saturation(20).dead_zone()
    case = Counterexample(
        multiplier=popov, block=zone, context=Context(), share=1.0, claim="hard", value=0.0,
        parameters={"above": [[1.0]], "below": [[0.0]]}, operator=zone.draw(None, 1.0),
        signal=Signal([1.0, 1.0], [[20.0001], [19.999]]),
    )  # fmt: skip
    found = measure(Family(popov.factorize(zone, Context()), zone, Context()), case)
    assert found.value < 0
    assert found.depth < 0


@pytest.mark.parametrize(
    ("multiplier", "uncertainty", "claim"),
    [
        (commuted([[0.98]]), Saturation(1), "terminal_cost"),
        (commuted([[0.98]]), block("delay", 1, 1.0), "terminal_cost"),
        (anticausal_scaling(hard=False), block("time_varying_scalar", 1, 1.0), "soft"),
        (popov_with_either_sign(hard=False), block("sector", 1, 0, 1, time_varying=True), "soft"),
        (popov_with_either_sign(hard=True), Saturation(1), "hard"),
        (zames_falb_with_norm(1.01), Saturation(1e4), "hard"),
        (mistaking_it_for("regional_sector", Saturation(1.02).dead_zone()), Saturation(1), "hard"),
        (mistaking_it_for("delay", block("delay", 1, 0.9)), block("delay", 1, 1.0), "hard"),
        (
            mistaking_it_for("zames_falb", Saturation(1).dead_zone()),
            Saturation(lower=-1.05, upper=1),
            "hard",
        ),
    ],
)
def test_each_kind_of_claim_is_attacked(multiplier, uncertainty, claim):
    error = failure(multiplier, uncertainty)
    assert (error.check, error.counterexample.claim) == ("soundness", claim)


def test_a_constraint_that_fails_only_between_the_centre_and_the_members_is_caught():
    """|p| = |q| for p = -q, and for the centre p = q, but not between them."""
    ends = Single(StateSpace.static(-1.0), Properties(centre=np.eye(1)))
    error = failure(fixed(np.eye(2), free("weight") * CONTRACTION, hard=True), ends)
    assert error.check == "segment"
    assert 0 < error.counterexample.share < 1


def test_a_narrow_resonance_is_caught_in_the_frequency_domain():
    peak = StateSpace([[0, 50], [-50, -1e-7]], [[0], [1]], [[0, 1.02e-7]], 0)
    error = failure(fixed(np.eye(2), CONTRACTION, hard=False), Single(peak))
    example = error.counterexample
    assert error.check == "frequency"
    assert isinstance(example.signal, Sinusoid)
    assert example.signal.omega == pytest.approx(50)
    assert example.replay() == pytest.approx((1 - 1.02**2) / 2, rel=1e-3)


def test_a_counterexample_is_small_and_replays_on_the_mended_multiplier():
    error = failure(*BROKEN["bound 2% too small"])
    example = error.counterexample
    assert len(example.signal.durations) == 1
    assert example.parameters["scaling"].tolist() == [[1.0]]
    assert example.replay(INSTALLED.multiplier("time_varying")) >= -1e-12
    with pytest.raises(InputError, match="refuses"):
        example.replay(INSTALLED.multiplier("popov"))
    assert all(word in str(error) for word in ("seed=0", "scaling", "Signal"))


def test_a_counterexample_follows_from_the_seed_and_survives_a_worker_process():
    first, second = (failure(*BROKEN["printed triangular Popov factor"]) for _ in range(2))
    assert str(first) == str(second)
    assert pickle.loads(pickle.dumps(first)).counterexample.replay() == first.counterexample.value


COUNTER = itertools.count(1)
WEIGHT = nonnegative("weight")
SIGNED = free("weight")
REGIONAL = [[0, 1, 0], [1, -1, -1]]
PRODUCT = np.array([[0.0, 1], [1, 0]])


@pytest.mark.parametrize(
    ("multiplier", "check", "words"),
    [
        (fixed(np.eye(3), np.eye(3), hard=True), "structure", "has 3 inputs"),
        (fixed(np.eye(2), np.eye(3), hard=True), "structure", "middle: has shape"),
        (fixed(np.eye(2), [[0, 1], [-1, -2]], hard=True), "structure", "not symmetric"),
        (
            fixed(side_by_side(StateSpace(1, 1, 1, 0), np.eye(1)), np.eye(2), hard=True),
            "structure",
            "not stable",
        ),
        (Written(lambda block, context: None), "structure", "returned a NoneType"),
        (
            Written(lambda *_: Factorization(np.eye(2), next(COUNTER) * np.eye(2), hard=True)),
            "structure",
            "different data",
        ),
        (fixed(REGIONAL, np.eye(2), hard=True, levels=[1]), "structure", "r may enter only"),
        (fixed(REGIONAL, SIGNED * PRODUCT, hard=True, levels=[1]), "parameters", "λ = -"),
        (
            fixed(np.eye(2), WEIGHT * CONTRACTION, hard=True, constraints=[-1 - WEIGHT]),
            "parameters",
            "empty",
        ),
        (
            fixed(np.eye(2), block_matrix([[0 * WEIGHT, 0], [0, 0]]), hard=True),
            "parameters",
            "zero",
        ),
    ],
)
def test_malformed_data_is_named(multiplier, check, words):
    error = failure(multiplier, Saturation(1))
    assert error.check == check
    assert words in str(error)


class TransposedFormula(type(INSTALLED.multiplier("zames_falb"))):
    def formula(self, *arguments):
        return super().formula(*arguments).T


def test_a_wrong_formula_is_caught_and_can_be_waived():
    error = failure(TransposedFormula(), Saturation(1))
    assert error.check == "formula"
    assert "the others zero" in str(error)
    outcomes = check_multiplier(TransposedFormula(), Saturation(1), skip=["formula"])
    assert [o.check for o in outcomes if o.status != "passed"] == ["formula"]


def dropping_a_row(form):
    return attrs.evolve(form, middle=np.diag([0.0, -1]))


def with_an_unstable_zero(form):
    """The same multiplier, through an all-pass filter."""
    return attrs.evolve(
        form, filter=side_by_side(StateSpace(-1, 1, -2, 1), np.eye(1)) @ form.filter
    )


@pytest.mark.parametrize(
    ("name", "spoil", "words"),
    [
        ("j_spectral", dropping_a_row, "is off by"),
        ("j_spectral", with_an_unstable_zero, "inverse is unstable"),
        ("triangular", dropping_a_row, "is below"),
    ],
)
def test_a_wrong_form_is_caught(monkeypatch, name, spoil, words):
    right = getattr(Factorization, name)
    monkeypatch.setattr(Factorization, name, lambda *a, **k: spoil(right(*a, **k)))
    error = failure("sector", Saturation(1))
    assert error.check == name
    assert words in str(error)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"skip": ["soundness"]}, "cannot be waived"),
        ({"skip": "members"}, "cannot be waived"),
        ({"skip": ["formulas"]}, "not a check"),
        ({"examples": 1}, "examples"),
        ({"seed": -1}, "seed"),
        ({"uncertainty": block("delay", 1, 1.0)}, "refuses"),
        ({"uncertainty": 1.0}, "uncertainty"),
        ({"multiplier": Written}, "instance"),
    ],
)
def test_nothing_passes_unchecked(options, words):
    with pytest.raises(InputError, match=words):
        check_multiplier(**{"multiplier": "sector", "uncertainty": Saturation(1)} | options)


DEAD_ZONE = Saturation(lower=[-2, -1], upper=1).dead_zone().draw(None, 1.0)


@pytest.mark.parametrize(
    ("member", "size", "name", "true", "false"),
    [
        (DEAD_ZONE, 2, "structure", "diagonal", "repeated"),
        (Nonlinearity(lambda q: np.tanh(q[..., ::-1])), 2, "structure", "full", "diagonal"),
        (StateSpace.static(np.diag([1.0, 2])), 2, "structure", "diagonal", "repeated"),
        (DEAD_ZONE, 2, "odd", False, True),
        (DEAD_ZONE, 2, "linear", False, True),
        (DEAD_ZONE, 2, "slope", (0, 1), (0, 0.98)),
        (DEAD_ZONE, 2, "sector", (0, 1), (0.02, 1)),
        (DEAD_ZONE, 2, "norm_bound", 1.0, 0.98),
        (DEAD_ZONE, 2, "dead_band", np.array([1.0, 1.0]), np.array([1.0, 1.02])),
        (Nonlinearity(np.sin), 1, "slope", (-1, 1), (-0.3, 1)),
        (RESONANT, 1, "memoryless", False, True),
        (RESONANT, 1, "norm_bound", 2.1, 1.8),
        (RESONANT, 1, "sector", None, (-5, 5)),
        (RESONANT, 1, "max_delay", None, 1.0),
        (SWITCHING, 1, "time_invariant", False, True),
        (SWITCHING, 1, "rate", None, 1e6),
        (RAMPING, 1, "rate", 3.75, 3.7),
        (RAMPING, 1, "vertices", np.array([[[-0.5]], [[1]]]), np.array([[[-0.49]], [[1]]])),
        (PureDelay(0.5), 1, "max_delay", 0.5, 0.49),
        (PureDelay(0.5), 1, "norm_bound", 1.0, 0.98),
        (PureDelay(0.5), 1, "memoryless", False, True),
    ],
)
def test_a_false_property_is_caught(member, size, name, true, false):
    honest, boastful = (
        Single(member, Properties(**{name: x}), (size, size)) for x in (true, false)
    )
    assert check_uncertainty(honest).status == "passed"
    with pytest.raises(ConformanceError, match=name):
        check_uncertainty(boastful)


class FrozenOutside(Single):
    def frozen(self, levels):
        return StateSpace.static(1.5)


@pytest.mark.parametrize(
    ("uncertainty", "words"),
    [
        (Single(Nonlinearity(np.cos)), "zero to zero"),
        (Single(StateSpace(1, 1, 1, 0)), "not stable"),
        (Single(SWITCHING, shape=(2, 2)), "has shape"),
        (Single(np.tanh), "is not a StateSpace"),
        (Single(SWITCHING, Properties(norm_bound=1, centre=np.array([[2.0]]))), "the centre"),
        (FrozenOutside(SWITCHING, Properties(norm_bound=1)), "frozen"),
    ],
)
def test_a_bad_member_is_caught(uncertainty, words):
    with pytest.raises(ConformanceError, match=words):
        check_uncertainty(uncertainty)


@parametrize_with_checks([("regional_sector", Saturation([1, 2]))], seeds=[11])
def test_the_parametrizer_runs_each_check(check):
    check()


def test_the_parametrizer_fails_only_the_check_at_fault():
    tests = parametrize_with_checks([(TransposedFormula(), Saturation(1))]).args[1]
    checks = {
        test.id.removeprefix("zames_falb-saturation0-seed0-"): test.values[0] for test in tests
    }
    checks["structure"]()
    with pytest.raises(ConformanceError):
        checks["formula"]()


class Picky(Written):
    def refusal(self, block):
        return None if block == Saturation(1).dead_zone() and self.write else "it is picky"


def test_a_registry_is_checked_plugin_by_plugin():
    lonely = types.SimpleNamespace(iqcore_uncertainties=iqcore.hookimpl(lambda: [Single]))
    registry = (
        iqcore.Registry()
        .extend(Picky(BROKEN["flipped cross term"][0].write, "flipped"))
        .extend(Picky(lambda block, context: 1 / 0, "crashing"))
        .extend(Picky(None, "idle"))
        .extend(lonely, "lonely")
        .extend(object(), "empty")
        .extend(Picky(INSTALLED.multiplier("sector").factorize, "sound"))
    )
    outcomes = list(check_plugins(registry))
    assert {o.plugin: o.check for o in outcomes if o.status == "failed"} == {
        "flipped": "soundness",
        "crashing": "structure",
        "idle": "examples",
        "lonely": "examples",
        "empty": "load",
    }
    assert ("sound", "soundness", "passed") in {(o.plugin, o.check, o.status) for o in outcomes}


@QUICK
@given(strategies.stable_systems(2, 3), strategies.signals(2, jumps=False), st.data())
def test_the_strategies_keep_their_promises(system, signal, data):
    poles = system.poles()
    assert system.shape == (2, 3)
    assert (-poles.real >= 0.049 * np.abs(poles)).all()
    assert not signal(0.0).any()
    assert signal(np.cumsum(signal.durations)) == pytest.approx(signal.values)
    gain = block("time_varying_full", 1, 2, 0.5)
    problem = iqcore.Problem(data.draw(strategies.plants(gain)), gain, Saturation(1))
    assert np.linalg.eigvals(problem.plant.A).real.max() < 0
    assert data.draw(strategies.multipliers(gain)).refusal(gain) is None
    member = data.draw(strategies.members(gain))
    assert np.linalg.norm(member(0.3) if isinstance(member, VaryingGain) else member.D) < 0.5001
