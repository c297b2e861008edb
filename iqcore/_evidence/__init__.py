"""Simulate the true loop, and search it for the worst case."""

from iqcore._evidence.search import FalseCertificateError, falsify
from iqcore._evidence.simulation import Simulation, simulate
from iqcore._evidence.witness import Witness

__all__ = ["FalseCertificateError", "Simulation", "Witness", "falsify", "simulate"]
