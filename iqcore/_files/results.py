"""Result files, format 1: strict JSON with all that the verifier needs."""

from __future__ import annotations

import math
from collections.abc import Mapping
from importlib import metadata
from typing import Any, get_args

import attrs

from iqcore._errors import InputError, located
from iqcore._files import values
from iqcore._files.atomic import PathLike, as_path, write_atomically
from iqcore._files.controllers import read_controller, write_controller
from iqcore._files.keys import read_keys, read_list, read_mapping, read_text, require_format
from iqcore._files.linear_witness import read_linear_witness, write_linear_witness
from iqcore._files.problems import is_result, read_problem, write_problem
from iqcore._files.text import read_table
from iqcore._files.writing import json_text
from iqcore._linear.arrays import real_number, whole_number
from iqcore._model.controller import adds_only_anti_windup
from iqcore._model.fields import require_type
from iqcore._model.loop import SATURATION
from iqcore._model.multiplier import Multipliers
from iqcore._model.naming import declared, parameters_of
from iqcore._model.parameters import range_in_words
from iqcore._model.problem import Problem
from iqcore._model.result import Certificate, Result, Skipped, Status, Term, Verdict
from iqcore._model.sampled import is_twin_key
from iqcore._registry import Registry, supplier_of
from iqcore._verifier import check_result
from iqcore._verifier.replay import with_lower_bound

FORMAT = 1
FIGURES = ("gamma", "lower_bound", "small_signal_gain", "region_scale", "decay_rate")
_KEYS = (
    "format", "status", "message", *FIGURES, "not_finite", "controller", "multipliers",
    "skipped", "assumptions", "margins", "written_by", "kinds", "problem", "certificate", "witness",
    "lower_bound_witness", "worst_case",
)  # fmt: skip
_STORAGE = ("P", "basis", "P_in_basis", "side", "knots", "P_between")
_TERMS = ("terms", "output_terms")
_TERM_KEYS = ("block", "name", "version", "weight", "options", "poles", "scale", "parameters")


def save_result(result: Result, path: PathLike) -> None:
    """Write a result, with its whole problem and certificate, to one JSON file.

    The file is replaced in one step, and every number reads back exactly.
    """
    require_type(result, Result, "result")
    write_atomically(path, result_text(result))


def load_result(path: PathLike, *, registry: Registry | None = None) -> Result:
    """Read a result file. Its claims are as written: only `verify` checks them.

    `registry` supplies the uncertainty kinds; by default, the installed plugins do.
    """
    source = as_path(path)
    with located(f"{path}: "):
        return read_result(read_table(source), registry)


def load_problem_or_result(path: PathLike, registry: Registry | None) -> Problem | Result:
    source = as_path(path)
    with located(f"{path}: "):
        table = read_table(source)
        if is_result(table):
            return read_result(table, registry)
        return read_problem(table, source.parent, registry)


def verify(
    result: Result | PathLike,
    multipliers: Multipliers = None,
    *,
    registry: Registry | None = None,
    exact: bool = False,
) -> Verdict:
    """Check again, with numpy and no solver, that a result's claim follows from its certificate.

    Parameters
    ----------
    result
        A result, or the path of a saved one.
    multipliers
        The multiplier objects that the certificate uses and that no plugin registers.
    registry
        The plugins to use; by default, the installed ones.
    exact
        Whether to check in rational arithmetic, with no rounding and no tolerance.

    Returns
    -------
    Verdict
        True exactly if the claim holds, with the reason and the margins measured.
    """
    if not isinstance(result, Result):
        result = load_result(result, registry=registry)
    if multipliers is None and result.certificate is not None:
        result = attrs.evolve(result, certificate=_with_default_objects(result.certificate))
    verdict = check_result(result, multipliers, registry, exact=exact)
    verdict = with_lower_bound(result, verdict)
    if verdict and any(factor != 1 for _, factor in declared(result.problem).values()):
        ranges = ", ".join(map(range_in_words, parameters_of(result.problem).values()))
        verdict = attrs.evolve(verdict, reason=f"{verdict.reason}; it covers {ranges}")
    stated = result.problem.controller
    own = result.closed_loop.controller if verdict else None
    if own is None or stated is None or own == stated:
        return verdict
    if result.problem.saturation is None or not adds_only_anti_windup(own, stated):
        return Verdict(False, "the result's controller differs from the one in its problem")
    scope = "for the problem's controller with the result's anti-windup compensator"
    return attrs.evolve(verdict, reason=f"{verdict.reason}, {scope}")


def _with_default_objects(certificate: Certificate) -> Certificate:
    """An option that the file could not hold takes the plugin's default, and is checked so."""

    def saved(term: Term) -> Term:
        kept = {k: v for k, v in term.options.items() if not isinstance(v, values.Unsaved)}
        return attrs.evolve(term, options=kept)

    terms: dict[str, Any] = {key: tuple(map(saved, getattr(certificate, key))) for key in _TERMS}
    others = tuple(map(_with_default_objects, certificate.others))
    return attrs.evolve(certificate, **terms, others=others)


