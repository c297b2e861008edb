"""The regional LMIs solved by their structure, against closed forms and the dense solver."""

import attrs
import numpy as np
import pytest
from scipy import linalg

import iqcore
from iqcore import Controller, MatrixPlant, Objective, Problem, Saturation, Settings
from iqcore._analysis.methods.method import Hint
from iqcore._analysis.methods.regional.lmi import RegionalLMI
from iqcore._analysis.methods.regional.structured import RegionalStructured
from iqcore._analysis.selection import select
from iqcore._analysis.task import Task
from iqcore._linear.modal_lyapunov import ModalLyapunov
from iqcore._model.multiplier import Context
from iqcore._search.budget import Budget
from iqcore._synthesis.incumbent import Incumbent
from iqcore._synthesis.starts.augmentation import static_compensator
from iqcore._synthesis.starts.structured import compensator_by_kyp, design_by_kyp
from iqcore_plugins.rate_bounded import RateBoundedScalar
from iqcore_plugins.time_varying import TimeVaryingScalar

STATIC = ["regional_sector", "time_varying"]


def drawn(seed, vertices=0, step=None, units=1.0):
    """A slightly unstable plant with feedthroughs. Its second actuator is in these units."""
    normal, n = np.random.default_rng(seed).normal, 4
    A = normal(size=(n, n))
    A += (0.1 - np.linalg.eigvals(A).real.max()) * np.eye(n)
    inputs, outputs = ("pu", "q") if vertices else ("pdu", "qe")
    given = {f"B{i}": normal(size=(n, 2)) * (step or 1) for i in inputs}
    given |= {f"C{o}": normal(size=(2, n)) for o in outputs}
    given |= {f"D{o}{i}": 0.3 * normal(size=(2, 2)) for o in outputs for i in inputs}
    given = {name: M * [1, units] if name[-1] == "u" else M for name, M in given.items()}
    goal = Objective(disturbance_norm=0.2)
    if vertices:
        goal = Objective(region_vertices=normal(size=(vertices, n)))
    plant = MatrixPlant(linalg.expm(step * A) if step else A, **given, sample_time=step)
    blocks = [TimeVaryingScalar(size=1, bound=0.15)] * 2
    return Problem(plant, blocks, Saturation([1, 1 / units]), objective=goal)


def designed(problem, **limits):
    incumbent = Incumbent(problem, select(problem, STATIC, None), Budget(Settings(**limits)))
    found = design_by_kyp(incumbent)
    return incumbent.failure if found is None else found[1]


def proved(method, problem, names=STATIC, poles=(), decay=0.0):
    task = Task.of(problem, select(problem, names, None), Budget(Settings())).weighted(decay)
    iqcs, _ = task.selection.iqcs(problem, Context(poles, decay=decay), regional=True)
    return method.prove(task, iqcs, Hint())


def saturating(problem):
    """The problem under a gain that is higher than its design."""
    return attrs.evolve(
        problem, controller=Controller(D=1.5 * designed(problem).result.controller.D)
    )


def test_modes_solve_lyapunov_equations_and_give_their_gram_matrix():
    normal = np.random.default_rng(0).normal
    A, columns, right = normal(size=(5, 5)), normal(size=(5, 2)), normal(size=(5, 5))
    modes, right = ModalLyapunov(A), right + right.T
    X, Z = modes.solve(right), modes.solve_adjoint(right)
    assert np.allclose(A.T @ X + X @ A, right)
    assert np.allclose(A @ Z + Z @ A.T, right)
    units = np.eye(25).reshape(25, 5, 5)
    rows = modes.seen((units + units.swapaxes(1, 2)) / 2, columns).reshape(25, 10)
    modes.fill_gram(gram := np.zeros((10, 10)), modes.resolvents(columns))
    assert np.allclose(np.triu(gram), np.triu(rows.T @ rows))


@pytest.mark.parametrize(("pole", "step", "edge"), [(2.0, None, 0.5), (1.25, 0.1, 4.0)])
def test_first_order_region_reaches_the_edge_of_what_the_actuator_can_hold(pole, step, edge):
    plant = MatrixPlant(pole, Bu=1, sample_time=step)
    problem = Problem(plant, saturation=Saturation(1), objective=Objective(region_vertices=[[1]]))
    assert 0.99 * edge < designed(problem).result.region_scale < edge
    closed = attrs.evolve(problem, controller=Controller(D=[[-1.0 if step else -5.0]]))
    assert 0.99 * edge < proved(RegionalStructured(), closed).result.region_scale < edge


@pytest.mark.parametrize("step", [None, 0.2])
@pytest.mark.parametrize("vertices", [0, 9])
def test_design_and_analysis_agree_with_the_dense_lmi(vertices, step):
    problem = drawn(1, vertices, step)
    exact = attrs.evolve(problem, objective=attrs.evolve(problem.objective, slack=0.0))
    dense = iqcore.synthesize(exact, STATIC, settings=Settings(route="lmi"))
    proof, closed = designed(problem), saturating(problem)
    assert iqcore.verify(proof.result)
    assert proof.cost == pytest.approx(dense.gamma or 1 / dense.region_scale, rel=0.01)
    costs = [proved(method, closed).cost for method in (RegionalStructured(), RegionalLMI())]
    assert costs[0] == pytest.approx(costs[1], rel=0.005)
    assert costs[0] < np.inf


