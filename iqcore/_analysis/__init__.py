"""Compose factorizations, solve, and produce a certificate for the verifier."""

from iqcore._analysis.analyze import analyze

__all__ = ["analyze"]
