"""Which keyframes are joined by an edge, and the matches on it."""
