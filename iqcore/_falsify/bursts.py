"""Resonant bursts, and the iteration that shapes them and the parameters' paths to do most harm."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import final

import attrs
import numpy as np

from iqcore._falsify.lpv import LpvModel, Paths, limits_of, lpv_model, uncontrolled, unsaturated
from iqcore._falsify.midpoint import MidpointModel, Trace
from iqcore._linear.arrays import Array, largest
from iqcore._linear.response import Response, highest_peaks, spectral_norms, worst_direction
from iqcore._linear.scaling import frequency_range
from iqcore._model.operators import Operator
from iqcore._model.problem import Problem
from iqcore._search.budget import Budget
from iqcore._simulation.signals import Samples
from iqcore._simulation.witness import Witness

_MOST_STEPS = 3000
_STALLED = 3e-4


@final
@attrs.frozen(eq=False)
class Peak:
    """A frequency that a loop amplifies: the direction of d, and the periods that it rings for."""

    frequency: float
    direction: Array
    ringing: float


@final
@attrs.frozen(eq=False)
class Burst:
    """A disturbance of size `norm` and the parameters' paths, with the model's verdict."""

    model: MidpointModel
    peak: Peak
    norm: float
    d: Array
    paths: Paths
    trace: Trace
    gain: float

    def witness(self) -> Witness:
        """The experiment on the true loop, which goes on after d so that e can ring down."""
        step, lpv = self.model.step, self.model.lpv
        sample_time = lpv.problem.plant.sample_time
        energy = np.cumsum((self.d**2).sum(axis=1))
        count = int(np.searchsorted(energy, (1 - 1e-7) * energy[-1])) + 1
        times = step * np.r_[0, np.arange(count) + 0.5, count]
        values = np.pad(self.d[:count], ((1, 1), (0, 0)))
        if self.model.is_exact:
            times, values = step * np.arange(count + 1), values[1:]
        bounded, size = lpv.problem._measure.disturbance == "peak", self.norm * (1 - 1e-12)
        now = _peak(values) if bounded else Samples(times, values).norm(sample_time)
        moving = " while the uncertainty varies in time" if lpv.parameters else ""
        return Witness(
            description=(
                f"a burst of {'peak' if bounded else 'norm'} {size:.4g} from rest, shaped from a "
                f"sinusoid at {self.peak.frequency:.4g} rad/s{moving}"
            ),
            members=lpv.members_along(self.paths, step, periodic=False),
            disturbance=Samples(times, values * (size / now)),
            duration=1.5 * step * len(self.d),
        )


def _peak(signal: Array) -> float:
    return largest(np.linalg.norm(signal, axis=1))


def _size(model: MidpointModel, signal: Array, *, by_peak: bool) -> float:
    return _peak(signal) if by_peak else float(np.sqrt(model.weight) * np.linalg.norm(signal))


def worst_bursts(lpv: LpvModel, plans: Sequence[tuple[Peak, float]], budget: Budget) -> list[Burst]:
    """Try plain bursts, and iterate on the best of each peak and norm. The worst comes first."""
    leaders, screening = [], budget.part(0.6)
    for peak, norm in plans:
        plain = _plain_bursts(lpv, peak, norm, screening)
        leaders += sorted(plain, key=lambda burst: -burst.gain)[:1]
    for rounds, kept in ((2, budget.count(4)), (budget.count(20, least=2), budget.count(2))):
        leaders = sorted(leaders, key=lambda burst: -burst.gain)[:kept]
        leaders = [_iterate(burst, rounds, budget) for burst in leaders]
    return sorted(leaders, key=lambda burst: -burst.gain)


def _plain_bursts(lpv: LpvModel, peak: Peak, norm: float, budget: Budget) -> Iterator[Burst]:
    """Sinusoids under a half sine: from one that fills the window down to about one period."""
    most = budget.count(_MOST_STEPS, least=240)
    # A gain that varies in time can take most of the damping away, and prolong the ringing.
    periods = float(np.clip((32 if lpv.parameters else 8) * peak.ringing, 10, most / 12))
    model = MidpointModel.tuned(lpv, peak.frequency, 24 if 24 * periods <= most else 12)
    per_period = round(2 * np.pi / peak.frequency / model.step, 9)
    length = periods = max(periods, min(8 * lpv.system.order, most) / per_period * model.is_exact)
    while length > 0.5 and not budget.spent:
        place = (np.arange(int(per_period * min(periods, 8 * length + 8))) + 0.5) / per_period
        wave = np.exp(2j * np.pi * place)[:, None] * peak.direction
        d = np.sin(np.pi * np.minimum(place / length, 1))[:, None] * wave.imag
        if burst := _started(model, peak, norm, d):
            yield burst
        length /= 4 if lpv.limits is not None else np.inf


def _started(model: MidpointModel, peak: Peak, norm: float, d: Array) -> Burst | None:
    """The burst under paths that answer the gradient at the frozen members."""
    lpv = model.lpv
    frozen = [
        getattr(lpv.members[parameter.index], "D", parameter.gains[0])
        for parameter in lpv.parameters
    ]
    burst = _tried(model, peak, norm, d, (), lpv.gains(frozen, len(d)))
    if burst is None or not lpv.parameters:
        return burst
    gradients = _gradient(burst)
    if gradients is None:
        return None
    paths = lpv.best(gradients[1], model.step, periodic=False)
    return _tried(model, peak, norm, d, paths, lpv.along(paths, len(d)))


def _tried(
    model: MidpointModel, peak: Peak, norm: float, d: Array, paths: Paths, gains: Array
) -> Burst | None:
    """None if the midpoint model breaks down."""
    measure = model.lpv.problem._measure
    with np.errstate(all="ignore"):
        d = d * np.divide(norm, _size(model, d, by_peak=measure.disturbance == "peak"))
        try:
            trace = model.run(d, gains)
        except np.linalg.LinAlgError:
            return None
        gain = _size(model, trace.e, by_peak=measure.is_peak) / norm
    # A loop that has run out of the range of numbers is as bad as any.
    gain = gain if np.isfinite(gain) else np.inf
    return Burst(model, peak, norm, d, paths, trace, gain) if np.isfinite(d).all() else None


def _gradient(burst: Burst) -> tuple[Array, list[Array]] | None:
    """Of the energy of e, or of its square at its peak. Of equal peaks, the last can grow most."""
    trace = burst.trace
    try:
        with np.errstate(all="ignore"):
            if burst.model.lpv.problem._measure.is_peak:
                sizes = np.linalg.norm(trace.e, axis=1) * np.linspace(1, 1.001, len(trace.e))
                kept = np.arange(len(sizes)) == sizes.argmax()
                trace = attrs.evolve(trace, e=trace.e * kept[:, None])
            by_d, by_gains = burst.model.gradient(trace)
    except np.linalg.LinAlgError:
        return None
    usable = by_d.any() and all((np.abs(g) < 1e150).all() for g in (by_d, *by_gains))
    return (by_d, by_gains) if usable else None


def _iterate(best: Burst, rounds: int, budget: Budget) -> Burst:
    """A power iteration with a safeguard: d turns towards the gradient, and so do the paths."""
    model, lpv = best.model, best.model.lpv
    for _ in range(rounds):
        if budget.spent or (gradients := _gradient(best)) is None:
            break
        goal, before = _goal(best, gradients[0]), best
        new = lpv.best(gradients[1], model.step, periodic=False)
        for share in (1.0, 0.3, 0.06):
            paths = lpv.blend(best.paths, new, gradients[1], share)
            d = best.d + share * (goal - best.d)
            trial = _tried(model, best.peak, best.norm, d, paths, lpv.along(paths, len(d)))
            if trial and trial.gain > best.gain:
                best = trial
                break
        if not best.gain > before.gain * (1 + _STALLED):
            break
    return best


def _goal(burst: Burst, gradient: Array) -> Array:
    """The d of the burst's size that is worst to first order."""
    measure = burst.model.lpv.problem._measure
    if measure.disturbance == "peak":
        return burst.norm * gradient / np.linalg.norm(gradient, axis=1, keepdims=True).clip(1e-300)
    goal = gradient if burst.model.is_exact or measure.is_peak else _smoothed(gradient)
    return goal * (np.linalg.norm(burst.d) / (np.linalg.norm(goal) or 1.0))


