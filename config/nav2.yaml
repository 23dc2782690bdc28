# What nav2.launch.py changes in Nav2's own nav2_params.yaml, for a robot without a lidar.
# The grid changes only with keyframes: give the costmaps a live sensor for obstacles that move.
bt_navigator:
  ros__parameters:
    odom_topic: simsync/odometry
controller_server:
  ros__parameters:
    odom_topic: simsync/odometry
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
global_costmap:
  global_costmap:
    ros__parameters:
      plugins: [static_layer, inflation_layer]
collision_monitor:
  ros__parameters:
    base_frame_id: base_link
    scan:
      enabled: false  # a source that stays silent stops the robot
