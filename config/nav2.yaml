# What nav2.launch.py changes in Nav2's own nav2_params.yaml, for a robot without a lidar.
# null removes a parameter. With measured depth, nav2_obstacles.yaml is laid over the result.
bt_navigator:
  ros__parameters:
    odom_topic: simsync/odometry
    default_server_timeout: 1000  # ms; with 20, a goal fails when mapping keeps the cores busy
controller_server:
  ros__parameters:
    odom_topic: simsync/odometry
    FollowPath:
      vx_min: 0.0  # turn rather than reverse, since the camera looks ahead
    progress_checker:
      plugin: nav2_controller::PoseProgressChecker  # for which turning is progress
velocity_smoother:
  ros__parameters:
    odom_topic: simsync/odometry
local_costmap:
  local_costmap:
    ros__parameters:
      plugins: [static_layer, inflation_layer]
      static_layer:
        plugin: nav2_costmap_2d::StaticLayer
        map_subscribe_transient_local: true
      initial_transform_timeout: 31536000.0  # a year: there is no TF until the camera is placed
      filters: null  # Kilted's hold placeholders that only its bringup_launch.py fills in
      keepout_filter: null
global_costmap:
  global_costmap:
    ros__parameters:
      plugins: [static_layer, inflation_layer]
      initial_transform_timeout: 31536000.0
      filters: null
      keepout_filter: null
      speed_filter: null
collision_monitor:
  ros__parameters:
    base_frame_id: base_link
    scan:
      enabled: false  # a source that stays silent stops the robot
