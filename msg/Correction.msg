# The mapper's answer to a keyframe, sent once that keyframe is safe in the map file.

uint64 map_id
int64 keyframe
CorrectedKeyframe[] keyframes  # that keyframe and its neighbours; empty if it was unusable
bool in_main_segment           # false while they are apart from the published map
