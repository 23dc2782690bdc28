"""The mapper's folder: the names that services may use, and which map is in use."""

import json
import time
from pathlib import Path

from simsync_ros.errors import InputError
from simsync_ros.io.atomic import replacing
from simsync_ros.mapping.storage.store_file import spare_path
from simsync_ros.nodes.common.processes import home_folder
from simsync_ros.nodes.common.settings import MapSettings


class MapFolder:
    """After a reset or a load, a note names the map in use until the mapper ends cleanly.

    So a mapper that is killed and started again with the same parameters goes on in that map.
    """

    def __init__(self, settings: MapSettings) -> None:
        self.path = Path(settings.folder or home_folder()).expanduser().resolve()
        self.path.mkdir(parents=True, exist_ok=True)
        self._configured = self.inside(settings.file), settings.localize_only
        suffix = "localizing" if settings.localize_only else "mapping"
        self._note = Path(f"{self._configured[0]}.{suffix}")

    @property
    def configured_path(self) -> Path:
        """That of `map.file`."""
        return self._configured[0]

    def inside(self, name: str) -> Path:
        """The path for a name, or an InputError if it leads out of the folder."""
        if not name.strip():
            raise InputError(f"the name is empty; give one relative to {self.path}")
        try:
            path = (self.path / name).resolve()
        except (ValueError, RuntimeError) as error:  # a NUL, or a loop of links
            raise InputError(f"{name!r} cannot be a file's name: {error}") from None
        if not path.is_relative_to(self.path):
            raise InputError(f"{name!r} is outside map.folder, {self.path}")
        return path

    def unused_path(self) -> Path:
        """Where a new map can go."""
        return spare_path(self.path / "map.db", time.time())

    def active(self) -> tuple[Path, bool]:
        """The map to open at start-up, and whether only to localise in it."""
        if not self._note.exists():
            return self._configured
        try:
            note = json.loads(self._note.read_bytes())
            path, localize_only = self.inside(note["file"]), bool(note["localize_only"])
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(f"{self._note} is damaged; delete it to open map.file") from None
        return (path, localize_only) if path.exists() else self._configured

    def set_active(self, path: Path, localize_only: bool) -> None:
        """Note the map in use."""
        note = {"file": str(path.relative_to(self.path)), "localize_only": localize_only}
        self._note.parent.mkdir(parents=True, exist_ok=True)
        with replacing(self._note) as temporary:
            temporary.write_text(json.dumps(note))

    def clear_active(self) -> None:
        """Have the next start open `map.file`."""
        if self._note.exists():
            self._note.unlink()
