# Sent after every image, whenever the backlog changes, and as a heartbeat.

uint8 WAITING=0   # no image so far could start a map
uint8 TRACKING=1
uint8 LOST=2
uint8 PAUSED=3

std_msgs/Header header  # of the last image that the tracker has dealt with
uint8 state
bool metric             # whether odometry is in metres
uint32 inliers
uint64 images           # dealt with so far, dropped ones included
uint32 pending_keyframes  # chosen, and not yet answered by the mapper
uint32 pending_frames     # tracked, and not yet taken in by the mapper
