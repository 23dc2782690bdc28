# An undistorted image with its depth. The tracker repeats it until a Correction answers it.

int64 NO_KEYFRAME=-1

uint8 DEPTH_SENSOR=0    # measured, in 1/m
uint8 DEPTH_METRIC=1    # predicted in 1/m, with some error of scale
uint8 DEPTH_RELATIVE=2  # predicted up to a scale and a shift

std_msgs/Header header  # the image's stamp and optical frame
uint64 map_id           # from MapperStatus; a mapper that has moved to another map ignores it
int64 id
int64 parent            # the keyframe it was tracked from, or NO_KEYFRAME
geometry_msgs/Transform parent_from_camera  # in units of the parent's median depth

geometry_msgs/Transform base_from_camera    # how the optical frame sits on the robot
bool mounted            # false: TF does not say, and base_from_camera is a level camera

# The pinhole camera, in pixels.
uint32 width
uint32 height
float64 fx
float64 fy
float64 cx
float64 cy
uint8[] jpeg

float32[] points          # x, y of each pixel that other frames track
float32[] inverse_depths  # at those points; NaN is unknown

uint8 depth_kind
uint32 depth_width
uint16[] inverse_depth_map  # bits of IEEE half floats, row by row; NaN is unknown

string feature_kind       # sift, orb or xfeat
float32[] feature_pixels  # x, y of each described keypoint
uint32 descriptor_size    # bytes for each
uint8[] descriptors
