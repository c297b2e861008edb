"""A problem: the loop, and the question that is asked of it."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, final

import attrs
import numpy as np

from iqcore._errors import InputError, located
from iqcore._linear.arrays import SAME_ARRAY, Array, real_matrix, real_number, require_dimensions
from iqcore._linear.convert import is_system
from iqcore._linear.time_domain import TimeDomain, time_domain
from iqcore._model.controller import Controller
from iqcore._model.design import Design, fit_design
from iqcore._model.fields import checked, require_type
from iqcore._model.measures import MEASURES, STABILITY, Measure
from iqcore._model.plant import MatrixPlant, Plant, realized
from iqcore._model.saturation import Saturation
from iqcore._model.uncertainty import Uncertainty
from iqcore._model.wiring import controller_from_system, fit_controller


def _number(**limits: float) -> Any:
    """A validator for a number of the objective within the limits."""
    return checked(lambda value, name: real_number(value, f"objective.{name}", **limits))


def _measure_name(value: Any) -> str:
    if not isinstance(value, str) or value not in MEASURES:
        raise InputError(
            f"objective.measure: must be one of {', '.join(MEASURES)}, found {value!r:.60}"
        )
    return value


def _vertices(value: Any) -> Array | None:
    if value is None:
        return None
    vertices = real_matrix(value, "objective.region_vertices")
    require_dimensions(vertices.shape, "objective.region_vertices")
    if not vertices.any():
        raise InputError("objective.region_vertices: needs at least one state that is not zero")
    return vertices


@final
@attrs.frozen(kw_only=True)
class Objective:
    """The guarantee that is wanted. By default, the L2 gain for every disturbance.

    Attributes
    ----------
    disturbance_norm
        The guarantee need only hold while ‖d‖₂ is at most this.
    slack
        The share of the best guarantee that synthesis may spend on a better controller.
    max_gamma
        A guarantee to hold instead: synthesis lowers the unsaturated gain under it.
    min_decay, min_damping, max_frequency
        Where the poles of the nominal unsaturated loop must lie.
    region_vertices
        Plant states, one a row. The largest multiple of them and their negatives that is
        attracted to rest is certified.
    measure
        What γ bounds: ``"l2"``, ``"h2"``, ``"energy_to_peak"`` or ``"peak_to_peak"``, for which
        `disturbance_norm` bounds the peak of d. ``"decay_rate"`` asks for a rate in place of γ.
    """

    disturbance_norm: float | None = attrs.field(default=None, validator=_number(above=0))
    slack: float = attrs.field(default=0.01, validator=_number(at_least=0))
    max_gamma: float | None = attrs.field(default=None, validator=_number(above=0))
    min_decay: float | None = attrs.field(default=None, validator=_number(at_least=0))
    min_damping: float | None = attrs.field(default=None, validator=_number(at_least=0))
    max_frequency: float | None = attrs.field(default=None, validator=_number(above=0))
    region_vertices: Array | None = attrs.field(default=None, converter=_vertices, eq=SAME_ARRAY)
    measure: str = attrs.field(default="l2", converter=_measure_name)

    def __attrs_post_init__(self) -> None:
        if (self.min_damping or 0) >= 1:
            raise InputError(f"objective.min_damping: must be below 1, found {self.min_damping:g}")
        if self.max_frequency is not None and (self.min_decay or 0) >= self.max_frequency:
            raise InputError("objective.min_decay: must be below objective.max_frequency")


@final
@attrs.frozen(init=False)
class Problem:
    """A plant with its uncertainty, actuator limits, controller and objective.

    The blocks that the plant brings come first in `uncertainty`, and `plant` holds its matrices.
    Without a controller, u is zero. `design` is the form of controller that `synthesize` looks
    for. Use ``attrs.evolve`` for a changed copy.

    A system of python-control or scipy may stand for the plant or the controller, as in
    `MatrixPlant.from_system` and `Controller.from_system` without channels.
    """

    plant: MatrixPlant
    uncertainty: tuple[Uncertainty, ...]
    saturation: Saturation | None
    controller: Controller | None
    objective: Objective
    name: str
    design: Design

    def __init__(
        self,
        plant: Plant | Any,
        uncertainty: Uncertainty | Iterable[Uncertainty] = (),
        saturation: Saturation | None = None,
        controller: Controller | Any | None = None,
        objective: Objective | None = None,
        name: str = "",
        design: Design | None = None,
    ) -> None:
        if not isinstance(plant, Plant) and _is_foreign(plant):
            plant = MatrixPlant.from_system(plant)
        require_type(plant, Plant, "plant")
        require_type(name, str, "name")
        matrices, own_blocks = realized(plant)
        given = uncertainty if isinstance(uncertainty, Iterable) else [uncertainty]
        blocks = (*own_blocks, *given)
        _check_blocks(matrices, blocks)
        blocks = tuple(_in_time(block, k, matrices.sample_time) for k, block in enumerate(blocks))
        saturation = None if saturation is None else _fit_saturation(matrices, saturation)
        controller = (
            None
            if controller is None
            else _fit_controller(matrices, controller, saturation is not None)
        )
        objective = Objective() if objective is None else objective
        _check_objective(matrices, saturation, objective)
        design = Design() if design is None else design
        require_type(design, Design, "design")
        self.__attrs_init__(  # type: ignore[attr-defined]
            matrices, blocks, saturation, controller, objective, name, fit_design(matrices, design)
        )

    @property
    def _time(self) -> TimeDomain:
        return time_domain(self.plant.sample_time)

    @property
    def _measure(self) -> Measure:
        """The objective's measure, or stability alone where there is no gain to ask for."""
        goal = self.objective
        region_alone = goal.region_vertices is not None and goal.disturbance_norm is None
        measure = MEASURES[goal.measure]
        no_gain = 0 in self.plant.Ded.shape or region_alone
        return STABILITY if measure.has_gain and no_gain else measure


