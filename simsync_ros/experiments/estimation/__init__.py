"""Experiments on the non-minimal solvers."""
