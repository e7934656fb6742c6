"""Holds the library's log back until the input has passed, so that an error stands alone."""

import contextlib
import logging
import sys
from collections.abc import Iterator

_waiting: list[str] = []


class _Holder(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _waiting.append("warning: " * (record.levelno >= logging.WARNING) + record.getMessage())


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
