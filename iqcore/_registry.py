"""Find plugins, and look up multipliers and uncertainty kinds by name."""

from __future__ import annotations

import difflib
import functools
import inspect
import os
from collections.abc import Callable, Iterable, Mapping
from importlib import metadata
from typing import Any, final

import attrs
import pluggy

from iqcore._errors import InputError
from iqcore._model.multiplier import Multiplier
from iqcore._model.saturation import DeadZone, Saturation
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
    """What one plugin supplies; or, in `error`, why it was left out.

    `_origin` is the file of a plugin that is a module.
    """

    name: str
    distribution: str
    version: str
    multipliers: tuple[Multiplier, ...] = ()
    kinds: tuple[type[Uncertainty], ...] = ()
    examples: tuple[Uncertainty, ...] = ()
    error: str | None = None
    _origin: str | None = attrs.field(default=None, repr=False)


@final
@attrs.frozen
class Registry:
    """An immutable set of plugins. ``Registry()`` is empty, and nothing is loaded into it."""

    plugins: tuple[Plugin, ...] = ()

    @classmethod
    def installed(cls, only: Iterable[str] | None = None) -> Registry:
        """The plugins of the entry-point group ``iqcore``. Every function uses it by default.

        `only` names the plugins or distributions to load; no other is then imported.
        """
        return _installed(None if only is None else frozenset(_names(only)))

    def extend(self, plugin: object, name: str | None = None) -> Registry:
        """A registry that also holds a multiplier, or a module or object that implements hooks.

        A faulty one is left out like an installed one; `plugins` then gives the reason. A module
        that is already loaded changes nothing.
        """
        if isinstance(plugin, Multiplier):
            return self.extend(_Single(plugin), name or str(plugin.name))
        label = name or getattr(plugin, "__name__", type(plugin).__name__)
        return self._with(Plugin(str(label), "", ""), lambda: plugin)

    def restrict(self, names: Iterable[str]) -> Registry:
        """A registry with only the named multipliers, and with every uncertainty kind."""
        kept = {self.multiplier(name).name for name in _names(names)}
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
        if not isinstance(name, str):
            raise InputError(f"{what}: needs a name, found {name!r:.60}")
        for spelling in (name, name.strip().lower().replace("-", "_").replace(" ", "_")):
            if spelling in table:
                return table[spelling]
        near = difflib.get_close_matches(name.lower(), list(table), 1)
        hint = f"did you mean {near[0]!r}?" if near else f"installed: {', '.join(sorted(table))}"
        broken = "".join(f"; plugin {p.name!r} {p.error}" for p in self.plugins if p.error)
        raise InputError(f"no plugin supplies the {what} {name!r:.60}; {hint}{broken}")

    def _with(self, plugin: Plugin, load: Callable[[], object]) -> Registry:
        try:
            module = load()
            file = getattr(module, "__file__", None) if inspect.ismodule(module) else None
            origin = file and os.path.realpath(file)
            if origin and any(known._origin == origin for known in self.plugins):
                return self
            plugin = attrs.evolve(self._admit(plugin, module), origin=origin)
        except (Exception, SystemExit) as error:  # a stranger's code must not stop the others
            plugin = attrs.evolve(plugin, error=f"was left out: {type(error).__name__}: {error}")
        return Registry((*self.plugins, plugin))

    def _admit(self, plugin: Plugin, module: object) -> Plugin:
        plugin = _supplied(plugin, module)
        for what, taken, new in (
            ("plugin", [p.name for p in self.plugins if not p.error], [plugin.name]),
            ("multiplier", list(self.multipliers), [m.name for m in plugin.multipliers]),
            ("uncertainty kind", [*self.kinds, DeadZone.kind], [k.kind for k in plugin.kinds]),
        ):
            for index, name in enumerate(new):
                if name in taken or name in new[:index]:
                    raise InputError(f"it repeats the {what} name {name!r}")
        return plugin


@attrs.frozen
class _Single:
    """The plugin that supplies one multiplier."""

    multiplier: Multiplier

    @hookimpl
    def iqcore_multipliers(self) -> list[Multiplier]:
        return [self.multiplier]


