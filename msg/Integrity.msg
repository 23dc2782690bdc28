# Whether simsync/pose may be steered by. Sent with every image, and at 5 Hz or more without.

std_msgs/Header header  # the stamp of the last image, and the map's frame
bool usable
float64 position_bound  # three standard deviations of the error within the map; inf without a pose
float64 heading_bound   # the same in radians
bool metric             # whether position_bound is in metres, or else in the map's own unit
string reason           # why it is not usable
