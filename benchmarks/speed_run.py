"""One timed run in a process of its own, so that its peak memory is its own and it can be stopped.

    python benchmarks/speed_run.py JOB SIZE WHO SECONDS

JOB is a problem of chain.py. WHO is iqcore, a solver of cvxpy, or one of the yardsticks `hinfsyn`,
`schur` and `analysis`. Times are CPU seconds, and the last line of the output is JSON.
"""

from __future__ import annotations

import json
import math
import os
import resource
import signal
import subprocess
import sys
import time
from collections.abc import Callable

import attrs

_MEMORY_CAP = 8 * 2**30
_ONE_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS"), "1"
)


@attrs.frozen
class Run:
    """`figure` is γ or the region's scale. It is NaN without an answer, and `fault` says why."""

    who: str
    seconds: float
    megabytes: float = math.nan
    figure: float = math.nan
    fault: str = ""


def run(job: str, size: int, who: str, cap: float) -> Run:
    """Run a job in a new process, whose call is stopped after `cap` seconds."""
    command = [sys.executable, __file__, job, str(size), who, str(cap)]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | _ONE_THREAD)
    if done.returncode == -signal.SIGPROF:
        return Run(who, cap, fault="stopped")
    lines = [line for line in done.stdout.splitlines() if line.startswith("{")]
    if done.returncode or not lines:
        said = done.stderr.strip().splitlines() or [f"exit status {done.returncode}"]
        return Run(who, math.nan, fault=f"failed: {said[-1][:80]}")
    return Run(who, **json.loads(lines[-1]))


def _prepared(job: str, size: int, who: str) -> Callable[[], float]:
    """The call to be timed. Imports, and the search for plugins, are done before it."""
    import chain
    import numpy as np
    import scipy.linalg

    import iqcore

    if who == "schur":
        matrix = np.random.default_rng(0).standard_normal((2 * size, 2 * size))
        return lambda: math.nan * len(scipy.linalg.schur(matrix))
    problem = iqcore.load_example(job) if job == "cart" else getattr(chain, job)(size)
    if who not in ("iqcore", "analysis"):
        import rivals

        if who == "hinfsyn":
            import control  # noqa: F401
        return lambda: getattr(rivals, job)(problem, who)
    registry = iqcore.Registry.installed()
    solve = iqcore.synthesize
    if job in ("analysis", "parameters", "attraction"):
        solve = iqcore.analyze
    elif job.endswith("anti_windup"):
        solve = iqcore.anti_windup
    if who == "analysis":
        problem, solve = solve(problem, registry=registry).closed_loop, iqcore.analyze

    def call() -> float:
        result = solve(problem, registry=registry)
        return result.gamma or result.region_scale or math.nan

    return call


def main(job: str, size: str, who: str, cap: str) -> None:
    if sys.platform == "linux":
        resource.setrlimit(resource.RLIMIT_AS, (_MEMORY_CAP, _MEMORY_CAP))
    call = _prepared(job, int(size), who)
    signal.setitimer(signal.ITIMER_PROF, float(cap))
    started = time.process_time()
    figure = call()
    seconds = time.process_time() - started
    signal.setitimer(signal.ITIMER_PROF, 0)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak * (1 if sys.platform == "darwin" else 1024) / 1e6
    print("\n" + json.dumps({"seconds": seconds, "megabytes": megabytes, "figure": figure}))


if __name__ == "__main__":
    main(*sys.argv[1:])
