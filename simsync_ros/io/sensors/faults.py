"""How a fault that does not stop the work is told."""

import logging
from collections.abc import Callable

Warn = Callable[[str, str], None]  # takes the subject and the text, as a node's diagnostics do

_log = logging.getLogger(__name__)


def warn_once() -> Warn:
    """Logs the first text on each subject."""
    told: set[str] = set()

    def warn(subject: str, text: str) -> None:
        if subject not in told:
            told.add(subject)
            _log.warning("%s", text)

    return warn
