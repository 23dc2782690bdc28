"""The mapper node: keyframes in; corrections, the map and its certificate out."""
