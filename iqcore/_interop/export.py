"""Write a controller for MATLAB, numpy or a C compiler, with what is known of its loop."""

from __future__ import annotations

import io
from typing import Any

import attrs
import numpy as np

from iqcore._analysis.analyze import analyze
from iqcore._errors import InputError
from iqcore._files.atomic import PathLike, as_path, require_writable, write_atomically
from iqcore._interop.c_source import c_source
from iqcore._interop.discrete import Method, discretize
from iqcore._interop.source import Source, signal_names, unpack
from iqcore._linear.arrays import Array
from iqcore._model.controller import Controller, controller_matrices
from iqcore._model.plant import MatrixPlant
from iqcore._model.problem import Problem, is_sampled, without_pole_region
from iqcore._model.result import Result
from iqcore._model.settings import Settings
from iqcore._model.summary import rounded_down, rounded_up
from iqcore._registry import Registry
from iqcore._synthesis.structures import pid, pid_gains
from iqcore._verifier.stability import has_pole_region

_FIGURES = {"gamma": 1, "region_scale": -1, "decay_rate": -1}
"""What a result guarantees, and whether more of it is worse."""


def export_controller(
    source: Source,
    path: PathLike,
    *,
    sample_time: float | None = None,
    method: Method = "tustin",
    settings: Settings | None = None,
    registry: Registry | None = None,
) -> str:
    """Write the controller of a result or a problem, or a controller, to a file.

    A ``.mat`` or ``.npz`` file holds A, B, Bw, C, D, Dw, ``measurement``, the sample time ``Ts``
    (zero for continuous time), any limits ``lower`` and ``upper``, the ``equations`` and a
    ``note``. A designed PID also has ``Kp``, ``Ki``, ``Kd`` and ``Tf``. A ``.c`` file runs a
    discrete controller, with its limits and any algebraic loop, and needs no library.

    Parameters
    ----------
    sample_time, method
        Discretise a continuous controller first, as `discretize` does. Given the plant, the
        sampled loop is then analysed.
    settings, registry
        For that analysis.

    Returns
    -------
    str
        The note, which says what is and is not certified.
    """
    target = as_path(path)
    suffix = target.suffix.lower()
    if suffix not in (".mat", ".npz", ".c"):
        raise InputError(f"{path}: the name of an exported controller must end in .mat, .npz or .c")
    require_writable(path)
    K, problem = unpack(source)
    gains, note = _pid_gains(K, problem), _scope(K, problem)
    if sample_time is not None and sample_time != K.sample_time:
        discrete = discretize(source, sample_time, method)
        K, note = discrete.controller, discrete.note
        if problem is not None:
            verdict = _sampled_verdict(
                source, attrs.evolve(problem, controller=K), settings, registry
            )
            note = f"Discretised ({method}) at a sample time of {sample_time:g}. {verdict}"
    if isinstance(source, Result) and source.status != "certified":
        note = f"NOT CERTIFIED: the result's status is {source.status}. {note}"
    change = "dxc/dt" if K.sample_time is None else "xc[k+1]"
    equations = f"{change} = A xc + B y + Bw w;  u = C xc + D y + Dw w;  w = u - sat(u)"
    limits = problem.saturation if problem else None
    if suffix == ".c":
        if K.sample_time is None:
            raise InputError("sample_time: is needed to write a continuous controller in C")
        y, u = (", ".join(names) for names in signal_names(K, problem))
        terms = "; ".join(f"{name} = {gain.tolist()}" for name, gain in gains.items())
        remarks = [equations, f"y = ({y}) and u = ({u}).", *[terms] * bool(gains), note]
        write_atomically(path, c_source(K, limits, target.stem, remarks))
        return note
    variables: dict[str, Any] = controller_matrices(K) | gains
    variables |= {"Ts": K.sample_time or 0.0, "measurement": K.measurement}
    variables |= {"equations": equations, "note": note}
    if limits is not None:
        variables |= {"lower": limits.lower, "upper": limits.upper}
    write_atomically(path, _packed(variables, suffix))
    return note


def _scope(K: Controller, problem: Problem | None) -> str:
    if K.sample_time is None:
        return "Any certificate is for this continuous-time controller."
    held = ", and holds between the samples too" * (problem is not None and is_sampled(problem))
    return f"Any certificate is for this controller at a sample time of {K.sample_time:g}{held}."


def _pid_gains(K: Controller, problem: Problem | None) -> dict[str, Array]:
    """Nothing, unless the design asks for a PI or PID and the controller has its form."""
    if problem is None or problem.design.structure is None:
        return {}
    # The form is that of a plant in the controller's own time domain.
    plant = MatrixPlant(
        problem.plant.A, Bu=problem.plant.Bu, Cy=problem.plant.Cy, sample_time=K.sample_time
    )
    alike = Problem(plant, saturation=problem.saturation, design=problem.design)
    return pid_gains(K, alike._time) if pid(alike).holds(K) else {}


def _sampled_verdict(
    source: Source, sampled: Problem, settings: Settings | None, registry: Registry | None
) -> str:
    """Whether the guarantee still holds, and with which figures."""
    try:
        found = analyze(without_pole_region(sampled), settings=settings, registry=registry)
    except InputError as error:
        if str(error).startswith(("settings:", "registry:")):
            raise
        return f"The sampled loop is NOT CERTIFIED, because it cannot be analysed ({error})."
    if found.status == "impossible":
        return f"The guarantee DOES NOT HOLD for the sampled loop. {found.message}"
    if found.status != "certified":
        return f"The sampled loop is NOT CERTIFIED; try a shorter sample time. {found.message}"
    said = ["The sampled loop is certified, between the samples too.", found.message]
    for name, sign in _FIGURES.items():
        before, now = getattr(source, name, None), getattr(found, name)
        if before and now:
            rounded = rounded_up if sign > 0 else rounded_down
            how = "still holds" if sign * now <= sign * before else f"becomes {rounded(now)}"
            said.append(f"The continuous {name} of {rounded(before)} {how}.")
    if has_pole_region(sampled.objective):
        said.append("The pole region was not checked.")
    return " ".join(said)


def _packed(variables: dict[str, Any], suffix: str) -> bytes:
    buffer = io.BytesIO()
    if suffix == ".mat":
        from scipy.io import savemat

        savemat(buffer, variables, oned_as="column")
    else:
        np.savez(buffer, **variables)
    return buffer.getvalue()
