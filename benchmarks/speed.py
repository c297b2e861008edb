"""Time iqcore and its rivals on chains of masses, and print the table of docs/benchmarks.md.

    python benchmarks/speed.py [--cap SECONDS] [--solvers A,B] [JOB ...]

Each run is reported on standard error as it ends.
"""

from __future__ import annotations

import argparse
import math
import sys
from collections.abc import Sequence

import attrs
from speed_run import Run, run

_OWN_CAP = 200.0
_SAME = 0.01
_HEAD = ("job", "time", "memory", "figure", "against", "its time", "its figure", "ratio")
_TITLES = {
    "analysis": "analysis, {} states",
    "parameters": "analysis, 80 states, {} constant parameters",
    "design": "regional state feedback, {} states",
    "pole_region": "the same in a pole region, {} states",
    "attraction": "region of attraction, {} states",
    "attraction_design": "design for that region, {} states",
    "anti_windup": "static anti-windup, {} states",
    "regional_anti_windup": "regional static anti-windup, {} states",
    "full_order": "full-order output feedback, {} states",
    "fixed_order": "order 4 with uncertainty, {} states",
    "cart": "the cart with every multiplier, {} states",
}
_YARDSTICKS = {
    "hinfsyn": "`hinfsyn`",
    "schur": "a Schur form of twice the order",
    "analysis": "one analysis of the result",
}


@attrs.frozen
class Job:
    """A problem of chain.py, and what it is timed against: "cvxpy", a yardstick, or nothing."""

    kind: str
    size: int
    against: str = ""


_CONVEX = ("design", "pole_region", "attraction", "attraction_design", "anti_windup")
JOBS = {
    f"{job.kind}{job.size}": job
    for job in (
        Job("analysis", 100, "cvxpy"),
        Job("analysis", 500),
        Job("analysis", 1000, "schur"),
        Job("parameters", 10),
        Job("parameters", 30),
        *(job for kind in _CONVEX for job in (Job(kind, 60, "cvxpy"), Job(kind, 200))),
        Job("regional_anti_windup", 60),
        Job("regional_anti_windup", 200),
        Job("full_order", 60, "hinfsyn"),
        Job("full_order", 120, "hinfsyn"),
        Job("fixed_order", 200, "analysis"),
        Job("cart", 4),
    )
}


def reported(job: Job, who: str, cap: float) -> Run:
    done = run(job.kind, job.size, who, cap)
    outcome = done.fault or f"{done.figure:.6g}, {done.megabytes:.0f} MB"
    print(f"{job.kind} {job.size}, {who}: {done.seconds:.3g} s, {outcome}", file=sys.stderr)
    return done


def fastest_rival(job: Job, solvers: Sequence[str], cap: float) -> Run:
    """The fastest run that agrees with the first answer; without one, a run that was stopped."""
    best = None
    for solver in solvers:
        done = reported(job, solver, cap)
        if best is None or math.isnan(best.figure):
            best = best if best and math.isnan(done.seconds) else done
        elif abs(done.figure / best.figure - 1) <= _SAME:
            best = done
        if not math.isnan(best.figure):
            cap = best.seconds
    return best


def row(job: Job, solvers: Sequence[str], cap: float) -> list[str]:
    ours = reported(job, "iqcore", _OWN_CAP)
    figure = ours.fault or ("not certified" if math.isnan(ours.figure) else f"{ours.figure:.4g}")
    title = _TITLES[job.kind].format(job.size)
    own = [title, f"{ours.seconds:.3g} s", f"{ours.megabytes:.0f} MB", figure]
    if not job.against:
        return [*own, *[""] * 4]
    if job.against == "cvxpy":
        other = fastest_rival(job, solvers, cap)
    else:
        other = reported(job, job.against, cap)
    ratio, over = other.seconds / ours.seconds, "over " * (other.fault == "stopped")
    return [
        *own,
        _YARDSTICKS.get(other.who, other.who),
        f"{over}{other.seconds:.3g} s",
        other.fault if math.isnan(other.figure) else f"{other.figure:.4g}",
        f"{over}{ratio:.3g}" if ratio >= 1 else f"1/{1 / ratio:.3g}",
    ]


def main() -> None:
    import cvxpy

    parser = argparse.ArgumentParser(description="Time iqcore against its rivals.")
    parser.add_argument("jobs", nargs="*", help=f"any of {', '.join(JOBS)}; by default all")
    parser.add_argument("--cap", type=float, default=200.0, help="seconds that a rival may take")
    parser.add_argument("--solvers", default="CLARABEL,SDPA,SCS", help="the most accurate first")
    options = parser.parse_args()
    if unknown := set(options.jobs) - set(JOBS):
        parser.error(f"no job {min(unknown)!r}; choose from {', '.join(JOBS)}")
    if not 0 < options.cap < math.inf:
        parser.error("--cap: needs a positive number of seconds")
    solvers = options.solvers.upper().split(",")
    if missing := set(solvers) - set(cvxpy.installed_solvers()):
        parser.error(f"--solvers: {min(missing)} is not installed; install it or leave it out")
    for cells in (_HEAD, ["---"] * len(_HEAD)):
        print(f"| {' | '.join(cells)} |")
    for name in options.jobs or JOBS:
        print(f"| {' | '.join(row(JOBS[name], solvers, options.cap))} |", flush=True)


if __name__ == "__main__":
    main()
