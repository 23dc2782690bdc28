"""From topics and TF to calibrated frames."""
