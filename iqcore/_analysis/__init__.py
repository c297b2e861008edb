"""Compose factorizations for a fixed loop, solve, and hand the answer to the verifier."""
