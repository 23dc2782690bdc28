"""Calibrations as other tools state them, with one module for each family of formats."""

from simsync_ros.io.formats.calibration.files import (
    open_calibration,
    read_calibration,
    write_calibration,
)

__all__ = ["open_calibration", "read_calibration", "write_calibration"]
