# The mapper's heartbeat.

uint64 map_id   # changes when the map is reset or another is loaded
int64 keyframe  # received and not yet answered, or Keyframe.NO_KEYFRAME
uint64 batch    # the last TrackedFrames that was taken in
