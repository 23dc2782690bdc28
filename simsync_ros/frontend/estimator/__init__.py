"""Pose, velocity, biases and their covariance, from images, an IMU and wheels."""