def result_text(result: Result, registry: Registry | None = None) -> str:
    return json_text(write_result(result, registry)) + "\n"


def write_result(result: Result, registry: Registry | None = None) -> dict[str, Any]:
    """The table of a result file. `multipliers`, `written_by`, `kinds` and `worst_case` inform."""
    figures = {name: getattr(result, name) for name in FIGURES}
    if result.problem.objective.measure != "decay_rate" and result.decay_rate is None:
        del figures["decay_rate"]
    linear = result.lower_bound_witness
    # The headline figures are always a number or null, so that any program can read them.
    unbounded = {k: repr(float(v)) for k, v in figures.items() if not math.isfinite(v or 0)}
    return {
        "format": FORMAT,
        "status": result.status,
        "message": result.message,
        **{k: None if v is None or k in unbounded else float(v) for k, v in figures.items()},
        "not_finite": unbounded,
        "controller": None if result.controller is None else write_controller(result.controller),
        "multipliers": [_describe(term) for term in result.multipliers],
        "skipped": [attrs.asdict(skipped) for skipped in result.skipped],
        "assumptions": list(result.assumptions),
        "margins": {name: values.encode(float(size)) for name, size in result.margins.items()},
        "written_by": f"iqcore {metadata.version('iqcore')}",
        "kinds": _suppliers(result.problem, registry),
        "problem": write_problem(result.problem),
        "certificate": _write_certificate(result.certificate),
        "witness": _write_witness(result.witness),
        **({"lower_bound_witness": write_linear_witness(linear)} if linear else {}),
        **({"worst_case": dict(worst)} if (worst := result.worst_case) else {}),
    }


def _suppliers(problem: Problem, registry: Registry | None) -> dict[str, str]:
    used = {type(block) for block in problem.uncertainty}
    plugins = (registry or Registry.installed()).plugins if used else ()
    return {kind.kind: supplier_of(p) for p in plugins for kind in p.kinds if kind in used}


def _describe(term: Term) -> dict[str, Any]:
    weight = values.encode(float(term.weight))
    return {"block": term.block, "name": term.name, "version": term.version, "weight": weight}


def _write_certificate(certificate: Certificate | None) -> dict[str, Any] | None:
    if certificate is None:
        return None
    table: dict[str, Any] = {"level": values.encode(certificate.level), "terms": []}
    for key in _TERMS:
        if terms := getattr(certificate, key):
            table[key] = list(map(_write_term, terms))
    if certificate.decay:
        table["decay"] = float(certificate.decay)
    matrices = {name: getattr(certificate, name) for name in _STORAGE}
    if certificate.cell:
        table["cell"] = [list(step) for step in certificate.cell]
    if certificate.others:
        table["others"] = [_write_certificate(other) for other in certificate.others]
    return table | {name: values.encode_matrix(m) for name, m in matrices.items() if m is not None}


def _write_term(term: Term) -> dict[str, Any]:
    return _describe(term) | {
        "options": {name: values.encode(option) for name, option in term.options.items()},
        "poles": [[pole.real, pole.imag] for pole in map(complex, term.poles)],
        "scale": float(term.scale),
        "parameters": {name: values.encode_matrix(m) for name, m in term.parameters.items()},
        "region_gain": None if term.region_gain is None else values.encode_matrix(term.region_gain),
    }


def _write_witness(witness: Any) -> Any:
    if witness is None:
        return None
    from iqcore._simulation.witness import witness_to_json

    return witness_to_json(witness)


def read_result(table: Mapping[str, Any], registry: Registry | None) -> Result:
    require_format(table, FORMAT)
    if "plant" in table and "status" not in table:
        raise InputError("is a problem, not a result; solve it with --out RESULT first")
    given = read_keys(table, "", _KEYS, ("format", "status", "problem"))
    if given["status"] not in get_args(Status):
        known = ", ".join(get_args(Status))
        raise InputError(f"status: must be one of {known}, found {given['status']!r:.60}")
    problem = _read_problem(given, registry)
    controller, linear = given.get("controller"), given.get("lower_bound_witness")
    assumptions = read_list(given.get("assumptions", []), "assumptions")
    margins = read_mapping(given.get("margins", {}), "margins")
    return Result(
        status=given["status"],
        message=read_text(given.get("message", ""), "message"),
        problem=problem,
        **_read_figures(given),
        controller=None if controller is None else read_controller(controller, problem.plant, None),
        certificate=_read_cells(given["certificate"]) if "certificate" in given else None,
        skipped=tuple(map(_read_skipped, read_list(given.get("skipped", []), "skipped"))),
        margins={name: _read_float(size, f"margins.{name}") for name, size in margins.items()},
        assumptions=tuple(read_text(text, "assumptions") for text in assumptions),
        witness=_read_witness(given["witness"]) if "witness" in given else None,
        lower_bound_witness=None if linear is None else read_linear_witness(linear),
    )


