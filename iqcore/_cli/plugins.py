"""Choose the plugins of a run, and list or check them."""

from __future__ import annotations

import importlib
import importlib.util
import os
import sys
from argparse import Namespace
from collections import Counter
from importlib import metadata
from pathlib import Path
from types import ModuleType
from typing import Any

import attrs

from iqcore._cli.outcome import Outcome, complain
from iqcore._errors import InputError
from iqcore._extras import import_extra
from iqcore._model.uncertainty import arguments_of
from iqcore._registry import Plugin, Registry
from iqcore._terminal import status_line


def registry_for(options: Namespace) -> Registry:
    """The chosen plugins. An installed one that is broken is reported, and left out."""
    registry = _chosen(options)
    for plugin in registry.plugins:
        if plugin.error:
            complain(f"plugin {plugin.name!r} {plugin.error}")
    return registry


def _chosen(options: Namespace) -> Registry:
    registry = Registry() if options.no_autoload else Registry.installed()
    for name in dict.fromkeys(options.plugin):
        # A loaded file must not run again, or its classes could no longer be pickled.
        if not any(p.name == name or p._origin == os.path.realpath(name) for p in registry.plugins):
            registry = _with_named(registry, name)
        for plugin in registry.plugins:
            if plugin.name == name and plugin.error:
                raise InputError(f"--plugin: {name!r} {plugin.error}")
    return registry


def _with_named(registry: Registry, name: str) -> Registry:
    for entry in metadata.entry_points(group="iqcore", name=name):
        about = (entry.dist.name, entry.dist.version) if entry.dist else ("", "")
        return registry._with(Plugin(name, *about), entry.load)
    load = _import_file if name.endswith(".py") else importlib.import_module
    return registry._with(Plugin(name, "", ""), lambda: load(name))


def _import_file(path: str) -> ModuleType:
    spec = importlib.util.spec_from_file_location(f"iqcore_file_{Path(path).stem}", path)
    if spec is None or spec.loader is None:
        raise ImportError(path)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def show(options: Namespace) -> Outcome:
    registry = _chosen(options)
    listing = [_describe(plugin, registry) for plugin in registry.plugins]
    lines = [line for entry in listing for line in _lines(entry)] or ["No plugin is loaded."]
    if not options.check:
        return Outcome(0, "\n".join(lines), lambda: {"plugins": listing})
    checks = _check(registry)
    return Outcome(
        int(any(check["status"] == "failed" for check in checks)),
        "\n".join([*lines, "", *_check_lines(checks)]),
        lambda: {"plugins": listing, "checks": checks},
    )


def _describe(plugin: Plugin, registry: Registry) -> dict[str, Any]:
    return {
        "name": plugin.name,
        "distribution": plugin.distribution,
        "version": plugin.version,
        "error": plugin.error,
        "kinds": [{"name": kind.kind, "fields": [*arguments_of(kind)]} for kind in plugin.kinds],
        "multipliers": [
            {
                "name": multiplier.name,
                "options": [*arguments_of(type(multiplier))],
                "applies_to": _applies_to(multiplier.name, registry),
            }
            for multiplier in plugin.multipliers
        ],
    }


def _applies_to(name: str, registry: Registry) -> list[str]:
    try:
        return list(registry.applies_to(name))
    except Exception as error:  # a stranger's code must not stop the listing
        complain(f"the refusal of {name!r} raised {error!r}")
        return []


def _lines(entry: dict[str, Any]) -> list[str]:
    source = f"{entry['distribution']} {entry['version']}".strip() or "not installed"
    return [
        f"{entry['name']} ({source})",
        *([f"  {entry['error']}"] if entry["error"] else []),
        *(f"  kind        {k['name']}: {', '.join(k['fields'])}" for k in entry["kinds"]),
        *(
            f"  multiplier  {m['name']}, for {', '.join(m['applies_to']) or 'no example block'}"
            for m in entry["multipliers"]
        ),
    ]


def _check(registry: Registry) -> list[dict[str, Any]]:
    import_extra("hypothesis", "testing", "iqcore plugins --check")
    from iqcore.testing import check_plugins

    checks = []
    with status_line() as progress:
        for outcome in check_plugins(registry):
            checks.append(attrs.asdict(outcome))
            progress(f"{len(checks)} checks; now {outcome.multiplier} on {outcome.block}")
    return checks


def _check_lines(checks: list[dict[str, Any]]) -> list[str]:
    failures = [
        f"FAILED {c['plugin']}: {c['multiplier']} on {c['block']}, {c['check']}: {c['message']}"
        for c in checks
        if c["status"] == "failed"
    ]
    count = Counter(check["status"] for check in checks)
    summary = ", ".join(f"{count[status]} {status}" for status in ("passed", "skipped", "failed"))
    return [*failures, f"Conformance checks: {summary}."]
