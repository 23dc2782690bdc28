"""Calibrations as other tools state them, with one module for each family of formats."""

from simsync_ros.io.formats.calibration.files import (
    CALIBRATION_FILE,
    open_calibration,
    write_calibration,
)

__all__ = ["CALIBRATION_FILE", "open_calibration", "write_calibration"]
