"""Which keyframes a map takes."""

import cv2

from simsync_ros.errors import InputError
from simsync_ros.mapping.linking.edges import decode_image
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.vision.noise import DEPTH_NOISE
from simsync_ros.vision.records import Keyframe


def check_keyframe(keyframe: Keyframe, member: Vertex | None) -> None:
    """Refuse a keyframe that is malformed, or that cannot share a map with one of its members."""
    points, camera = keyframe.points, keyframe.camera
    inside = (points >= 0) & (points <= (camera.width, camera.height))
    if not len(points) or keyframe.inverse_depths.shape != (len(points),) or not inside.all():
        raise InputError(f"keyframe {keyframe.id} has no points, or points outside its image")
    if min(keyframe.inverse_depth_map.shape) < 2:
        raise InputError(f"keyframe {keyframe.id} has no depth map")
    seen = keyframe.disparities
    if seen and not seen.inverse_depths.shape == seen.deviations.shape == (len(points),):
        raise InputError(f"keyframe {keyframe.id} has disparities that are not of its points")
    decode_image(keyframe, cv2.IMREAD_GRAYSCALE)
    if member is None:
        return
    kinds = keyframe.depth_kind, member.keyframe.depth_kind
    if DEPTH_NOISE[kinds[0]].fixed_scale != member.noise.fixed_scale:
        raise InputError(
            f"the map was made with {kinds[1].value} depth, but keyframe {keyframe.id} has "
            f"{kinds[0].value} depth; use the map's depth.source or start a new map"
        )
    if keyframe.features.kind != member.keyframe.feature_kind:
        raise InputError(
            f"the map was made with {member.keyframe.feature_kind} features, but keyframe "
            f"{keyframe.id} has {keyframe.features.kind}; use the map's features.source"
        )
