"""Lower bounds on norms of the impulse response g of a linear loop, each with its error.

Each pairs g with one test signal, so none needs the loop to be stable. The H2 norm is ‖g‖₂. Over
unit vectors v, the energy-to-peak gain is the largest ‖vᵀg‖₂, and the peak-to-peak gain the largest
‖vᵀg‖₁: the test signal, reversed in time, is the disturbance.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import linalg

from iqcore._errors import InputError
from iqcore._linear.arrays import EPS, Array
from iqcore._linear.scaling import eigenvalue_scales
from iqcore._verifier.enclosures import Enclosure
from iqcore._verifier.loop_equations import LoopEquations

MOST_NODES = 128
STEPS = 2**10
"""The number of equal steps in each stretch of a piecewise constant test signal."""
_RIDGE = 1e-11
_ROOM = 1e-9
"""The share of a bound that is given up for the rounding of sums of positive terms."""


def energy(equations: LoopEquations, v: Array | None, exponents: Array) -> tuple[float, float]:
    """‖vᵀg‖₂, or ‖g‖₂ without v, by the inequality of Cauchy and Schwarz.

    The test signal is the combination of exp(-st), over these exponents and their conjugates, that
    is nearest to g. Its product with g needs only the transfer matrix at each s, delays and all.
    """
    if not (len(exponents) <= MOST_NODES and (exponents.real > 0).all()):
        raise InputError(f"nodes: needs at most {MOST_NODES}, with positive real parts")
    outputs = len(equations.F.value) - equations.unknowns
    left = Enclosure.exact(np.eye(outputs) if v is None else _unit(v)[None])
    points, samples = [], []
    for s, response in equations.responses(exponents):
        G = left @ response
        points += [s, s.conjugate()]
        samples += [G, Enclosure(G.value.conj(), G.error)]
    if not points:
        return 0.0, math.inf
    Y = Enclosure.joined(lambda parts: np.reshape(parts, (len(parts), -1)), samples)
    sums, step = np.add.outer(points, np.conj(points)), equations.time.step
    gram = -1 / np.expm1(-step * sums) if step else 1 / sums
    doubt = 8 * EPS * np.abs(gram) * (1 + (np.abs(step * sums * gram) if step else 0))
    ridge = np.diag(_RIDGE * np.diag(gram))
    weights = np.linalg.solve(gram + ridge, Y.value)
    c, adjoint = Enclosure.exact(weights), Enclosure.exact(weights.conj().T)
    product, square = adjoint @ Y, adjoint @ (Enclosure(gram, doubt) @ c)
    size = np.trace(square.magnitude()) ** 0.5
    value = float(np.trace(product.value).real / size)
    return value, float(np.trace(product.error) / size + (_ROOM + _share(square)) * abs(value))


def absolute_integral(equations: LoopEquations, v: Array, lengths: Array) -> tuple[float, float]:
    """‖vᵀg‖₁, by a test signal that is constant over `STEPS` steps of each of these lengths.

    In discrete time the lengths count samples, and with ones the bound is the sum itself.
    """
    step, n = equations.time.step, equations.order
    whole = not step or (lengths % 1 == 0).all()
    if equations.delays or not (len(lengths) <= MOST_NODES and (lengths > 0).all() and whole):
        raise InputError(f"nodes: needs at most {MOST_NODES} lengths of steps, and no delay")
    system = equations.system()
    inputs = system.value.shape[1] - n
    modes = np.eye(n + inputs, dtype=complex)
    modes[:n, :n] = _modal_basis(system.value[:n, :n])
    basis = Enclosure.exact(modes)
    system = system @ basis  # errors are carried by absolute values, so they need modal coordinates
    held = Enclosure.exact(np.eye(inputs, n + inputs, n) * bool(step))
    dynamics = Enclosure.joined(np.vstack, [basis[:n, :n].solve(system[:n, :]), held])
    output = Enclosure.exact(_unit(v)[None]) @ system[n:, :]
    row, pieces = output[:, :n], [output[:, n:]]
    moves = {
        h: _power(dynamics, int(h)) if step else (dynamics * h).exponential() for h in {*lengths}
    }
    for length in lengths:
        rows, leap = row, moves[length][:n, :n]
        while len(rows.value) < STEPS:
            rows, leap = Enclosure.joined(np.vstack, [rows, rows @ leap]), leap @ leap
        pieces.append(rows @ moves[length][:n, n:])
        row = row @ leap
    all_ = Enclosure.joined(np.vstack, pieces)
    sizes, errors = (np.linalg.norm(part, axis=1) for part in (all_.value.real, all_.error))
    kept = sizes > 4 * errors
    return float(sizes[kept].sum()), float(errors[kept].sum() + _ROOM * sizes[kept].sum())


def sinusoidal_peak(equations: LoopEquations, omega: float, d: Array) -> tuple[float, float]:
    """The peak of e over that of d, for d = Re(d exp(jωt)). It is at most the largest ‖vᵀg‖₁."""
    e = equations.response(1j * omega, d[:, None])
    out, into = (np.linalg.norm(np.c_[z.real, z.imag], 2) for z in (e.value, d))
    return float(out / into), float((np.linalg.norm(e.error) + _ROOM * out) / into)


def _modal_basis(A: Array) -> Array:
    """The eigenvectors where they are well conditioned, and the Schur vectors otherwise."""
    if not len(A):
        return A
    t = eigenvalue_scales(A)
    A = A * t / t[:, None]
    modes = np.linalg.eig(A)[1]
    return t[:, None] * (modes if np.linalg.cond(modes) < 1e5 else linalg.schur(A, "complex")[1])


def _unit(v: Array) -> Array:
    return v / np.linalg.norm(v)


def _share(square: Enclosure) -> float:
    return float(np.trace(square.error) / np.trace(square.magnitude()))


def _power(matrix: Enclosure, exponent: int) -> Enclosure:
    if exponent == 1:
        return matrix
    half = _power(matrix, exponent // 2)
    return half @ half @ matrix if exponent % 2 else half @ half
