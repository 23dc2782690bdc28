"""The map that the mapper works on, which a load or a reset exchanges. Imports without ROS."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from simsync_ros.mapping.open_map import OpenMap
from simsync_ros.mapping.storage.store import MapWriteError
from simsync_ros.nodes.common.settings import Settings
from simsync_ros.nodes.mapper.guessed_cameras import GuessedCameras
from simsync_ros.nodes.mapper.map_folder import MapFolder


class MapInUse:
    """Changed by the mapping thread alone."""

    def __init__(self, settings: Settings, wake: Callable[[], object]) -> None:
        self.folder = MapFolder(settings.map)
        self.map = OpenMap(settings, *self.folder.active(), wake)
        self.cameras = GuessedCameras(settings.mapping.lens_error)
        self.write_error = ""  # for as long as the disk refuses
        self._settings, self._wake = settings, wake

    def __str__(self) -> str:
        verb = "localising" if self.map.localize_only else "mapping"
        return f"{verb} in {self.map.path}, which holds {self.map.keyframes} keyframes"

    @contextmanager
    def writing(self) -> Iterator[None]:
        """End a block early if the disk refuses, and note why."""
        try:
            yield
        except MapWriteError as error:
            self.write_error = str(error)

    def retry_writing(self) -> None:
        """Try again what the disk has refused."""
        if self.write_error:
            self.map.store.flush()
            self.write_error = ""

    def switch(self, path: Path, localize_only: bool) -> bool:
        """Change to another map, or raise and stay in this one. False if it is this one."""
        old = self.map
        with self.writing():
            old.checkpoint()
        if (path, localize_only) == (old.path, old.localize_only):
            return False
        new = OpenMap(self._settings, path, localize_only, self._wake)
        try:
            new.renew_id()
            self.folder.set_active(path, localize_only)
        except OSError:
            with self.writing():
                new.close()
            raise
        with self.writing():
            old.close()
        self.map, self.write_error = new, ""
        return True

    def close(self) -> None:
        """Save the map."""
        self.map.close()
        self.folder.clear_active()
