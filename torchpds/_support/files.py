"""Writing files whole or not at all."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only if the block ends without an error."""
    with replacing_all([path]) as (file,):
        yield file


@contextlib.contextmanager
def replacing_all(paths: Sequence[str | os.PathLike[str]]) -> Iterator[list[BinaryIO]]:
    """Likewise for several. None takes its place until all are on the disk."""
    files: list[BinaryIO] = []
    partials: list[tuple[BinaryIO, Path, Path]] = []
    with contextlib.ExitStack() as stack:
        for path in map(Path, paths):
            if path.exists() and not path.is_file():  # a pipe or device; a folder raises
                files.append(stack.enter_context(path.open("wb")))
                continue
            if not path.parent.is_dir():
                raise FileNotFoundError(
                    f"Cannot write {path}: create the folder {path.parent} first."
                )
            path = path.resolve()
            partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
            stack.callback(partial.unlink, missing_ok=True)
            files.append(stack.enter_context(partial.open("xb")))
            partials.append((files[-1], partial, path))
            if path.exists():  # before anything private is in it
                _copy_access(path, partial)
        yield files
        for file in files:
            file.flush()
        for file, _, _ in partials:
            os.fsync(file.fileno())
            file.close()
        for _, partial, path in partials:
            partial.replace(path)


def _copy_access(old: Path, new: Path) -> None:
    with contextlib.suppress(OSError, AttributeError):  # it may not be ours to give
        os.chown(new, -1, old.stat().st_gid)
    with contextlib.suppress(OSError):  # some file systems have no modes
        shutil.copymode(old, new)
