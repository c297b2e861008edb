"""The command line: thin doors to the public functions."""

from iqcore._cli.run import main

__all__ = ["main"]
