"""The camera that a run has estimated."""

from pathlib import Path

from simsync_ros.geometry import Camera
from simsync_ros.io.formats.calibration import write_calibration
from simsync_ros.mapping.result import LensFit

CAMERA_FILE = "camera.yaml"


def write_camera(out_dir: Path, camera: Camera, lens: LensFit | None) -> str:
    """Write it, and describe it in a line. `lens` is the fit that it follows from, if any."""
    write_calibration(out_dir / CAMERA_FILE, camera)
    sure = f"standard deviation {lens.focal_deviation:.1%}" if lens else "a guess"
    terms = ", ".join(f"{term:.3f}" for term in camera.distortion[:2]) or "none"
    return f"Estimated focal length {camera.fx:.1f} px ({sure}), distortion {terms}: {CAMERA_FILE}"
