"""One timed run in a process of its own, so that its peak memory is its own and it can be stopped.

    python benchmarks/speed_run.py analysis|design|optimum|cart STATES iqcore|SOLVER SECONDS

The last line of the output is JSON.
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
    """`gamma` is NaN if there was no answer, and `fault` then says why."""

    who: str
    seconds: float
    megabytes: float = math.nan
    gamma: float = math.nan
    fault: str = ""


def run(job: str, states: int, who: str, cap: float) -> Run:
    """Run a job in a new process, whose call is stopped after `cap` seconds."""
    command = [sys.executable, __file__, job, str(states), who, str(cap)]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | _ONE_THREAD)
    if done.returncode == -signal.SIGALRM:
        return Run(who, cap, fault="stopped")
    lines = [line for line in done.stdout.splitlines() if line.startswith("{")]
    if done.returncode or not lines:
        said = done.stderr.strip().splitlines() or [f"exit status {done.returncode}"]
        return Run(who, math.nan, fault=f"failed: {said[-1][:80]}")
    return Run(who, **json.loads(lines[-1]))


def _prepared(job: str, states: int, who: str) -> Callable[[], float]:
    """The call to be timed. Imports, and the search for plugins, are done before it."""
    import chain

    import iqcore

    if who != "iqcore":
        import rivals

        return lambda: getattr(rivals, job)(states, who)
    solve = iqcore.analyze if job == "analysis" else iqcore.synthesize
    if job == "cart":
        problem = iqcore.load_example("cart")
    elif job == "optimum":
        problem = chain.design(states, slack=1e-3)
    else:
        problem = getattr(chain, job)(states)
    registry = iqcore.Registry.installed()
    return lambda: solve(problem, registry=registry).gamma or math.nan


def main(job: str, states: str, who: str, cap: str) -> None:
    if sys.platform == "linux":
        resource.setrlimit(resource.RLIMIT_AS, (_MEMORY_CAP, _MEMORY_CAP))
    call = _prepared(job, int(states), who)
    signal.setitimer(signal.ITIMER_REAL, float(cap))
    started = time.perf_counter()
    gamma = call()
    seconds = time.perf_counter() - started
    signal.setitimer(signal.ITIMER_REAL, 0)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak * (1 if sys.platform == "darwin" else 1024) / 1e6
    print("\n" + json.dumps({"seconds": seconds, "megabytes": megabytes, "gamma": gamma}))


if __name__ == "__main__":
    main(*sys.argv[1:])
