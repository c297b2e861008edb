"""Choose the plugins of a run, and list or check them."""

from __future__ import annotations

from argparse import Namespace

from iqcore._cli.outcome import Outcome
from iqcore._registry import Registry


def registry_for(options: Namespace) -> Registry:
    return Registry.installed()


def show(options: Namespace) -> Outcome:
    names = [plugin.name for plugin in registry_for(options).plugins]
    return Outcome(0, "\n".join(names), lambda: {"plugins": names})
