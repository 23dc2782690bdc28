"""Aligning matched points despite outliers."""
