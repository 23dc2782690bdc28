"""The pip route. setup.cfg has the metadata, and colcon uses CMakeLists.txt instead."""

from pathlib import Path

from setuptools import setup

PACKAGE = "simsync_ros"
SHARED_FOLDERS = ("cmake", "config", "launch", "msg", "srv")
NODES = ("mapper", "player", "tracker")


def files_in(folder: str) -> list[str]:
    return sorted(str(path) for path in Path(folder).iterdir() if path.is_file())


setup(
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{PACKAGE}"]),
        (f"share/{PACKAGE}", ["package.xml"]),
        *((f"share/{PACKAGE}/{folder}", files_in(folder)) for folder in SHARED_FOLDERS),
        (f"lib/{PACKAGE}", [f"scripts/{node}" for node in NODES]),
    ],
)
