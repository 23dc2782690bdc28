# What nav2.launch.py adds to nav2.yaml with a depth sensor or stereo: live obstacles.
# It puts the robot's namespace before each topic; in a file of your own, write them in full.
local_costmap:
  local_costmap:
    ros__parameters:
      plugins: [obstacle_layer, inflation_layer]  # a static layer in odom can lose its obstacles
      footprint_padding: &padding 0.05  # the robot passes sides that the camera has not seen
      obstacle_layer: &obstacle_layer
        plugin: nav2_costmap_2d::ObstacleLayer
        # A costmap takes heights in odom or map, whose z drifts. The tracker has already left the
        # floor and the ceiling out of the cloud that marks, so no height is refused here.
        min_obstacle_height: -1000.0
        max_obstacle_height: 1000.0
        observation_sources: above_floor all_depth
        above_floor:
          topic: simsync/obstacles_above_floor
          data_type: PointCloud2
          marking: true
          clearing: false
          obstacle_max_range: 2.5
          min_obstacle_height: -1000.0
          max_obstacle_height: 1000.0
        all_depth:
          topic: simsync/obstacles
          data_type: PointCloud2
          marking: false
          clearing: true
          raytrace_min_range: 0.7  # nearer, a low obstacle is under the camera's view
          raytrace_max_range: 2.5  # no farther than the marks, or it would erase walls
          min_obstacle_height: -1000.0
          max_obstacle_height: 1000.0
global_costmap:
  global_costmap:
    ros__parameters:
      plugins: [static_layer, obstacle_layer, inflation_layer]
      footprint_padding: *padding
      obstacle_layer:
        <<: *obstacle_layer
        combination_method: 0  # what the camera sees overrides the map, where things have moved
collision_monitor:
  ros__parameters:
    base_shift_correction: false  # it would hold each command until TF reaches the present
    source_timeout: 0.5  # wheels keep the pose usable when the camera is covered
    observation_sources: [depth]
    depth:
      type: pointcloud
      topic: simsync/obstacles
      min_height: 0.15  # above base_link
      max_height: 1.5
    FootprintApproach:
      footprint_topic: local_costmap/published_footprint  # Jazzy's ignores the namespace
