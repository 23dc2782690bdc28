"""What `run` and `replay` do so that a mapped recording is not lost at the last step."""

import shutil
import signal
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from simsync_ros.errors import InputError

INTERRUPTED = 130

_ECHO_SECONDS = 0.1  # `timeout` delivers one interrupt twice


def save_or_rescue(save: Callable[[Path], Path], out_dir: Path) -> Path:
    """Where `save` has put the results. If the disk has filled up, try the temporary folder."""
    try:
        return save(out_dir)
    except (OSError, InputError) as error:
        cause = getattr(error, "strerror", None) or error
        failure, refuge = f"cannot write the results to {out_dir}: {cause}", None
        try:
            save(refuge := Path(tempfile.mkdtemp(prefix="simsync-")))
        except (OSError, InputError):
            if refuge:
                shutil.rmtree(refuge, ignore_errors=True)
            raise OSError(f"{failure}; nothing in it has changed") from error
        raise OSError(f"{failure}; they are in {refuge} instead") from error


def interruption_notice(out_dir: Path, folder: Path) -> str:
    """For results that went to `folder`."""
    spared = "" if folder == out_dir else f"; the earlier results in {out_dir} are as they were"
    return f"Interrupted. What was mapped is in {folder}{spared}."


@contextmanager
def deferred_interrupt() -> Iterator[list[float]]:
    """The first SIGINT or SIGTERM is only noted, with its time. A second ends the command."""
    times: list[float] = []

    def note(*_: object) -> None:
        times.append(time.monotonic())
        if times[-1] - times[0] > _ECHO_SECONDS:
            raise KeyboardInterrupt

    is_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if is_main else ()
    former = {number: signal.signal(number, note) for number in numbers}
    try:
        yield times
    finally:
        for number, handler in former.items():
            signal.signal(number, handler)
