"""What the map holds: keyframes, the edges between them, and the frames in between."""
