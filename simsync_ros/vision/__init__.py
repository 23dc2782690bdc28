"""Depth, features and frame tracking."""
