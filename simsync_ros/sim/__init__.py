"""Simulated problems and scenes with ground truth."""
