"""Time iqcore against plain cvxpy on chains of masses, and print the table of docs/benchmarks.md.

    python benchmarks/speed.py [--cap SECONDS] [--solvers A,B] [JOB ...]

Each run is reported on standard error as it ends. The exit status is 1 if a target is missed.
"""

from __future__ import annotations

import argparse
import math
import sys
from collections.abc import Sequence

import attrs
from speed_run import Run, run

_OWN_CAP = 200.0
_RIGHT = 0.01
_HEAD = ("job", "iqcore", "memory", "γ", "fastest rival", "its γ", "speed-up", "target", "met")


@attrs.frozen
class Job:
    """A problem and its target. Rivals run only if the target has a `speedup`."""

    kind: str
    states: int
    speedup: float | None = None
    seconds: float | None = None
    megabytes: float | None = None
    excess: float | None = None

    @property
    def title(self) -> str:
        if self.kind == "cart":
            return "the cart, design with every multiplier"
        return f"{'regional ' * (self.kind == 'design')}{self.kind}, {self.states} states"

    @property
    def target(self) -> str:
        wishes = (
            self.speedup and f"{self.speedup:g} times faster",
            self.seconds and f"under {self.seconds:g} s",
            self.megabytes and f"under {self.megabytes:g} MB",
            self.excess and f"γ within {self.excess:.0%}",
        )
        return ", ".join(filter(None, wishes))


JOBS = {
    "analysis60": Job("analysis", 60, speedup=20),
    "analysis100": Job("analysis", 100, speedup=100, megabytes=300),
    "analysis200": Job("analysis", 200),
    "analysis400": Job("analysis", 400, seconds=60, megabytes=1000),
    "design40": Job("design", 40, speedup=3),
    "design60": Job("design", 60, speedup=10, excess=0.02),
    "design120": Job("design", 120, seconds=180, megabytes=2000),
    "cart": Job("cart", 4, seconds=3),
}


def reported(kind: str, states: int, who: str, cap: float) -> Run:
    done = run(kind, states, who, cap)
    outcome = done.fault or f"γ = {done.gamma:.6g}, {done.megabytes:.0f} MB"
    print(f"{kind} {states}, {who}: {done.seconds:.3g} s, {outcome}", file=sys.stderr, flush=True)
    return done


def fastest_rival(job: Job, right: float, solvers: Sequence[str], cap: float) -> Run | None:
    """The fastest right answer; or else a run that was stopped, whose time is a lower bound."""
    best = None
    for solver in solvers:
        done = reported(job.kind, job.states, solver, cap)
        if abs(done.gamma / right - 1) <= _RIGHT:
            best, cap = done, done.seconds
        elif done.fault == "stopped":
            best = best or done
    return best


def measure(job: Job, solvers: Sequence[str], cap: float) -> tuple[Run, list[str]]:
    """Our run, and the job's row of the table."""
    ours = reported(job.kind, job.states, "iqcore", _OWN_CAP)
    if math.isnan(ours.gamma):
        return ours, [job.title, ours.fault or "not certified", *[""] * 5, job.target, "no"]
    met = ours.seconds < (job.seconds or math.inf) and ours.megabytes < (job.megabytes or math.inf)
    verdict, against = "yes" if met else "no", ["", "", ""]
    if job.speedup:
        right = ours.gamma
        if job.kind == "design":
            right = min(right, reported("optimum", job.states, "iqcore", _OWN_CAP).gamma)
        rival = fastest_rival(job, right, solvers, cap)
        against = _against(ours, rival)
        least = min(right, rival.gamma) if rival and not rival.fault else right
        if ours.gamma > least * (1 + (job.excess or math.inf)):
            verdict = "no"
        elif met and (rival is None or rival.seconds < job.speedup * ours.seconds):
            verdict = "unknown" if rival is None or rival.fault else "no"
    own = [f"{ours.seconds:.3g} s", f"{ours.megabytes:.0f} MB", f"{ours.gamma:.5g}"]
    return ours, [job.title, *own, *against, job.target, verdict if job.target else ""]


def _against(ours: Run, rival: Run | None) -> list[str]:
    if rival is None:
        return ["none is right", "", ""]
    ratio = f"{rival.seconds / ours.seconds:.3g}"
    if rival.fault:
        return [f"none in {rival.seconds:g} s", "", f"over {ratio}"]
    cost = f"{rival.who}, {rival.seconds:.3g} s, {rival.megabytes:.0f} MB"
    return [cost, f"{rival.gamma:.5g}", ratio]


def installed_solvers() -> list[str]:
    import cvxpy

    return cvxpy.installed_solvers()


def main() -> int:
    parser = argparse.ArgumentParser(description="Time iqcore against plain cvxpy.")
    parser.add_argument("jobs", nargs="*", help=f"any of {', '.join(JOBS)}; by default all")
    parser.add_argument("--cap", type=float, default=50.0, help="seconds that a rival may take")
    parser.add_argument("--solvers", default="SDPA,SCS,CLARABEL", help="the rivals, by cvxpy name")
    options = parser.parse_args()
    if unknown := set(options.jobs) - set(JOBS):
        parser.error(f"no job {min(unknown)!r}; choose from {', '.join(JOBS)}")
    if not 0 < options.cap < math.inf:
        parser.error("--cap: needs a positive number of seconds")
    solvers = options.solvers.upper().split(",")
    if missing := set(solvers) - set(installed_solvers()):
        parser.error(f"--solvers: {min(missing)} is not installed; install it or leave it out")
    found = {name: measure(JOBS[name], solvers, options.cap) for name in options.jobs or JOBS}
    rows = [row for _, row in found.values()]
    for row in (_HEAD, ["---"] * len(_HEAD), *rows):
        print(f"| {' | '.join(row)} |")
    if {"analysis200", "analysis400"} <= set(found):
        growth = math.log2(found["analysis400"][0].seconds / found["analysis200"][0].seconds)
        print(f"\nFrom 200 to 400 states, the time of an analysis grows as n^{growth:.1f}.")
    return int(any(row[-1] == "no" for row in rows))


if __name__ == "__main__":
    sys.exit(main())
