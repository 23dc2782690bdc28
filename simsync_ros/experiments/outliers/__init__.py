"""Experiments on wrong matches and false loops."""
