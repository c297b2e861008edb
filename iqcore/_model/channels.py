"""Pick the channels of a system by name or by index."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from iqcore._errors import InputError
from iqcore._linear.arrays import Array

Pick = int | str | slice | Iterable[int | str]
_SIDES = {"input": "pdu", "output": "qey"}


def labels_of(system: Any) -> dict[str, list[str]]:
    """The names that python-control keeps for a system's signals; none for other systems."""
    sources = {"x": "state_labels", "input": "input_labels", "output": "output_labels"}
    return {side: list(getattr(system, name, None) or ()) for side, name in sources.items()}


def pick_channels(pick: Pick, names: Sequence[str], count: int, field: str) -> list[int]:
    """The indices that `pick` means. The name "d" stands for all of d[0], d[1], ... as well."""
    if isinstance(pick, slice):
        return list(range(count))[pick]
    many = isinstance(pick, Iterable) and not isinstance(pick, str | Mapping)
    chosen: list[int] = []
    for entry in pick if many else [pick]:  # type: ignore[union-attr]
        if isinstance(entry, str):
            exact = [i for i, name in enumerate(names) if name == entry]
            if len(exact) > 1:
                raise InputError(f"{field}: several signals are named {entry!r}; use indices")
            found = exact or [i for i, name in enumerate(names) if _stem(name) == entry]
            if not found:
                known = ", ".join(names) if any(names) else "no names; use indices"
                raise InputError(
                    f"{field}: no signal is named {entry!r:.60}; the system has {known}"
                )
            chosen += found
        elif (
            isinstance(entry, Integral)
            and not isinstance(entry, bool)
            and -count <= int(entry) < count
        ):
            chosen.append(int(entry) % count)
        else:
            raise InputError(
                f"{field}: needs names, or indices from 0 to {count - 1}; found {entry!r:.60}"
            )
    if len(set(chosen)) < len(chosen):
        raise InputError(f"{field}: picks a channel twice")
    return chosen


def _stem(name: str) -> str:
    return re.sub(r"(\[\d+\]|\(\d+\))$", "", name)


def channels_by_name(labels: Mapping[str, Sequence[str]], field: str) -> dict[str, Pick]:
    """The channels of a system whose signals all bear our names, such as d[0] and u."""
    channels: dict[str, Pick] = {}
    for side, signals in _SIDES.items():
        stems = [_stem(name) for name in labels[side]]
        if not stems or not set(stems) <= set(signals):
            raise InputError(
                f"{field}: say which {side}s are {', '.join(signals)}, as in "
                'MatrixPlant.from_system(system, d=0, u="force", e=[0, 1], y=0). Here u is the '
                "actuators, d the disturbance, e the error to keep small, y the measurement, and "
                "p and q the uncertainty's channels; one channel may serve twice"
            )
        channels |= {s: [i for i, stem in enumerate(stems) if stem == s] for s in signals}
    return channels


def split_plant(
    system: Mapping[str, Array], labels: Mapping[str, Sequence[str]], channels: Mapping[str, Pick]
) -> tuple[dict[str, Array], dict[str, Any]]:
    """The matrices and labels of a plant, from A, B, C, D and the channels of each signal.

    One channel may serve two signals, as when a disturbance enters with the control.
    """
    A, B, C, D = (system[name] for name in "ABCD")
    counts = {"output": D.shape[0], "input": D.shape[1]}
    index: dict[str, list[int]] = {}
    named = {"x": list(labels.get("x", ()))} if len(labels.get("x", ())) == len(A) else {}
    for side, signals in _SIDES.items():
        names = labels.get(side, ()) if len(labels.get(side, ())) == counts[side] else ()
        for signal in signals:
            index[signal] = pick_channels(channels.get(signal, ()), names, counts[side], signal)
            named[signal] = [names[i] for i in index[signal]] if names else []
    matrices = {"A": A}
    matrices |= {f"B{into}": B[:, index[into]] for into in "pdu"}
    matrices |= {f"C{out}": C[index[out]] for out in "qey"}
    matrices |= {f"D{o}{i}": D[np.ix_(index[o], index[i])] for o in "qey" for i in "pdu"}
    if matrices.pop("Dyu").any():
        raise InputError(
            "y: depends on u directly, which is not supported; subtract that term from y in the "
            "controller, or add a sensor lag"
        )
    return matrices, {signal: names for signal, names in named.items() if _tells(signal, names)}


def _tells(signal: str, names: Sequence[str]) -> bool:
    """Whether labels add anything. python-control's default u[0] would mislead on an entry of d."""
    default = [f"{signal}[{i}]" for i in range(len(names))]
    misleading = any(re.fullmatch(r"[xuy]\[\d+\]", name) and name[0] != signal for name in names)
    return all(names) and list(names) != default and not misleading