def is_sampled(problem: Problem) -> bool:
    """Whether a sampled controller drives a continuous plant."""
    sampled = problem.controller is not None and problem.controller.sample_time is not None
    return sampled and problem.plant.sample_time is None


def is_regional(problem: Problem) -> bool:
    """Whether the claim may rest on the state staying in a bounded region."""
    goal = problem.objective
    bounded = goal.disturbance_norm is not None or goal.region_vertices is not None
    return bounded and problem.saturation is not None


def asks_gain(problem: Problem) -> bool:
    """Whether a gain is claimed, and not only stability or a region."""
    return problem._measure.has_gain


def without_pole_region(problem: Problem) -> Problem:
    goal = attrs.evolve(problem.objective, min_decay=None, min_damping=None, max_frequency=None)
    return attrs.evolve(problem, objective=goal)


def _place_of(value: Any) -> str:
    """Advice for something that was given as an uncertainty block."""
    if isinstance(value, Saturation | Controller | Objective | Design):
        return f"; pass it as {type(value).__name__.lower()}=..."
    return "; a Parameter goes in the matrices of an UncertainPlant, which brings its own blocks"


def _check_blocks(plant: MatrixPlant, blocks: tuple[Uncertainty, ...]) -> None:
    for index, block in enumerate(blocks):
        require_type(block, Uncertainty, f"uncertainty[{index}]", _place_of(block))
    for axis, signal, where in ((0, "p", "columns of Bp"), (1, "q", "rows of Cq")):
        taken = sum(block.shape[axis] for block in blocks)
        if taken != plant.size(signal):
            advice = "; a Problem's plant is its matrices alone, so pass its uncertainty too"
            raise InputError(
                f"uncertainty: the blocks take {taken} entries of {signal}, and the plant has "
                f"{plant.size(signal)} ({where}){advice * (not blocks and bool(plant._source))}"
            )


def _in_time(block: Uncertainty, index: int, sample_time: float | None) -> Uncertainty:
    with located(f"uncertainty[{index}]."):
        return block.at_sample_time(sample_time)


def _fit_saturation(plant: MatrixPlant, saturation: Saturation) -> Saturation:
    require_type(saturation, Saturation, "saturation", "; write Saturation(limit)")
    count, found = plant.size("u"), len(saturation.upper)
    if count == 0 or found not in (1, count):
        raise InputError(
            f"saturation: has {found} limits, and the plant has {count} actuators (columns of Bu)"
        )
    return attrs.evolve(
        saturation,
        lower=np.broadcast_to(saturation.lower, count),
        upper=np.broadcast_to(saturation.upper, count),
    )


def _is_foreign(value: Any) -> bool:
    return is_system(value) or hasattr(value, "ninputs")


def _fit_controller(plant: MatrixPlant, controller: Any, saturates: bool) -> Controller:
    if not isinstance(controller, Controller) and _is_foreign(controller):
        controller = controller_from_system(plant, controller)
    require_type(controller, Controller, "controller", "; a gain with u = K x is Controller(D=K)")
    return fit_controller(plant, controller, saturates)


def _check_objective(plant: MatrixPlant, saturation: Saturation | None, goal: Objective) -> None:
    require_type(goal, Objective, "objective")
    if goal.disturbance_norm is not None and not plant.size("d"):
        raise InputError("objective.disturbance_norm: the plant has no disturbance (no Bd)")
    measure = MEASURES[goal.measure]
    if measure.has_gain and goal.measure != "l2" and 0 in plant.Ded.shape:
        raise InputError(f"objective.measure: the {measure.title} needs a plant with both d and e")
    if goal.max_gamma is not None and not measure.has_gain:
        raise InputError(f"objective.max_gamma: the {measure.title} has no gamma")
    if goal.disturbance_norm is not None and measure.disturbance is None:
        raise InputError(f"objective.disturbance_norm: does not go with the {measure.title}")
    if goal.max_gamma is not None and 0 in plant.Ded.shape:
        raise InputError("objective.max_gamma: the plant needs both d and e to have a gain")
    if goal.region_vertices is None:
        return
    if goal.max_gamma is not None and goal.disturbance_norm is None:
        raise InputError(
            "objective.max_gamma: a region of attraction has no gain; add disturbance_norm"
        )
    if goal.region_vertices.shape[1] != plant.size("x"):
        raise InputError(
            f"objective.region_vertices: has rows of {goal.region_vertices.shape[1]} entries, "
            f"and the plant has {plant.size('x')} states"
        )
    if saturation is None:
        raise InputError(
            "objective.region_vertices: needs a saturation; without one, stability is global"
        )
