"""Distinctive points of an image, their descriptors, and matches between those."""
