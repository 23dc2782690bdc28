"""Map files of rendered walks."""

import tempfile
from pathlib import Path

from driving import WITH_SENSOR, drive

from simsync_ros.mapping.mapper import Mapper
from simsync_ros.mapping.storage.store import MapStore
from simsync_ros.offline.saved_map import read_map
from simsync_ros.results.products import write_map

VERSION_1 = Path(__file__).parent / "mapping/storage/formats/version_1.db"


def save_map(path, footage, config=WITH_SENSOR, camera=None, notes=None):
    """Map the footage as the nodes do. `camera` is what the tracker is told, if not the truth."""
    run = drive(footage, config, camera or footage.camera)
    run.mapper.solve(final=True)
    write_map(Path(path), run.mapper, None)
    with MapStore(path) as store:
        for name, text in (notes or {}).items():
            store.set_note(name, text)
    return path


def reopened(mapper, config=None):
    """A mapper that has this one's state from a map file, and is independent of it."""
    with tempfile.TemporaryDirectory() as folder:
        write_map(Path(folder, "map.db"), mapper, None)
        state = read_map(Path(folder, "map.db"), mapper.config).state
    return Mapper(config or mapper.config, state)
