# Where one frame saw a keyframe's points: enough to place it again as the map improves.

builtin_interfaces/Time stamp
int64 keyframe
geometry_msgs/Transform keyframe_from_camera  # in units of the keyframe's median depth
uint16[] indices    # which of the keyframe's points; empty for the keyframe itself
float32[] pixels    # x, y of each
uint16[] whitening  # bits of IEEE half floats: xx, xy, yy of the root of each information, 1/px
