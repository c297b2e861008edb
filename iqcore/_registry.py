"""Find plugins, and look up multipliers and uncertainty kinds by name."""

from __future__ import annotations

import difflib
import functools
from collections.abc import Callable, Iterable, Mapping
from importlib import metadata
from typing import Any, final

import attrs
import pluggy

from iqcore._errors import InputError
from iqcore._model.multiplier import Multiplier
from iqcore._model.saturation import Saturation
from iqcore._model.uncertainty import Uncertainty

_PROJECT = "iqcore"
hookimpl = pluggy.HookimplMarker(_PROJECT)
_hookspec = pluggy.HookspecMarker(_PROJECT)


class Hooks:
    """Every hook that a plugin may implement."""

    @_hookspec
    def iqcore_multipliers(self) -> Iterable[Multiplier]:
        """Return multipliers, each with its default options."""
        raise NotImplementedError

    @_hookspec
    def iqcore_uncertainties(self) -> Iterable[type[Uncertainty]]:
        """Return uncertainty classes, so that problem files can name their kinds."""
        raise NotImplementedError

    @_hookspec
    def iqcore_examples(self) -> Iterable[Uncertainty]:
        """Return small blocks, on which every multiplier that applies to them is checked."""
        raise NotImplementedError


@final
@attrs.frozen
class Plugin:
    """What one plugin supplies; or, in `error`, why it was left out."""

    name: str
    distribution: str
    version: str
    multipliers: tuple[Multiplier, ...] = ()
    kinds: tuple[type[Uncertainty], ...] = ()
    examples: tuple[Uncertainty, ...] = ()
    error: str | None = None


@final
@attrs.frozen
class Registry:
    """An immutable set of plugins. ``Registry()`` is empty, and nothing is loaded into it."""

    plugins: tuple[Plugin, ...] = ()

    @classmethod
    def installed(cls) -> Registry:
        """The plugins of the entry-point group ``iqcore``. Every function uses it by default."""
        return _installed()

    def extend(self, plugin: object, name: str | None = None) -> Registry:
        """A registry that also holds this module or object with hook implementations."""
        label = name or getattr(plugin, "__name__", type(plugin).__name__)
        return self._with(Plugin(str(label), "", ""), lambda: plugin)

    def restrict(self, names: Iterable[str]) -> Registry:
        """A registry with only the named multipliers, and with every uncertainty kind."""
        kept = {self.multiplier(name).name for name in names}
        return Registry(
            tuple(
                attrs.evolve(p, multipliers=tuple(m for m in p.multipliers if m.name in kept))
                for p in self.plugins
            )
        )

    @property
    def multipliers(self) -> Mapping[str, Multiplier]:
        """The multipliers by name."""
        return {m.name: m for plugin in self.plugins for m in plugin.multipliers}

    @property
    def kinds(self) -> Mapping[str, type[Uncertainty]]:
        """The uncertainty classes by kind."""
        return {kind.kind: kind for plugin in self.plugins for kind in plugin.kinds}

    @property
    def examples(self) -> tuple[Uncertainty, ...]:
        """Dead zones with equal and unequal limits, and the plugins' example blocks."""
        limits = Saturation(1), Saturation([3, 3]), Saturation(lower=[-2, -0.5], upper=[1, 0.7])
        supplied = (block for plugin in self.plugins for block in plugin.examples)
        return (*(limit.dead_zone() for limit in limits), *supplied)

    def applies_to(self, name: str) -> tuple[str, ...]:
        """The kinds that have an example which the named multiplier does not refuse."""
        multiplier = self.multiplier(name)
        return tuple(sorted({b.kind for b in self.examples if multiplier.refusal(b) is None}))

    def multiplier(self, name: str) -> Multiplier:
        """The multiplier of this name, or an `InputError` that suggests the nearest."""
        return self._find(self.multipliers, name, "multiplier")

    def kind(self, name: str) -> type[Uncertainty]:
        """The uncertainty class of this kind, or an `InputError` that suggests the nearest."""
        return self._find(self.kinds, name, "uncertainty kind")

    def _find(self, table: Mapping[str, Any], name: str, what: str) -> Any:
        for spelling in (name, name.strip().lower().replace("-", "_").replace(" ", "_")):
            if spelling in table:
                return table[spelling]
        near = difflib.get_close_matches(name.lower(), list(table), 1)
        hint = f"did you mean {near[0]!r}?" if near else f"installed: {', '.join(sorted(table))}"
        broken = "".join(f"; plugin {p.name!r} {p.error}" for p in self.plugins if p.error)
        raise InputError(f"no plugin supplies the {what} {name!r:.60}; {hint}{broken}")

    def _with(self, plugin: Plugin, load: Callable[[], object]) -> Registry:
        try:
            plugin = self._admit(plugin, load())
        except (Exception, SystemExit) as error:  # a stranger's code must not stop the others
            plugin = attrs.evolve(plugin, error=f"was left out: {type(error).__name__}: {error}")
        return Registry((*self.plugins, plugin))

    def _admit(self, plugin: Plugin, module: object) -> Plugin:
        # A manager of its own, because pluggy keeps a plugin that fails validation.
        manager = pluggy.PluginManager(_PROJECT)
        manager.add_hookspecs(Hooks)
        manager.register(module, plugin.name)
        manager.check_pending()
        if not manager.get_hookcallers(module):
            raise InputError("it implements no hook; is @iqcore.hookimpl missing?")
        multipliers = tuple(m for found in manager.hook.iqcore_multipliers() for m in found)
        kinds = tuple(k for found in manager.hook.iqcore_uncertainties() for k in found)
        examples = tuple(b for found in manager.hook.iqcore_examples() for b in found)
        if not all(isinstance(b, Uncertainty) for b in examples):
            raise InputError("iqcore_examples must return instances of Uncertainty")
        if not all(isinstance(m, Multiplier) and isinstance(m.name, str) for m in multipliers):
            raise InputError("iqcore_multipliers must return instances of Multiplier")
        if not all(isinstance(k, type) and issubclass(k, Uncertainty) for k in kinds):
            raise InputError("iqcore_uncertainties must return subclasses of Uncertainty")
        for what, taken, new in (
            ("plugin", [p.name for p in self.plugins if not p.error], [plugin.name]),
            ("multiplier", list(self.multipliers), [m.name for m in multipliers]),
            ("uncertainty kind", list(self.kinds), [k.kind for k in kinds]),
        ):
            for index, name in enumerate(new):
                if name in taken or name in new[:index]:
                    raise InputError(f"it repeats the {what} name {name!r}")
        return attrs.evolve(plugin, multipliers=multipliers, kinds=kinds, examples=examples)


def version_of(multiplier: Multiplier, registry: Registry) -> str:
    """The distribution and version that supply a multiplier's class."""
    for plugin in registry.plugins:
        if any(type(m) is type(multiplier) for m in plugin.multipliers):
            return f"{plugin.distribution} {plugin.version}".strip() or plugin.name
    return "unregistered"


@functools.cache
def _installed() -> Registry:
    found = []
    for entry in metadata.entry_points(group=_PROJECT):
        about = entry.dist.metadata if entry.dist else {"Name": "", "Version": ""}
        found.append((Plugin(entry.name, about["Name"], about["Version"]), entry))
    registry = Registry()
    # Our own distribution goes first, so that a stranger cannot take over one of its names.
    for plugin, entry in sorted(
        found, key=lambda pair: (pair[0].distribution != _PROJECT, pair[0].name)
    ):
        registry = registry._with(plugin, entry.load)
    return registry
