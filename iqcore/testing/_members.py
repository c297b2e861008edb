"""Draw members of a block, and test that they have the properties which it claims."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Callable, Iterator

import attrs
import numpy as np

from iqcore._errors import InputError
from iqcore._linear.arrays import Array, largest
from iqcore._linear.response import Response, is_stable, peak_gain
from iqcore._linear.statespace import StateSpace
from iqcore._model.operators import Nonlinearity, Operator, PureDelay, VaryingDelay, VaryingGain
from iqcore._model.uncertainty import Properties, Uncertainty, centre_of
from iqcore._simulation.history import whole_steps
from iqcore.testing._attack import bends
from iqcore.testing._counterexample import ConformanceError, in_words
from iqcore.testing._experiment import TOLERANCE
from iqcore.testing._grid import Delay, longest_delay, source

_SAMPLES = 200
_NEGLIGIBLE = 1e-6


def own_time(block: Uncertainty) -> float:
    """The time scale that the block's properties suggest, or one."""
    known = block.properties
    if known.rate and known.norm_bound:
        return known.norm_bound / known.rate
    last = block.frozen(np.ones(block.freedom)) if block.freedom else None
    return known.max_delay or (last is not None and longest_delay(last)) or 1.0


def member(
    block: Uncertainty, rng: np.random.Generator, time_scale: float, step: float | None = None
) -> Operator:
    """Mostly a drawn member; now and then a frozen one, at or near a corner of its levels.

    With a sample time `step`, a system stands for a bilinear image, whose time counts samples.
    """
    if block.freedom and rng.random() < 0.15:
        frozen = block.frozen(rng.uniform(-1, 2, block.freedom).clip(0, 1))
        if frozen is not None:
            return frozen
    again = copy.deepcopy(rng) if step else rng
    drawn = block.draw(rng, time_scale)
    if step and isinstance(drawn, StateSpace) and drawn.order:
        return block.draw(again, time_scale / step)
    return drawn


def check_members(block: Uncertainty, rng: np.random.Generator, examples: int) -> str:
    """The centre, and frozen and drawn members, have every property that the block claims."""
    if not isinstance(known := block.properties, Properties):
        raise ConformanceError(f"properties is a {type(known).__name__}, and must be Properties")
    count = _check_members(block.at_sample_time(None), rng, examples, None)
    for step in own_time(block) * np.array([0.4, 0.07]):
        with contextlib.suppress(InputError):  # the kind may refuse a sample time
            if (sampled := block.at_sample_time(step)) is not block:
                count += _check_members(sampled, rng, examples, step)
    if reason := vacuity(block, rng, examples):
        raise ConformanceError(reason)
    return f"{count} members have the claimed properties"


def _check_members(
    block: Uncertainty, rng: np.random.Generator, examples: int, step: float | None
) -> int:
    count, known = 0, block.properties
    for origin, operator in _members(block, rng, examples):
        count += 1
        fault = _malformed(operator, block.shape)
        fault = fault or next(_faults(_behaviour(operator, block.shape, rng, step), known), None)
        if fault:
            when = f"at the sample time {step:g}, " if step else ""
            raise ConformanceError(f"{when}{origin} {fault}\n  operator: {in_words(operator)}")
    return count


def vacuity(block: Uncertainty, rng: np.random.Generator, examples: int) -> str | None:
    """Why nothing is tested on this block, if its draws stay at zero or at its centre."""
    known, size = block.properties, block.shape[1]
    spreads = [np.ptp(x, axis=0).max() for x in (known.sector, known.vertices) if x is not None]
    width = min(spreads + [x for x in [known.norm_bound] if x is not None], default=None)
    if width == 0 or known.max_delay == 0:
        return None  # the set has no other member
    for _ in range(8 * examples):
        operator = block.draw(rng, own_time(block))
        if longest_delay(operator):
            return None
        if isinstance(operator, Nonlinearity):
            q = rng.normal(size=(_SAMPLES, size)) * np.geomspace(1e-4, 1e12, _SAMPLES)[:, None]
            q, p = (x / np.abs(q).max(axis=1, keepdims=True) for x in (q, operator.function(q)))
            distance = min(largest(p), largest(p - q @ centre_of(block).T))
        else:
            gains = np.asarray(_behaviour(operator, block.shape, rng).matrices)
            distance = min(largest(gains), largest(gains - centre_of(block)))
        if not distance <= _NEGLIGIBLE * (width or 0):
            return None
    return (
        "the kit tested nothing: draw returns only zero or the centre, or next to it. "
        "Let it draw members from the edge of the set"
    )


