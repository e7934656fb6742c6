"""The folders of training runs."""

import itertools
import time
from pathlib import Path
from typing import Any

from .. import storage
from .._compat.runs import upgrade_checkpoint

ROOT = Path("runs")


def check_unused(out: Path | None) -> None:
    if out and out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise ValueError(f"{out} already holds something; choose another --out, or add --resume.")


def create(out: Path | None, settings: dict[str, Any]) -> Path:
    """A new run, which can be resumed from this moment on."""
    name = f"{settings['task']}-{time.strftime('%Y%m%d-%H%M%S')}"
    for attempt in itertools.count(1):
        folder = out or ROOT / (name if attempt == 1 else f"{name}-{attempt}")
        try:
            folder.mkdir(parents=True, exist_ok=out is not None)
            break
        except FileExistsError:
            if out:
                raise
    storage.write({"settings": settings}, folder / "checkpoint.pt")
    return folder


def reopen(out: Path | None, given: dict[str, Any]) -> tuple[Path, dict[str, Any]]:
    """The run to resume (by default, the latest) and its checkpoint, which `given` must match."""
    found = list(out.glob("checkpoint.pt") if out else ROOT.glob("*/checkpoint.pt"))
    if not found:
        raise ValueError(f"{out or ROOT} has no checkpoint to resume; train without --resume.")
    path = max(found, key=lambda path: path.stat().st_mtime)
    saved = storage.read(path, "checkpoint")
    upgrade_checkpoint(saved)
    for name, value in given.items():
        if (kept := saved["settings"].get(name)) != value and name not in ("data", "labels"):
            raise ValueError(
                f"{path.parent} was started with {name} = {kept}, not {value}; drop that option, "
                "or start a new run."
            )
    return path.parent, saved
