# The parameters that most robots need to look at, at their defaults. docs/parameters.md has all.
/**:
  ros__parameters:
    depth:
      source: ""  # an ONNX depth network, or "sensor"; the launch argument `depth` sets it too
      provider: CPUExecutionProvider
    tracking:
      image_size: 640
    input:
      calibration: ""  # a YAML file, in place of camera_info
      rectified: false
      reliability: auto  # best_effort suits images that cross Wi-Fi
    frames:
      map: map
      odom: odom
      base: base_link
      publish_odom: true  # false if the robot has its own odometry
      publish_map: true
    grid:
      resolution: 0.05
      min_height: 0.1
      max_height: 1.5  # a little above the robot
    map:
      folder: ""  # empty is ~/.ros/simsync