def _smoothed(d: Array) -> Array:
    """Without what has fewer than five steps to a period, which the model gets wrong."""
    spectrum = np.fft.rfft(d, 2 * len(d), axis=0)
    taper = np.clip((0.2 - np.fft.rfftfreq(2 * len(d))) / 0.07, 0, 1)
    return np.fft.irfft(spectrum * taper[:, None], axis=0)[: len(d)]


def peak_frequencies(
    problem: Problem, members: Sequence[Operator], resonant: Sequence[float], count: int
) -> list[Peak]:
    """Where varying gains resonate, and the peaks of the unsaturated loop and of the plant."""
    loops = [unsaturated(problem)]
    if limits_of(problem) is not None:
        loops.insert(0, uncontrolled(problem))
    found = [_peaks(loop, members, resonant) for loop in loops]
    peaks: list[Peak] = []
    for rank in range(max(map(len, found))):
        for peak in (listed[rank] for listed in found if rank < len(listed)):
            if all(abs(np.log(peak.frequency / other.frequency)) > 0.02 for other in peaks):
                peaks.append(peak)
    return peaks[:count]


def _peaks(linear: Problem, members: Sequence[Operator], resonant: Sequence[float]) -> list[Peak]:
    lpv = lpv_model(linear, members)
    response = Response(lpv.image[lpv.actuators :, lpv.actuators :])
    grid, (low, high) = response.grid(), frequency_range(response.poles)
    highest = np.inf if lpv.time.step else 2 * high
    tops = np.clip(grid[highest_peaks(spectral_norms(response(grid)), 2)], low / 4, highest)
    tops, middle = lpv.frequency(tops), lpv.frequency(np.sqrt(low * high))
    poles, peaks = lpv.time.exponents(lpv.system.poles()), []
    for frequency in (*tops[:1], *resonant, *tops[1:], middle):
        gaps = np.abs(poles - 1j * frequency)
        ringing = frequency / (2 * np.pi * max(gaps.min(initial=np.inf), 1e-9 * frequency))
        peaks.append(Peak(float(frequency), amplified(lpv, frequency)[0], float(ringing)))
    return peaks


