"""From the camera's image to the one that is tracked."""
