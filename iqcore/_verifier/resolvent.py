"""The transfer matrix of a large system at many points, each with its error and in O(n²).

Let T = zI - A, and let x and y be near T⁻¹B and C T⁻¹, with the residuals r = B - T x and
l = C - y T. Then C T⁻¹B = C x + y r + l T⁻¹ r exactly. The last term is of second order, so a crude
bound on T⁻¹ will do. For any V, W and diagonal Λ, put R = V (zI - Λ)⁻¹ W. Then

    I - T R = I - V W + (A V - V Λ) (zI - Λ)⁻¹ W,

and if the norm of that is below one half, T is regular and ‖T⁻¹‖ ≤ 2 ‖R‖. The computed modes serve
as V, W and Λ, and nothing rests on their accuracy.
"""

from __future__ import annotations

import numpy as np

from iqcore._linear.arrays import Array
from iqcore._linear.scaling import eigenvalue_scales
from iqcore._verifier.enclosures import Enclosure

_MOST_MISS = 0.4
"""Below one half by far more than the rounding of the norms."""


class Resolvent:
    """Of [A B; C D] with `order` states. May raise `LinAlgError`."""

    def __init__(self, system: Enclosure, order: int) -> None:
        n, t = order, eigenvalue_scales(system.value[:order, :order].real)
        down, across = (np.r_[t, np.ones(size - n)] for size in system.value.shape)
        system = Enclosure(*(m * across / down[:, None] for m in (system.value, system.error)))
        self._A, self._B = system[:n, :n], system[:n, n:]
        self._C, self._D = system[n:, :n], system[n:, n:]
        self._poles, self._V = np.linalg.eig(self._A.value.real)
        self._W, V = np.linalg.inv(self._V), Enclosure.exact(self._V)
        self._sizes = _norm(np.abs(self._V)), _norm(np.abs(self._W))
        inversion = V @ Enclosure.exact(self._W) - Enclosure.exact(np.eye(n))
        modes = self._A @ V - V @ Enclosure.exact(np.diag(self._poles))
        self._misses = _norm(inversion.magnitude()), _norm(modes.magnitude())
        self._driven, self._seen = self._W @ self._B.value, self._C.value @ self._V

    def at(self, point: complex, doubt: float) -> Enclosure | None:
        """It holds within `doubt` of the point. None if the modes are too poor for a tight one."""
        gains = 1 / (point - self._poles)
        (V, W), (inversion, modes) = self._sizes, self._misses
        reach = np.abs(gains).max() * W
        if not inversion + (modes + doubt * V) * reach < _MOST_MISS:
            return None
        x = Enclosure.exact(self._V @ (gains[:, None] * self._driven))
        y = Enclosure.exact(self._seen * gains @ self._W)
        on_inputs, on_outputs = (
            Enclosure(point * eye, doubt * eye) for eye in map(np.eye, self._D.value.shape[::-1])
        )
        right = self._B + self._A @ x - x @ on_inputs
        left = self._C + y @ self._A - on_outputs @ y
        first = self._D + self._C @ x + y @ right
        rest = 2 * V * reach * np.outer(left.magnitude().sum(axis=1), right.magnitude().max(axis=0))
        return Enclosure(first.value, first.error + rest) if (rest <= first.error).all() else None


def _norm(magnitudes: Array) -> float:
    return float(magnitudes.sum(axis=1).max())