def amplified(lpv: LpvModel, frequency: float) -> tuple[Array, Array]:
    """The unit phasor of d that e shows most, and that of the dead zones' inputs."""
    G, count = lpv.system(lpv.time.point(frequency)), lpv.actuators
    d = worst_direction(G[count:, count:])
    return d, G[:count, count:] @ d


def norms_for(
    problem: Problem, members: Sequence[Operator], peak: Peak, *, linear: bool
) -> list[float]:
    """Sizes of d that saturate a little and a lot; if `linear`, those of the linear limits too."""
    most, limits = problem.objective.disturbance_norm, limits_of(problem)
    if limits is None:
        return [min(most or 1.0, 1.0)] if linear else []
    u = amplified(lpv_model(problem, members), peak.frequency)[1]
    onset = 1 / (largest(u / limits._dead_band) or 1.0)
    if problem._measure.disturbance != "peak":
        lasts = np.pi * max(peak.ringing, 1) / peak.frequency
        onset *= float(np.sqrt(lasts / (problem.plant.sample_time or 1.0)))
    if most is None:
        return [onset * k for k in ((1e-3, 4, 40, 1e5) if linear else (4, 40))]
    between = [norm for norm in (4 * onset, most / 3) if onset < norm < most / 2]
    return [most, *between, *([1e-3 * onset] if linear and most > 0.1 * onset else [])]
