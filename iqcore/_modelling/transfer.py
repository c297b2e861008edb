"""The plant of a transfer function whose coefficients are expressions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from iqcore._errors import InputError, located
from iqcore._linear.arrays import require_dimensions
from iqcore._model.fields import require_word
from iqcore._model.parameters import Quantity
from iqcore._model.plant import MatrixPlant
from iqcore._modelling.channels import Channels
from iqcore._modelling.divisors import Divisors
from iqcore._modelling.pulling import checked_tree
from iqcore._modelling.syntax import as_factor, as_operand, linear_text, names_in, parse

Coefficients = Sequence[float | str]


def transfer_function(
    num: Coefficients,
    den: Coefficients,
    parameters: Mapping[str, Quantity],
    disturbance: str | None,
    labels: Mapping[str, Sequence[str]] | None,
    sample_time: float | None,
) -> Channels:
    """y = num/den u in controller form, which takes each coefficient once."""
    if disturbance is not None:
        require_word(disturbance, ("input", "output"), "plant.disturbance")
    b, a = _checked(num, parameters, "num"), _checked(den, parameters, "den")
    if not a:
        raise InputError("plant.den: is zero")
    if len(b) > len(a):
        raise InputError("plant.num: is longer than den, so the plant is improper")
    with located("plant.den: its first coefficient divides the others; "):
        Divisors(parameters).require_nonzero(parse(f"1/{as_operand(a[0])}"))
    n, b = len(a) - 1, [""] * (len(a) - len(b)) + b
    over = f"/{as_operand(a[0])}" * (a[0] != "1")
    first = [f"-{as_factor(x)}{over}" if x else "" for x in a[1:]] + [f"1{over}"]
    through = [f"{as_factor(b[0])}*{x}" if b[0] and x else "" for x in first]
    last = [" + ".join(filter(None, pair)) for pair in zip([*b[1:], ""], through, strict=True)]
    if n and b[n] and not any(b[:n]):
        # A plain gain goes to the input. There it shares factors with den, and x ends with y.
        first[n], last[n - 1] = f"{as_factor(b[n])}{over}", "1"
    inputs, outputs = "u" + "d" * (disturbance == "input"), "y" + "e" * bool(disturbance)
    rows = {f"C{out}": last[:n] for out in outputs}
    rows |= {f"D{out}{into}": last[n:] for out in outputs for into in inputs}
    matrices = {name: np.zeros((1, len(row))) for name, row in rows.items()}
    matrices |= {"A": np.eye(n, k=-1)} | {f"B{into}": np.zeros((n, 1)) for into in inputs}
    if n:
        rows |= {"A": first[:n]} | {f"B{into}": first[n:] for into in inputs}
    if disturbance == "output":
        matrices |= {"Ded": np.ones((1, 1)), "Dyd": np.ones((1, 1))}
    plant = MatrixPlant(**matrices, labels=labels, sample_time=sample_time)
    texts = {name: {j: x for j, x in enumerate(row) if x} for name, row in rows.items()}
    return Channels.of_texts(plant, texts, parameters)


def _checked(given: Coefficients, parameters: Mapping[str, Quantity], name: str) -> list[str]:
    """The coefficients from the first that is not zero, with no text for a zero."""
    require_dimensions((len(given),), f"plant.{name}")
    texts, divisors = list[str](), Divisors(parameters)
    for index, coefficient in enumerate(given):
        text = coefficient if isinstance(coefficient, str) else linear_text(coefficient, [])
        with located(f"plant.{name}[{index}]: "):
            used = names_in(checked_tree(text, divisors))
            if moving := [x for x in sorted(used) if parameters[x].rate]:
                raise InputError(
                    f"{moving[0]} varies in time, and a transfer function does not say how that "
                    "acts; write the state equations"
                )
        if texts or coefficient != 0:
            texts.append("" if coefficient == 0 else text)
    return texts
