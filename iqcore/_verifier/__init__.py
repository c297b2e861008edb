"""Decide, with plain numpy, whether a certificate proves its claim."""