def _members(
    block: Uncertainty, rng: np.random.Generator, examples: int
) -> Iterator[tuple[str, Operator]]:
    if (centre := block.properties.centre) is not None:
        yield "the centre", StateSpace.static(centre)
    corners = [np.full(block.freedom, level) for level in (0.0, 1.0, 0.5)]
    drawn = list(rng.uniform(-0.5, 1.5, (examples // 6, block.freedom)).clip(0, 1).round(3))
    for levels in corners + drawn if block.freedom else corners[:1]:
        if (frozen := block.frozen(levels)) is not None:
            origin = f"frozen({levels.tolist()})"
            if not isinstance(frozen, StateSpace | PureDelay):
                raise ConformanceError(f"{origin} must be a StateSpace, a PureDelay or None")
            yield origin, frozen
    for _ in range(examples):
        seed, time = int(rng.integers(1000)), own_time(block) * 10.0 ** rng.integers(-2, 3)
        origin = f"draw(numpy.random.default_rng({seed}), {time})"
        yield origin, block.draw(np.random.default_rng(seed), time)


def _malformed(operator: Operator, shape: tuple[int, int]) -> str | None:
    if isinstance(operator, Nonlinearity):
        p = np.asarray(operator.function(np.zeros((2, 3, shape[1]))))
        if p.shape != (2, 3, shape[0]):
            return f"maps inputs of shape {(2, 3, shape[1])} to {p.shape}, not {(2, 3, shape[0])}"
        return "does not map zero to zero" if p.any() else None
    if isinstance(operator, StateSpace):
        if not is_stable(operator.A):
            return "is not stable"
        found = operator.shape
    elif isinstance(operator, VaryingGain):
        found = operator.values.shape[1:]
    elif isinstance(operator, Delay):
        found = (shape[1], shape[1])
    else:
        return "is not a StateSpace, a VaryingGain, a Nonlinearity or a delay"
    return None if found == tuple(shape) else f"has shape {found}, and the block {shape}"


@attrs.frozen(eq=False, kw_only=True)
class _Behaviour:
    """What an operator was seen to do.

    `matrices` are its values over time or frequency if it is linear. `q` and `p` are samples of
    a memoryless one. `chords` are difference quotients of each channel.
    """

    structure: str
    norm: float
    matrices: Array | None = None
    q: Array | None = None
    p: Array | None = None
    chords: Array | None = None
    odd: bool = True
    rate: float = 0.0
    delay: float | None = None


def _behaviour(
    operator: Operator, shape: tuple[int, int], rng: np.random.Generator, step: float | None = None
) -> _Behaviour:
    if isinstance(operator, Nonlinearity):
        return _of_function(operator, shape, rng)
    if isinstance(operator, VaryingGain):
        return _of_gains(operator.values, _rate(operator))
    if isinstance(operator, Delay):
        same, delay = _of_gains(np.eye(shape[0])[None], 0.0), longest_delay(operator)
        lagging = _Behaviour(structure="repeated", norm=1.0, matrices=same.matrices)
        if isinstance(operator, VaryingDelay) and np.ptp(operator.delays):
            return attrs.evolve(lagging, norm=_stretch(operator, step) ** 0.5, rate=np.inf)
        return attrs.evolve(lagging if delay else same, delay=delay)
    response = Response(operator)
    values = response(response.grid(4))
    if _close(values, operator.D):
        return _of_gains(operator.D[None], 0.0)
    return _Behaviour(structure=_structure(values), norm=peak_gain(operator)[0], matrices=values)


def _close(found: Array, expected: Array | float) -> bool:
    return largest(found - expected) <= TOLERANCE * largest(found)


def _structure(matrices: Array) -> str:
    eye = np.eye(*matrices.shape[1:])
    if matrices.shape[1] != matrices.shape[2] or not _close(matrices, matrices * eye):
        return "full"
    return "repeated" if _close(matrices, matrices[:, :1, :1] * eye) else "diagonal"


def _rate(gain: VaryingGain) -> float:
    steps = np.linalg.norm(np.diff(gain.values, axis=0), 2, axis=(1, 2))
    wraps = gain.periodic and not _close(gain.values[-1], gain.values[0])
    if wraps or (gain.hold and steps.any()):
        return np.inf
    return float((steps / np.diff(gain.times)).max())


def _stretch(delay: VaryingDelay, step: float | None) -> float:
    """A factor by which the delay raises the energy of some input, by reading it for longer."""
    if step is not None:
        samples = min(int((2 * delay.times[-1] + longest_delay(delay)) / step) + 1, 100_000)
        read = whole_steps(source(delay, step * np.arange(samples), step), step)
        return float(np.bincount(read[read >= 0].astype(int)).max(initial=0))
    if delay.hold:
        return 1.0 + bool(np.diff(delay.delays).max() > 0)
    return float(1 / np.abs(1 - np.diff(delay.delays) / np.diff(delay.times)).clip(1e-300).min())


def _of_gains(matrices: Array, rate: float) -> _Behaviour:
    """Every property but the rate is convex, so the values between these matrices have it too."""
    structure, (_, rows, columns) = _structure(matrices), matrices.shape
    chords = None if structure == "full" else np.einsum("kii->ki", matrices)
    q = np.geomspace(1e-6, 1e6, 13)[:, None, None] * np.ones((len(matrices), columns))
    p = np.einsum("kij,lkj->lki", matrices, q)
    return _Behaviour(
        structure=structure,
        norm=float(np.linalg.norm(matrices, 2, axis=(1, 2)).max()),
        matrices=matrices,
        q=q.reshape(-1, columns),
        p=p.reshape(-1, rows),
        chords=chords,
        rate=rate,
        delay=0.0 if rows == columns and _close(matrices, np.eye(rows)) else None,
    )


def _of_function(
    operator: Nonlinearity, shape: tuple[int, int], rng: np.random.Generator
) -> _Behaviour:
    (rows, columns), f = shape, operator.function
    size = (_SAMPLES, columns)
    spread = 10 ** (rng.choice([0.05, 0.5, 3.0], size) * rng.uniform(-1, 1, size))
    spread[::8] *= 10 ** rng.uniform(0, 9, spread[::8].shape)
    q = rng.choice(bends(operator, columns), size) * spread * rng.choice([-1, 1], size)
    p, matrix = np.asarray(f(q), dtype=float), np.asarray(f(np.eye(columns)), dtype=float).T
    if not np.isfinite(p).all():
        return _Behaviour(structure="full", norm=np.nan)
    allowed = (
        TOLERANCE * np.abs(p).max(axis=1, keepdims=True) + 1e-14 * np.abs(q).max(axis=1)[:, None]
    )

    def same(other: Array) -> bool:
        return bool((np.abs(p - other) <= allowed).all())

    if same(q @ matrix.T):
        return _of_gains(matrix[None], 0.0)
    structure, chords = "full", None
    if rows == columns and same(np.einsum("iki->ki", f(np.eye(rows)[:, None, :] * q))):
        repeated = same(np.roll(f(np.roll(q, 1, axis=1)), -1, axis=1))
        structure, chords = "repeated" if repeated else "diagonal", _chords(f, q)
    norm = float((np.linalg.norm(p, axis=1) / np.linalg.norm(q, axis=1)).max())
    if chords is not None:
        norm = max(norm, largest(p / q))
    return _Behaviour(structure=structure, norm=norm, q=q, p=p, chords=chords, odd=same(-f(-q)))


def _chords(function: Callable[[Array], Array], q: Array) -> Array:
    """Between neighbours, which catch every jump; kept apart so that rounding does not show."""
    levels = np.unique(np.sign(q) * 1.001 ** np.round(np.log(np.abs(q)) / np.log(1.001)))
    p = function(np.repeat(levels[:, None], q.shape[1], axis=1))
    return np.diff(p, axis=0) / np.diff(levels)[:, None]


def _outside(found: Array | float, bounds: tuple[float, float]) -> float | None:
    """The value furthest outside the bounds, if any is."""
    values = np.ravel(found)
    excess = np.maximum(bounds[0] - values, values - bounds[1])
    allowed = TOLERANCE * max(map(abs, bounds))
    return None if excess.max() <= allowed else float(values[excess.argmax()])


def _faults(seen: _Behaviour, known: Properties) -> Iterator[str]:
    if np.isnan(seen.norm):
        yield "gives NaN or infinity"
    order = ("full", "diagonal", "repeated")
    if order.index(seen.structure) < order.index(known.structure):
        yield f"is {seen.structure}, and the block claims structure={known.structure!r}"
    for name, holds in (
        ("linear", seen.matrices is not None),
        ("memoryless", seen.q is not None),
        ("time_invariant", not seen.rate),
        ("odd", seen.odd),
    ):
        if getattr(known, name) and not holds:
            yield f"lacks the property {name}, which the block claims"
    for name, found in (("norm_bound", seen.norm), ("rate", seen.rate), ("max_delay", seen.delay)):
        if (bound := getattr(known, name)) is None:
            continue
        if found is None:
            yield f"is no delay, and the block claims max_delay={bound:g}"
        elif _outside(found, (0, bound)) is not None:
            yield f"reaches {found:.8g}, and the block claims {name}={bound:g}"
    yield from _channel_faults(seen, known)
    if known.vertices is not None and not _in_hull(seen, np.asarray(known.vertices, dtype=float)):
        yield "is not a matrix in the hull of the vertices that the block claims"


def _channel_faults(seen: _Behaviour, known: Properties) -> Iterator[str]:
    claimed = [x for x in ("sector", "slope", "dead_band") if getattr(known, x) is not None]
    if seen.q is None or seen.p is None or seen.chords is None:
        if claimed:
            yield f"is not memoryless channel by channel, and the block claims a {claimed[0]}"
        return
    for name, found in (("sector", seen.p / seen.q), ("slope", seen.chords)):
        if name in claimed and (ratio := _outside(found, getattr(known, name))) is not None:
            yield f"reaches {ratio:.8g}, and the block claims {name}={getattr(known, name)}"
    if known.channel_sectors is not None:
        for ratios, sector in zip((seen.p / seen.q).T, known.channel_sectors, strict=True):
            if (ratio := _outside(ratios, tuple(sector))) is not None:
                yield f"reaches {ratio:.8g} on a channel whose sector is {tuple(sector)}"
    if known.dead_band is not None:
        q, p = seen.q, seen.p
        least = np.minimum(p * q, p * (q - p) - np.abs(p) * known.dead_band)
        if (short := least < -TOLERANCE * np.abs(p * q)).any():
            yield f"maps {q[short][0]:.6g} to {p[short][0]:.6g}, which its dead_band rules out"


def _in_hull(seen: _Behaviour, vertices: Array) -> bool:
    from scipy.optimize import nnls

    if seen.matrices is None or seen.q is None or vertices.shape[1:] != seen.matrices.shape[1:]:
        return False
    size = largest(vertices) or 1.0
    columns = np.vstack([vertices.reshape(len(vertices), -1).T / size, np.ones(len(vertices))])
    targets = (np.append(matrix / size, 1) for matrix in seen.matrices)
    return all(nnls(columns, target)[1] <= TOLERANCE for target in targets)
