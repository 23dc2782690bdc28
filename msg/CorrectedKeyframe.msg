# The mapper's estimate of one keyframe.

int64 id
geometry_msgs/Transform map_from_camera  # of the optical frame
float32[] inverse_depths  # at the keyframe's points, in the map's unit
float32[] deviations      # their standard deviations
