"""When a frame becomes a keyframe, and what it then carries."""