def _read_problem(given: Mapping[str, Any], registry: Registry | None) -> Problem:
    for kind, supplier in read_mapping(given.get("kinds", {}), "kinds").items():
        if kind not in (registry or Registry.installed()).kinds:
            raise InputError(
                f"problem.uncertainty: the kind {kind!r:.60} needs the plugin {supplier!r:.60}, "
                "which is not loaded"
            )
    table = read_mapping(given["problem"], "problem")
    with located("problem."):
        return read_problem(table, None, registry)


def _read_float(data: Any, field: str) -> float:
    value = values.decode(data, field)
    return value if isinstance(value, float) else real_number(value, field)


def _read_figures(given: Mapping[str, Any]) -> dict[str, Any]:
    unbounded = read_keys(given.get("not_finite", {}), "not_finite", FIGURES)
    figures = {k: _read_float({"$float": v}, f"not_finite.{k}") for k, v in unbounded.items()}
    return figures | {name: _read_float(given[name], name) for name in FIGURES if name in given}


def _read_block_key(value: Any, field: str) -> int | str:
    named = isinstance(value, str) and (value == SATURATION or is_twin_key(value))
    return value if named else whole_number(value, field, at_least=0)


def _read_skipped(table: Any) -> Skipped:
    keys = ("block", "name", "reason")
    given = read_keys(table, "skipped", keys, keys)
    return Skipped(
        _read_block_key(given["block"], "skipped.block"),
        read_text(given["name"], "skipped.name"),
        read_text(given["reason"], "skipped.reason"),
    )


def _read_cells(table: Any) -> Certificate:
    first = dict(read_mapping(table, "certificate"))
    others = []
    for index, other in enumerate(read_list(first.pop("others", []), "certificate.others")):
        with located(f"certificate.others[{index}]: "):
            others.append(_read_certificate(other))
    return attrs.evolve(_read_certificate(first), others=tuple(others))


def _read_step(step: Any, field: str = "certificate.cell") -> tuple[int, int]:
    if len(read_list(step, field)) != 2:
        raise InputError(f"{field}: each step needs a block and a part, found {step!r:.60}")
    block, part = (whole_number(index, field, at_least=0) for index in step)
    return block, part


def _read_certificate(table: Any) -> Certificate:
    keys = (*_STORAGE, *_TERMS, "level", "decay", "cell")
    given = read_keys(table, "certificate", keys, ("P", "terms"))
    matrices: dict[str, Any] = {
        k: values.decode_matrix(given[k], f"certificate.{k}") for k in _STORAGE if k in given
    }
    return Certificate(
        **matrices,
        terms=_read_terms(given["terms"], "certificate.terms"),
        output_terms=_read_terms(given.get("output_terms", []), "certificate.output_terms"),
        decay=_read_float(given.get("decay", 0.0), "certificate.decay"),
        level=_read_float(given["level"], "certificate.level") if "level" in given else None,
        cell=tuple(map(_read_step, read_list(given.get("cell", []), "certificate.cell"))),
    )


def _read_terms(data: Any, field: str) -> tuple[Term, ...]:
    return tuple(_read_term(x, f"{field}[{i}]") for i, x in enumerate(read_list(data, field)))


def _read_term(table: Any, field: str) -> Term:
    given = read_keys(table, field, (*_TERM_KEYS, "region_gain"), _TERM_KEYS)
    with located(f"{field}."):
        poles = values.decode_matrix(given["poles"], "poles")
        if poles.size and poles.shape[1:] != (2,):
            raise InputError("poles: needs a real and an imaginary part for each pole")
        options, parameters = (read_mapping(given[k], k) for k in ("options", "parameters"))
        gain = given.get("region_gain")
        return Term(
            block=_read_block_key(given["block"], "block"),
            name=read_text(given["name"], "name"),
            version=read_text(given["version"], "version"),
            weight=_read_float(given["weight"], "weight"),
            options={k: values.decode(v, f"options.{k}") for k, v in options.items()},
            poles=tuple(complex(*pole) for pole in poles.reshape(-1, 2)),
            scale=_read_float(given["scale"], "scale"),
            parameters={
                k: values.decode_matrix(v, f"parameters.{k}") for k, v in parameters.items()
            },
            region_gain=None if gain is None else values.decode_matrix(gain, "region_gain"),
        )


def _read_witness(data: Any) -> Any:
    from iqcore._simulation.witness import witness_from_json

    return witness_from_json(data)
