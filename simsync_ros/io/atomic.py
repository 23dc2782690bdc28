"""Replacing a file so that a reader, or a crash, sees the old content or the new, never a part."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PARTIAL = ".partial-"  # how the name of unfinished work begins


@contextmanager
def replacing(path: Path | str) -> Iterator[Path]:
    """Give a free name to write to, which becomes `path` if the block ends without an error.

    The name has the suffix of `path`, since many writers choose their format by it.
    """
    path = Path(path)
    temporary = path.with_name(f"{PARTIAL}{secrets.token_hex(6)}{path.suffix}")
    try:
        yield temporary
        synchronize(temporary)
        os.replace(temporary, path)
    except OSError as error:
        if error.errno is None or error.filename not in (None, temporary, str(temporary)):
            raise
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        with suppress(OSError):
            temporary.unlink()
    synchronize(path.parent)


def write_text(path: Path, text: str) -> None:
    """Replace a file with UTF-8 text."""
    with replacing(path) as temporary:
        # A file name that is not valid UTF-8 arrives as lone surrogates.
        temporary.write_text(text, encoding="utf-8", errors="replace")


def synchronize(path: Path) -> None:
    """Have a file, or a folder's list of names, outlast a power cut."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError:
        if not path.is_dir():  # some file systems cannot do it for a folder
            raise