@pytest.mark.parametrize("step", [None, 0.2])
@pytest.mark.slow
def test_multipliers_with_filters_and_terminal_costs_lower_the_bound(step):
    closed, slow = saturating(drawn(1, step=step)), RateBoundedScalar(size=1, bound=0.15, rate=0.01)
    closed = attrs.evolve(closed, uncertainty=[slow, closed.uncertainty[1]])
    names = [*STATIC, "rate_bounded", "zames_falb"]
    rich, dense = (proved(m, closed, names, [-1.0]) for m in (RegionalStructured(), RegionalLMI()))
    assert any(iqc.terminal_cost.any() for iqc in rich.iqcs)
    assert rich.cost == pytest.approx(dense.cost, rel=0.005)
    assert rich.cost < 0.99 * proved(RegionalStructured(), closed).cost


@pytest.mark.parametrize("step", [None, 0.2])
@pytest.mark.parametrize("measure", ["energy_to_peak", "peak_to_peak"])
def test_a_peak_is_that_of_the_dense_lmi(measure, step):
    # e reads the blocks and sat(u), and d too wherever the measure allows that.
    closed = saturating(drawn(1, step=step))
    if measure == "energy_to_peak" and not step:
        idle = {name: np.zeros((2, 2)) for name in ("Ded", "Dqd")}
        closed = attrs.evolve(closed, plant=attrs.evolve(closed.plant, **idle))
    closed = attrs.evolve(closed, objective=Objective(disturbance_norm=0.05, measure=measure))
    decay, names = 0.1 * (measure == "peak_to_peak"), [*STATIC, "sector"]
    methods = RegionalStructured(), RegionalLMI()
    costs = [proved(method, closed, names, decay=decay).cost for method in methods]
    assert costs[0] == pytest.approx(costs[1], rel=0.005)
    assert costs[0] < np.inf


def test_a_design_for_a_peak_of_two_errors_is_that_of_the_dense_lmi():
    problem = drawn(1)
    idle = {name: np.zeros((2, 2)) for name in ("Ded", "Dqd", "Dep", "Deu")}
    goal = Objective(disturbance_norm=0.2, measure="energy_to_peak", slack=0.0)
    problem = attrs.evolve(problem, plant=attrs.evolve(problem.plant, **idle), objective=goal)
    dense = iqcore.synthesize(problem, STATIC, settings=Settings(route="lmi"))
    assert designed(problem).cost == pytest.approx(dense.gamma, rel=0.02)


@pytest.mark.parametrize("vertices", [0, 3])
def test_an_actuators_units_do_not_matter(vertices):
    costs = [designed(drawn(2, vertices, units=units)).cost for units in (1.0, 1e5)]
    assert costs[0] == pytest.approx(costs[1], rel=0.01)
    assert costs[0] < np.inf


def test_a_chain_of_integrators_has_no_modes_and_is_designed_all_the_same():
    last = np.eye(3)[:, 2:]
    plant = MatrixPlant(np.eye(3, k=1), Bu=last, Bd=last, Ce=[[1, 0, 0]])
    goal = Objective(disturbance_norm=0.5, slack=0.0)
    problem = Problem(plant, saturation=Saturation(1), objective=goal)
    dense = iqcore.synthesize(problem, STATIC, settings=Settings(route="lmi"))
    assert designed(problem).cost == pytest.approx(dense.gamma, rel=0.01)


def test_no_design_for_a_disturbance_that_outruns_the_actuator():
    goal, plant = Objective(disturbance_norm=3.0), MatrixPlant(1, Bd=1, Bu=1, Ce=1)
    assert designed(Problem(plant, saturation=Saturation(1), objective=goal)).cause == "infeasible"


def test_a_program_that_would_not_fit_is_refused():
    assert designed(drawn(0), memory_limit=1e-6).cause == "too_large"


@pytest.mark.parametrize("step", [None, 0.2])
def test_a_compensator_has_the_guarantee_of_the_dense_lmi(step):
    closed = saturating(drawn(1, step=step))
    closed = attrs.evolve(closed, objective=attrs.evolve(closed.objective, slack=0.0))
    incumbent = Incumbent(closed, select(closed, STATIC, None), Budget(Settings()))
    compensator_by_kyp(incumbent, static_compensator(closed))
    dense = iqcore.anti_windup(closed, STATIC, settings=Settings(route="lmi"))
    assert incumbent.cost == pytest.approx(dense.gamma, rel=0.005)
    assert incumbent.choice()[1].result.controller.Dw.any()


def test_a_large_regional_compensator_needs_no_dense_program():
    # An integrator that winds up, around a lag with a tail of states that e does not see.
    n, limits = 30, Settings(memory_limit=0.01)
    A, first = np.diag(-np.linspace(1, 3, n)) + np.eye(n, k=-1), np.eye(n, 1)
    law = Controller(A=0, B=1, C=-4, D=-2, measurement="output")

    def protected(size, settings=None):
        into = first[:size]
        plant = MatrixPlant(A[:size, :size], Bd=into, Bu=into, Ce=into.T, Cy=into.T)
        problem = Problem(plant, (), Saturation(1), law, Objective(disturbance_norm=2.0))
        return iqcore.anti_windup(problem, "regional_sector", settings=settings)

    result = protected(n, limits)
    assert result.gamma == pytest.approx(protected(1).gamma, rel=0.015)
    assert iqcore.verify(result)


def test_a_large_region_of_attraction_needs_no_dense_program():
    # Only the first state is unstable, and the actuator holds it up to 2.
    n, limits = 30, Settings(memory_limit=0.01)
    A = np.diag([0.5, *-np.linspace(1, 3, n - 1)]) + np.eye(n, k=-1)
    goal = Objective(region_vertices=np.eye(2, n))
    problem = Problem(MatrixPlant(A, Bu=np.eye(n, 1)), saturation=Saturation(1), objective=goal)
    result = iqcore.synthesize(problem, settings=limits)
    assert 1.96 < result.region_scale < 2
    assert iqcore.verify(result)
