"""Tables of IMU readings, as EuRoC's `imu0/data.csv`."""

from collections.abc import Iterator
from pathlib import Path

from simsync_ros.io.text.decoding import MEGABYTE, number, read_text
from simsync_ros.io.text.tables import stamp_ns, table

MAX_IMU_BYTES = 256 * MEGABYTE

_COLUMNS = (
    "timestamp|time|stamp|t",
    *(f"w{axis}|wrss{axis}|omega{axis}|g{axis}|gyro{axis}" for axis in "xyz"),
    *(f"a{axis}|arss{axis}|alpha{axis}|acc{axis}|accel{axis}" for axis in "xyz"),
)


def read_imu(path: Path | str) -> Iterator[tuple[int, list[float]]]:
    """Each row's stamp in nanoseconds, with its three rates and three accelerations."""
    for line, fields in table(read_text(path, MAX_IMU_BYTES), path, _COLUMNS):
        yield stamp_ns(fields[0], path, line, 1), [number(f, path, line) for f in fields[1:]]
