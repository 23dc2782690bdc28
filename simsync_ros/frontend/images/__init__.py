"""Aligning images to the keyframes at hand."""
