"""The pose of each frame against nearby keyframes, by patch alignment."""
