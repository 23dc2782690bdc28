# A keyframe with what a second camera, an IMU or the base's odometry measured for it.
# It travels in place of the plain Keyframe, and is answered and repeated in the same way.

Keyframe keyframe

# Stereo, unless the deviations are empty. The keyframe's inverse depths are then its disparities'.
float32[] disparity_deviations  # of each point's inverse depth, in 1/m; NaN is unmatched
float32 row_error               # pixels by which the rows of the rectified images miss each other

# The IMU since the keyframe before, on the camera's clock
geometry_msgs/Transform camera_from_imu
float64[] imu_noise     # gyroscope, accelerometer and their random walks; empty without an IMU
int64[] imu_stamps      # nanoseconds
float64[] imu_readings  # three rates in rad/s and three accelerations in m/s^2 for each stamp

# The base's odometry at the images since the keyframe before
int64[] odometry_stamps
float64[] odometry_poses  # [R | t] from the camera to odom, row by row, for each stamp
