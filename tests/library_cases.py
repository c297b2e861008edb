"""Small loops with known answers. Those named after IQCbeta are from that toolbox's self-test."""

import numpy as np
from scipy.signal import tf2ss

from iqcore import MatrixPlant, Problem
from iqcore_plugins.constant_scalar import ConstantScalar
from iqcore_plugins.delay import Delay
from iqcore_plugins.lti_dynamic import LtiDynamic
from iqcore_plugins.polytope import Polytope

SLOPE_BENCHMARK = ([-1, 0.2, 0.1], [1, 2, 1, 1])
NYQUIST_VALUE = 4.5894


def feedback(numerator, denominator, *blocks, e=None):
    """q = G (p + d), with e the block's input "q" or output "p", or no gain asked."""
    A, B, C, _ = tf2ss(numerator, denominator)
    gain = {None: {}, "q": {"Bd": B, "Ce": C}, "p": {"Bd": B, "Dep": 1}}[e]
    return Problem(MatrixPlant(A, Bp=B, Cq=C, **gain), blocks)


def iqcbeta_oscillator(block, gain=0.8):
    return feedback([gain], [1, 0.21, 1], block, e="p")


def iqcbeta_delay(max_delay=0.5):
    return feedback([-0.5], [1, 0.25, 1], Delay(1, max_delay), e="p")


def iqcbeta_polytope():
    A, B, C = [[-0.3, -1, 0], [1, 0, 0], [0, 0, -1]], [[1, 0], [0, 0], [0, -0.72]], [[0, 0.15, 1]]
    square = Polytope([[[a], [b]] for a in (1, -1) for b in (1, -1)])
    return Problem(MatrixPlant(A, Bp=B, Bd=B, Cq=C, Ce=C), square)


def iqcbeta_two_blocks():
    A, B = np.diag([-100, -80, -10, -8]), [[1, 0], [1, 0], [1, 0], [0, 1]]
    C = np.array([[-100, 0, 0, 0], [0, -80, 0, 0], [0, 0, 10, 8]]) / 1.5
    D = np.array([[1, 0], [1, 0], [0, 0]]) / 1.5
    plant = MatrixPlant(A, Bp=B, Bd=B, Cq=C, Ce=C, Dqp=D, Dqd=D, Dep=D, Ded=D)
    return Problem(plant, [LtiDynamic(1, 1, 1.0), LtiDynamic(1, 2, 1.0)])


def iqcbeta_repeated():
    A = -np.eye(5)
    A[:3, :3] = [[-0.37, 0.2, 0.15], [-0.24, -0.65, 0.51], [0.09, -0.53, -0.6]]
    Bp = [[-0.14, 0], [0.11, -0.1], [0, -0.83], [0, 0], [0, 0]]
    C = [[0.15, 0, 0, 1, 0], [0, 0.8, 0.4, 0, 1]]
    return Problem(MatrixPlant(A, Bp=Bp, Bd=np.eye(5, 2, -3), Cq=C, Ce=C), ConstantScalar(2, 1.0))