def _names(names: Iterable[str]) -> Iterable[str]:
    return [names] if isinstance(names, str) else names


def _supplied(plugin: Plugin, module: object) -> Plugin:
    """The plugin with what its hooks return. Raises if that could not be used."""
    # A manager of its own, because pluggy keeps a plugin that fails validation.
    manager = pluggy.PluginManager(_PROJECT)
    manager.add_hookspecs(Hooks)
    manager.register(module, plugin.name)
    hooks = [name for name in vars(Hooks) if name.startswith(_PROJECT)]
    for name in dir(module):
        if (options := manager.parse_hookimpl_opts(module, name)) is not None:
            hook = options.get("specname") or name
            if hook not in hooks and not options.get("optionalhook"):
                raise InputError(f"there is no hook {hook!r}; the hooks are {', '.join(hooks)}")
        elif name.startswith(f"{_PROJECT}_") and inspect.isroutine(getattr(module, name)):
            raise InputError(f"{name} is not marked with @iqcore.hookimpl")

    def returned(hook: str, wanted: str, fits: Callable[[Any], bool]) -> tuple[Any, ...]:
        lists = getattr(manager.hook, hook)()
        items = tuple(x for xs in lists for x in (xs if isinstance(xs, Iterable) else [None]))
        if not all(map(fits, items)):
            raise InputError(f"{hook} must return a list of {wanted}")
        return items

    found = attrs.evolve(
        plugin,
        multipliers=returned(
            "iqcore_multipliers", "Multiplier instances, each with a name", _is_multiplier
        ),
        kinds=returned(
            "iqcore_uncertainties",
            "attrs subclasses of Uncertainty, each with a kind and every abstract method",
            _is_kind,
        ),
        examples=returned(
            "iqcore_examples", "Uncertainty instances", lambda x: isinstance(x, Uncertainty)
        ),
    )
    if not (found.multipliers or found.kinds or found.examples):
        raise InputError(f"it supplies nothing; the hooks are {', '.join(hooks)}")
    for multiplier in found.multipliers:
        if multiplier._on_trust:
            raise InputError(
                f"{multiplier.name!r} is taken on your word, and a result file could rewrite it "
                "if it were registered; pass the object as `multipliers` instead"
            )
    return found


def _is_multiplier(value: Any) -> bool:
    return isinstance(value, Multiplier) and isinstance(value.name, str) and bool(value.name)


def _is_kind(value: Any) -> bool:
    """Its attrs fields are what a file saves, so a class without them would lose its data."""
    if not (isinstance(value, type) and issubclass(value, Uncertainty)):
        return False
    named = isinstance(getattr(value, "kind", None), str)
    return named and not inspect.isabstract(value) and attrs.has(value)


def supplier_of(plugin: Plugin) -> str:
    """What a result file calls a plugin."""
    return f"{plugin.distribution} {plugin.version}".strip() or plugin.name


def version_of(multiplier: Multiplier, registry: Registry) -> str:
    """The distribution and version that supply a multiplier's class."""
    for plugin in registry.plugins:
        if any(type(m) is type(multiplier) for m in plugin.multipliers):
            return supplier_of(plugin)
    return "unregistered"


@functools.cache
def _installed(only: frozenset[str] | None) -> Registry:
    found = []
    for entry in metadata.entry_points(group=_PROJECT):
        about = entry.dist.metadata if entry.dist else {"Name": "", "Version": ""}
        found.append((Plugin(entry.name, about["Name"], about["Version"]), entry))
    if only is not None:
        known = {name for plugin, _ in found for name in (plugin.name, plugin.distribution)}
        for name in sorted(only - known):
            raise InputError(
                f"only: no plugin or distribution is named {name!r:.60}; "
                f"installed: {', '.join(sorted(known))}"
            )
        found = [pair for pair in found if only & {pair[0].name, pair[0].distribution}]
    registry = Registry()
    # Our own distribution goes first, so that a stranger cannot take over one of its names.
    for plugin, entry in sorted(
        found, key=lambda pair: (pair[0].distribution != _PROJECT, pair[0].name)
    ):
        registry = registry._with(plugin, entry.load)
    return registry
