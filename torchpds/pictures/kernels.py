"""Reads the kernel of a blur."""

import logging
import os
import re
from pathlib import Path

import numpy as np

from . import photographs
from .photograph import ALPHA

WIDEST = 257  # pixels


def read_kernel(path: str | os.PathLike[str]) -> np.ndarray:
    """From rows of numbers, a .npy file or a picture, scaled to sum to 1."""
    with open(path, "rb") as file:
        start = file.read(1 << 24)
    if photographs.format_of(start):
        photograph = photographs.read(path)
        kernel = photograph.pixels[..., : photograph.colours].mean(2, np.float64)
        if photograph.extra_kinds == (ALPHA,):  # as for a blur drawn on a transparent ground
            kernel = kernel * photograph.pixels[..., -1]
    else:
        try:
            if len(start) < Path(path).stat().st_size or b"\0" in start:
                raise ValueError("it is no short text in UTF-8")
            kernel = _numbers(start.decode("utf-8-sig", "replace"))
        except ValueError as error:
            raise ValueError(
                f"{path} is no kernel, as {error}; give rows of equally many numbers, a .npy "
                "matrix or a picture."
            ) from None
    if max(kernel.shape) > WIDEST:
        raise ValueError(f"{path} is over {WIDEST} pixels across; crop it round the blur's centre.")
    if not np.isfinite(abs(kernel).sum()) or not kernel.sum() > 0.05 * abs(kernel).sum():
        raise ValueError(f"{path} is no blur: its values must be finite, and have a positive sum.")
    rim = np.concatenate([kernel[0], kernel[-1], kernel[:, 0], kernel[:, -1]])
    if min(kernel.shape) > 2 and np.median(rim) > kernel.mean() * (1 + 1e-9):
        logging.getLogger(__name__).warning(
            "%s is brightest at its edges. If it shows a dark blur on white, invert it.", path
        )
    return kernel / kernel.sum()


def _numbers(text: str) -> np.ndarray:
    """Beside semicolons, a comma is a decimal mark. A comment starts with "# "."""
    text = re.sub(r"#( .*|$)", "", text.replace('"', ""), flags=re.MULTILINE)
    text = text.replace(",", ".").replace(";", ",") if ";" in text else text
    rows = [line.strip() for line in text.splitlines() if line.strip(" \t,")]
    cells = [re.split(r"\s*,\s*|\s+", row.removesuffix(",")) for row in rows]
    if not cells:
        raise ValueError("it is empty")
    for place, row in enumerate(cells, 1):
        if wrong := [cell for cell in row if not _is_number(cell)]:
            raise ValueError(f"row {place} holds {wrong[0][:30]!r}")
        if len(row) != len(cells[0]):
            raise ValueError(f"row {place} has {len(row)} numbers, and the first {len(cells[0])}")
    kernel = np.array([[float(cell) for cell in row] for row in cells])
    if (
        len(cells[0]) > 2
        and cells[0] == list(map(str, range(len(cells[0]))))
        and (kernel % 1).any()
    ):
        raise ValueError("its first row numbers the columns")
    return kernel


def _is_number(cell: str) -> bool:
    try:
        return bool(np.isfinite(float(cell)))
    except ValueError:
        return False
