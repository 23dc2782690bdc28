"""Bundle adjustment of poses and depths."""
