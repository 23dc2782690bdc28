"""Records to messages and back. ROS validates nothing, so what comes back is checked here."""

import array
from typing import Any

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Point, Pose, Quaternion, Transform, TransformStamped, Vector3
from sensor_msgs.msg import CameraInfo, Image
from std_msgs.msg import Header

from simsync_ros import msg
from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.io.formats.transforms import pose_of
from simsync_ros.io.text.tables import NANOSECONDS
from simsync_ros.sync import Certificate
from simsync_ros.vision.records import (
    CorrectedKeyframe,
    Correction,
    DepthKind,
    Features,
    Keyframe,
    TrackedFrame,
)

_DEPTH_KINDS = {
    DepthKind.STEREO: msg.Keyframe.DEPTH_SENSOR,  # told apart by its disparities
    DepthKind.SENSOR: msg.Keyframe.DEPTH_SENSOR,
    DepthKind.METRIC: msg.Keyframe.DEPTH_METRIC,
    DepthKind.RELATIVE: msg.Keyframe.DEPTH_RELATIVE,
    DepthKind.ON_SITE: 3,  # these two have no constant, since a released message never changes
    DepthKind.OFF_SITE: 4,
}


def time_message(stamp_ns: int) -> Time:
    """A stamp as a message."""
    seconds, nanoseconds = divmod(int(stamp_ns), NANOSECONDS)
    return Time(sec=seconds, nanosec=nanoseconds)


def stamp_of(time: Time) -> int:
    """A stamp in nanoseconds."""
    return time.sec * NANOSECONDS + time.nanosec


def header(stamp_ns: int, frame: str) -> Header:
    """A header."""
    return Header(stamp=time_message(stamp_ns), frame_id=frame)


def vector_message(vector: Array, kind: Any = Vector3) -> Any:
    """Three numbers as a Vector3 or a Point."""
    x, y, z = map(float, vector)
    return kind(x=x, y=y, z=z)


def pose_message(position: Array, quaternion: Array) -> Pose:
    """A position and a quaternion (x, y, z, w) as a Pose."""
    return Pose(position=vector_message(position, Point), orientation=_quaternion(quaternion))


def transform_message(pose: Sim3) -> Transform:
    """A rigid pose as a Transform."""
    return Transform(
        translation=vector_message(pose.translation), rotation=_quaternion(pose.quaternion)
    )


def tf_message(stamp_ns: int, parent: str, child: str, pose: Sim3) -> TransformStamped:
    """`parent_from_child` as an edge of the TF tree."""
    return TransformStamped(
        header=header(stamp_ns, parent), child_frame_id=child, transform=transform_message(pose)
    )


def pose_from(message: Transform | Pose) -> Sim3:
    """A Transform or a Pose as a rigid pose."""
    if isinstance(message, Pose):
        rotation, shift = message.orientation, message.position
    else:
        rotation, shift = message.rotation, message.translation
    if (pose := pose_of(shift, rotation)) is None:
        raise InputError("a transform holds NaN, infinity or an all-zero quaternion")
    return pose


def packed(values: Array, dtype: Any) -> array.array:
    """An array as a sequence field, which takes an ndarray hundreds of times more slowly."""
    code = "H" if dtype is np.float16 else np.dtype(dtype).char
    return array.array(code, np.asarray(values, dtype).tobytes())


def image_message(pixels: Array, encoding: str, image_header: Header) -> Image:
    """Pixels (H, W) or (H, W, C) as an Image. cv_bridge cannot encode under NumPy 2."""
    height, width = pixels.shape[:2]
    data = array.array("B")
    data.frombytes(np.ascontiguousarray(pixels).data.cast("B"))
    return Image(
        header=image_header,
        height=height,
        width=width,
        encoding=encoding,
        step=pixels.nbytes // height,
        data=data,
    )


def camera_message(camera: Camera) -> CameraInfo:
    """A calibration as CameraInfo, without a header."""
    return CameraInfo(
        width=camera.width,
        height=camera.height,
        distortion_model=camera.model,
        d=[float(value) for value in camera.distortion],
        k=camera.matrix.ravel(),
        r=np.eye(3).ravel(),
        p=np.c_[camera.matrix, np.zeros(3)].ravel(),
    )


def keyframe_message(
    keyframe: Keyframe, frame: str, base_from_camera: Sim3, mounted: bool
) -> msg.Keyframe:
    """A keyframe as a message, with `map_id` left to the sender."""
    camera, features = keyframe.camera, keyframe.features
    return msg.Keyframe(
        header=header(keyframe.stamp_ns, frame),
        id=int(keyframe.id),
        parent=int(keyframe.parent),
        parent_from_camera=transform_message(keyframe.parent_from_camera),
        base_from_camera=transform_message(base_from_camera),
        mounted=mounted,
        width=int(camera.width),
        height=int(camera.height),
        fx=float(camera.fx),
        fy=float(camera.fy),
        cx=float(camera.cx),
        cy=float(camera.cy),
        jpeg=array.array("B", keyframe.jpeg),
        points=packed(keyframe.points, np.float32),
        inverse_depths=packed(keyframe.inverse_depths, np.float32),
        depth_kind=_DEPTH_KINDS[keyframe.depth_kind],
        depth_width=keyframe.inverse_depth_map.shape[1],
        inverse_depth_map=packed(keyframe.inverse_depth_map, np.float16),
        feature_kind=features.kind,
        feature_pixels=packed(features.pixels, np.float32),
        descriptor_size=features.descriptors.shape[1],
        descriptors=packed(features.descriptors, np.uint8),
    )


