"""The pip route. setup.cfg has the metadata, and colcon uses CMakeLists.txt instead."""

import configparser
import site
import sys
from importlib import metadata
from pathlib import Path

from setuptools import Distribution, setup

# Once setuptools is imported, this is its own copy of distutils.
from distutils.command.install_data import install_data  # isort: skip

PACKAGE = "simsync_ros"
SHARED_FOLDERS = ("cmake", "config", "launch", "msg", "srv")
NODES = ("gate", "mapper", "player", "tracker")
ACCELERATED_RUNTIMES = ("onnxruntime-gpu", "onnxruntime-openvino", "onnxruntime-rocm")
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


def requirements() -> list[str]:
    """Those of setup.cfg, but an accelerated onnxruntime stays if the environment has one.

    pip would write the plain one over it. Build isolation hides the environment from `sys.path`,
    so its folders are named here.
    """
    settings = configparser.ConfigParser()
    settings.read("setup.cfg")
    wanted = settings["options"]["install_requires"].strip().splitlines()
    folders = site.getsitepackages()
    if site.ENABLE_USER_SITE:
        folders.append(site.getusersitepackages())
    for name in ACCELERATED_RUNTIMES:
        if any(metadata.distributions(name=name, path=folders)):
            print(f"{PACKAGE}: keeping {name} in place of onnxruntime", file=sys.stderr)
            return [line.replace("onnxruntime", name) for line in wanted]
    return wanted


def files_in(folder: str) -> list[str]:
    return sorted(str(path) for path in Path(folder).iterdir() if path.is_file())


setup(
    distclass=DistributionWithData,
    install_requires=requirements(),
    cmdclass={"install_data": InstallData},
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{PACKAGE}"]),
        (f"share/{PACKAGE}", ["package.xml"]),
        *((f"share/{PACKAGE}/{folder}", files_in(folder)) for folder in SHARED_FOLDERS),
        (f"lib/{PACKAGE}", [f"scripts/{node}" for node in NODES]),
    ],
)
