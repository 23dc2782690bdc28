"""What to say of frames that TF lacks, which it often has under a robot's prefix."""

from collections.abc import Collection


def prefixed(frames: Collection[str], **wanted: str) -> str:
    """Advice on the `frames` parameters whose frame is there only with a prefix, or else empty."""
    found = {
        parameter: sorted(
            frame
            for frame in frames
            if frame.endswith((f"/{name}", f"_{name}")) or name.endswith(f"/{frame}")
        )
        for parameter, name in wanted.items()
        if name not in frames
    }
    advice = [f"frames.{key} to {' or '.join(names)}" for key, names in found.items() if names]
    return f"the frames have another prefix, so set {' and '.join(advice)}" if advice else ""


def no_odometry_in(frames: Collection[str], odom: str, base: str) -> str:
    """Why TF gives no odometry."""
    cure = prefixed(frames, odom=odom, base=base)
    return f"TF has no {odom} -> {base}, which the odometry is to come from; " + (
        cure or "the robot's odometry must publish it, or set frames.odom and frames.base"
    )
