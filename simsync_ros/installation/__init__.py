"""Where this installation keeps its files, and what it needs of its libraries."""

from pathlib import Path


def share_directory() -> Path:
    """The folder that holds `config/`, `launch/` and `msg/`, under pip, colcon or in a checkout."""
    package = Path(__file__).absolute().parents[1]
    if (package.parent / "package.xml").is_file():
        return package.parent
    for prefix in package.parents:
        share = prefix / "share" / "simsync_ros"
        if (share / "package.xml").is_file():
            return share
    raise FileNotFoundError(f"share/simsync_ros is missing above {package}: install it again")
