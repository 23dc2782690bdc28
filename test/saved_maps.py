"""Map files of rendered walks."""

from pathlib import Path

from driving import WITH_SENSOR, drive

from simsync_ros.mapping.storage.store import MapStore

VERSION_1 = Path(__file__).parent / "mapping/storage/formats/version_1.db"


def save_map(path, footage, config=WITH_SENSOR, camera=None, notes=None):
    """Map the footage as the nodes do. `camera` is what the tracker is told, if not the truth."""
    run = drive(footage, config, camera or footage.camera)
    run.mapper.solve(final=True)
    with MapStore(path) as store:
        for keyframe in run.keyframes:
            store.add_keyframe(keyframe)
        store.checkpoint(run.mapper.state(), run.mapper.keyframe_ids())
        for name, text in (notes or {}).items():
            store.set_note(name, text)
    return path