def keyframe_from(message: msg.Keyframe) -> Keyframe:
    """The record in a Keyframe message."""
    kinds = {code: kind for kind, code in _DEPTH_KINDS.items()}
    if message.depth_kind not in kinds:
        raise InputError(f"its depth_kind is {message.depth_kind}")
    points = unpacked(message, "points", np.float32, (-1, 2))
    pixels = unpacked(message, "feature_pixels", np.float32, (-1, 2))
    descriptor_shape = (len(pixels), message.descriptor_size)
    return Keyframe(
        id=message.id,
        stamp_ns=stamp_of(message.header.stamp),
        parent=message.parent,
        parent_from_camera=pose_from(message.parent_from_camera),
        camera=Camera(
            message.width, message.height, message.fx, message.fy, message.cx, message.cy
        ),
        jpeg=bytes(message.jpeg),
        points=points,
        inverse_depths=unpacked(message, "inverse_depths", np.float32, (len(points),)),
        inverse_depth_map=unpacked(
            message, "inverse_depth_map", np.float16, (-1, message.depth_width)
        ),
        depth_kind=kinds[message.depth_kind],
        features=Features(
            message.feature_kind,
            pixels,
            unpacked(message, "descriptors", np.uint8, descriptor_shape),
        ),
    )


def frame_message(frame: TrackedFrame) -> msg.TrackedFrame:
    """A tracked frame as a message."""
    return msg.TrackedFrame(
        stamp=time_message(frame.stamp_ns),
        keyframe=int(frame.keyframe),
        keyframe_from_camera=transform_message(frame.keyframe_from_camera),
        indices=packed(frame.indices, np.uint16),
        pixels=packed(frame.pixels, np.float32),
        whitening=packed(frame.whitening, np.float16),
    )


def frame_from(message: msg.TrackedFrame) -> TrackedFrame:
    """The record in a TrackedFrame message."""
    count = len(message.indices)
    return TrackedFrame(
        stamp_ns=stamp_of(message.stamp),
        keyframe=message.keyframe,
        keyframe_from_camera=pose_from(message.keyframe_from_camera),
        indices=unpacked(message, "indices", np.uint16, (count,)),
        pixels=unpacked(message, "pixels", np.float32, (count, 2)),
        whitening=unpacked(message, "whitening", np.float16, (count, 3)),
    )


def correction_message(correction: Correction, map_id: int, upright: Sim3) -> msg.Correction:
    """A correction as a message, moved by `upright` from the solver's frame into the map's."""
    return msg.Correction(
        map_id=map_id,
        keyframe=int(correction.keyframe),
        keyframes=[
            msg.CorrectedKeyframe(
                id=int(keyframe.id),
                map_from_camera=transform_message(upright @ keyframe.map_from_camera),
                inverse_depths=packed(keyframe.inverse_depths, np.float32),
                deviations=packed(keyframe.deviations, np.float32),
            )
            for keyframe in correction.keyframes
        ],
        in_main_segment=bool(correction.in_main_segment),
    )


def correction_from(message: msg.Correction) -> Correction:
    """The record in a Correction message."""
    keyframes = tuple(
        CorrectedKeyframe(
            id=entry.id,
            map_from_camera=pose_from(entry.map_from_camera),
            inverse_depths=unpacked(entry, "inverse_depths", np.float32, (-1,)),
            deviations=unpacked(entry, "deviations", np.float32, (len(entry.inverse_depths),)),
        )
        for entry in message.keyframes
    )
    return Correction(message.keyframe, keyframes, message.in_main_segment)


def certificate_message(certificate: Certificate, metric: bool, of: Header) -> msg.Certificate:
    """A certificate as a message, under the header of the path that it speaks of."""
    return msg.Certificate(
        header=of,
        certified=bool(certificate.certified),
        reason=certificate.reason,
        cost=float(certificate.cost),
        lower_bound=float(certificate.lower_bound),
        suboptimality=float(certificate.suboptimality),
        solve_seconds=float(certificate.solve_seconds),
        metric=bool(metric),
    )


def _quaternion(quaternion: Array) -> Quaternion:
    x, y, z, w = map(float, quaternion)
    return Quaternion(x=x, y=y, z=z, w=w)


def unpacked(message: Any, name: str, dtype: Any, shape: tuple[int, ...]) -> Array:
    """The inverse of `packed`, for the field of that name."""
    values = np.frombuffer(getattr(message, name), dtype)
    try:
        return values.reshape(shape).copy()
    except ValueError:
        raise InputError(f"its {name} has {len(values)} values, for the shape {shape}") from None
