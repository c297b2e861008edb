"""Semidefinite programs: one way to state them and one door to the solvers."""
