"""The verb ``sweep``."""

from __future__ import annotations

from argparse import Namespace

from iqcore._cli.outcome import Outcome
from iqcore._sweep.folder import summarize
from iqcore._sweep.run import sweep as run_sweep


def sweep(options: Namespace) -> Outcome:
    outcomes = run_sweep(
        options.files,
        options.job,
        workers=options.workers,
        folder=options.folder,
        progress=not options.quiet,
    )
    cases = [
        {"source": file} | summarize(outcome)
        for file, outcome in zip(options.files, outcomes, strict=True)
    ]
    width, lines = max(map(len, options.files)), []
    for file, outcome in zip(options.files, outcomes, strict=True):
        detail = outcome.message if outcome.gamma is None else f"gamma {outcome.gamma:.6g}"
        lines.append(f"{file:{width}}  {outcome.status:13}  {detail}")
    done = ("certified", "not_certified") if options.job == "falsify" else ("certified",)
    status = 0 if all(outcome.status in done for outcome in outcomes) else 1
    return Outcome(status, "\n".join(lines), lambda: {"cases": cases})
