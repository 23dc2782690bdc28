"""The robot's half, which never waits: frames in; poses and keyframes out."""
