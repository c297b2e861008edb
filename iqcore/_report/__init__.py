"""One self-contained HTML page about a result, for a design review."""

from iqcore._report.page import write_report

__all__ = ["write_report"]
