"""Recordings as sequences of frames, with one module for each layout."""
