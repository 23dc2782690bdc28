"""What an IMU and the base's odometry add to the images: metres, gravity and bridges."""
