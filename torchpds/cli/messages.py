"""Holds the library's log back until the input has passed, so that an error stands alone."""

import contextlib
import logging
import sys
from collections.abc import Iterator

_waiting: list[str] = []


class _Holder(logging.Handler):
    """Takes each message once."""

    def __init__(self) -> None:
        super().__init__()
        self.seen: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        line = "warning: " * (record.levelno >= logging.WARNING) + record.getMessage()
        if line not in self.seen:
            self.seen.add(line)
            _waiting.append(line)


@contextlib.contextmanager
def held() -> Iterator[None]:
    logger, holder = logging.getLogger("torchpds"), _Holder()
    level = logger.level
    logger.addHandler(holder)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(holder)
        logger.setLevel(level)
        _waiting.clear()


def flush() -> None:
    """Print what has been held to standard error."""
    while _waiting:
        print(_waiting.pop(0), file=sys.stderr)
