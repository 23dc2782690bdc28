"""The map that the mapper works on, which a load or a reset exchanges. Imports without ROS."""

import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from simsync_ros.mapping.camera_estimate import CameraEstimate, estimate_camera
from simsync_ros.mapping.open_map import OpenMap
from simsync_ros.mapping.result import MapResult
from simsync_ros.mapping.storage.notes import read_guesses, read_origin, write_guesses, write_origin
from simsync_ros.mapping.storage.store import MapWriteError
from simsync_ros.nodes.common.settings import Settings
from simsync_ros.nodes.mapper.guessed_cameras import GuessedCameras
from simsync_ros.nodes.mapper.map_folder import MapFolder
from simsync_ros.results.cameras import guess_behind


class MapInUse:
    """Changed by the mapping thread alone."""

    def __init__(self, settings: Settings, wake: Callable[[], object]) -> None:
        self.folder = MapFolder(settings.map)
        self.map = OpenMap(settings, *self.folder.active(), wake)
        self.cameras = GuessedCameras(settings.mapping.lens_error)
        self.write_error = ""  # for as long as the disk refuses
        self._settings, self._wake = settings, wake
        self._read_notes()

    def __str__(self) -> str:
        verb = "localising" if self.map.localize_only else "mapping"
        return f"{verb} in {self.path}, which holds {self.map.keyframes} keyframes"

    @property
    def path(self) -> Path:
        """Where the map's file is now."""
        return self.map.store.path

    def estimate_camera(self, result: MapResult) -> CameraEstimate | None:
        """The map's camera, if it began as a guess. From any thread."""
        guess = guess_behind(result.camera, self._guesses)
        return self.cameras.estimate(result) or (estimate_camera(guess, result) if guess else None)

    @contextmanager
    def writing(self) -> Iterator[None]:
        """End a block early if the disk refuses, and note why."""
        try:
            yield
        except MapWriteError as error:
            self.write_error = str(error)

    def retry_writing(self) -> None:
        """Try again what the disk has refused, and put back a file that has gone."""
        self.map.store.flush()
        self.write_error = ""
        self._note_guesses()

    def save(self) -> None:
        """Bring the file up to date."""
        self._note_guesses()
        self.map.checkpoint()
        self.map.store.flush()
        self.map.save_cache(whole=True)

    def switch(self, path: Path, localize_only: bool) -> bool:
        """Change to another map, or raise and stay in this one. False if it is this one."""
        old = self.map
        with self.writing():
            self.save()
        if (path, localize_only) == (self.path, old.localize_only):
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
        self._read_notes()
        return True

    def start_over(self) -> Path:
        """Begin an empty map under the same name, and return the name that this one now has."""
        path, kept = self.path, self.folder.unused_path()
        with self.writing():
            self._note_guesses()
            self.map.close()
        try:
            path.rename(kept)
        finally:
            self.map, self.write_error = OpenMap(self._settings, path, False, self._wake), ""
            self._read_notes()
        return kept

    def close(self) -> None:
        """Save the map."""
        with self.writing():
            self._note_guesses()
        self.map.close()
        self.folder.clear_active()

    def _read_notes(self) -> None:
        store = self.map.store
        self._guesses = read_guesses(store)  # replaced and never changed, as other threads read it
        if not read_origin(store) and not self.map.localize_only:
            with self.writing():
                write_origin(store, secrets.token_hex(16))
        self.origin = read_origin(store)

    def _note_guesses(self) -> None:
        """`simsync export` needs them for camera.yaml, and so does a mapper without its tracker."""
        result = self.map.result
        if self.map.localize_only or result is None or guess_behind(result.camera, self._guesses):
            return
        unfitted = replace(result, quality=replace(result.quality, lens=None))
        if guess := self.cameras.estimate(unfitted):
            self._guesses = self._guesses | {result.camera: guess.camera}
            write_guesses(self.map.store, self._guesses)
