"""Where a keyframe's depth comes from, and how its depth map is read."""
