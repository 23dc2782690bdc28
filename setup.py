"""The pip route. setup.cfg has the metadata, and colcon uses CMakeLists.txt instead."""

from pathlib import Path

from setuptools import Distribution, setup

# Once setuptools is imported, this is its own copy of distutils.
from distutils.command.install_data import install_data  # isort: skip

PACKAGE = "simsync_ros"
SHARED_FOLDERS = ("cmake", "config", "launch", "msg", "srv")
NODES = ("mapper", "player", "tracker")
FALLBACK = Path(PACKAGE, "interfaces", "fallback")


class InstallData(install_data):
    """Adds a path file, so that any program finds our `tf2_msgs` where there is no other."""

    def run(self) -> None:
        super().run()
        wheel_data = Path(self.install_dir).parent
        if wheel_data.suffix == ".data":
            is_editable = self.get_finalized_command("build_py").editable_mode
            path_file = wheel_data / "purelib" / f"{PACKAGE}_tf2.pth"
            path_file.parent.mkdir(exist_ok=True)
            path_file.write_text(f"{FALLBACK.absolute() if is_editable else FALLBACK}\n")


class DistributionWithData(Distribution):
    """An editable install runs `install_data` only if this method exists."""

    def has_data(self) -> bool:
        return True


def files_in(folder: str) -> list[str]:
    return sorted(str(path) for path in Path(folder).iterdir() if path.is_file())


setup(
    distclass=DistributionWithData,
    cmdclass={"install_data": InstallData},
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{PACKAGE}"]),
        (f"share/{PACKAGE}", ["package.xml"]),
        *((f"share/{PACKAGE}/{folder}", files_in(folder)) for folder in SHARED_FOLDERS),
        (f"lib/{PACKAGE}", [f"scripts/{node}" for node in NODES]),
    ],
)
