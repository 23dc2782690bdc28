"""Recordings, calibrations, point clouds and result files."""
