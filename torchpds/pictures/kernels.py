"""Reads the kernel of a blur."""

import logging
import os
import re
from pathlib import Path

import numpy as np

from . import photographs
from .photograph import ALPHA

WIDEST = 257  # pixels
_warn = logging.getLogger(__name__).warning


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
    kernel = _without_background(_centred(kernel, path), path)
    if min(kernel.shape) > 2 and np.median(_rim(kernel)) > kernel.mean() * (1 + 1e-9):
        _warn("%s is brightest at its edges. If it shows a dark blur on white, invert it.", path)
    return kernel / kernel.sum()


def _rim(kernel: np.ndarray) -> np.ndarray:
    return np.concatenate([kernel[0], kernel[-1], kernel[:, 0], kernel[:, -1]])


def _centred(kernel: np.ndarray, path: object) -> np.ndarray:
    """Code that uses the FFT keeps a blur's centre at index 0, and wraps the rest round."""
    middle, shifted = np.array(kernel.shape) // 2, np.fft.fftshift(kernel)
    distances = np.square(np.indices(kernel.shape).T - middle).sum(-1).T
    own, other = ((distances * (each - kernel.min())).sum() for each in (kernel, shifted))
    if (
        kernel[0, 0] == kernel.max()
        and (kernel[-1].any() and kernel[:, -1].any())
        and 2 * other < own
    ):
        _warn("%s is centred on its corner, so it was shifted to the middle.", path)
        return shifted
    return kernel


def _without_background(kernel: np.ndarray, path: object) -> np.ndarray:
    """A measured bead lies on the camera's offset, which would act as a wide blur of its own."""
    if min(kernel.shape) < 7:
        return kernel
    rim = _rim(kernel)
    level, noise = np.median(rim), rim.std()
    flat = abs(np.median(_rim(kernel[1:-1, 1:-1])) - level) <= 0.03 * level and noise < level / 3
    if (
        not flat
        or level * kernel.size < 0.05 * kernel.sum()
        or kernel.max() < level + max(level / 2, 10 * noise)
    ):
        return kernel
    _warn("%s lies on a flat background of %.3g, which was taken off.", path, level)
    return np.where(kernel > level + 3 * noise, kernel - level, 0)


def _plain(text: str) -> str:
    """With a row on each line, and points for decimal commas. A comment starts with "# "."""
    text = re.sub(r'"([-+]?\d+),(\d+(?:[eE][-+]?\d+)?)"', r"\1.\2", text).replace('"', "")
    text = re.sub(r"#( .*|$)", "", text, flags=re.MULTILINE).strip()
    # MATLAB ends a row with a semicolon, so several numbers stand between two.
    if matlab := re.fullmatch(r"(?s)\[([^][]*)\];?", text):
        return matlab[1].replace(";", "\n")
    if ";" in text and re.search(r"\d[ \t,][ \t]+[-+.\d]|\d[ \t][-+.\d]|,[^;\n]*,", text):
        return text.replace(";", "\n")
    if ";" in text:
        return text.replace(",", ".").replace(";", ",")
    words = [line.split() for line in text.splitlines() if line.strip()]
    number = r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?" if all(len(row) > 1 for row in words) else r"0,\d+"
    decimal = all(re.fullmatch(number, word) for row in words for word in row)
    return text.replace(",", ".") if decimal else text


def _numbers(text: str) -> np.ndarray:
    text = _plain(text)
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
    counts = len(kernel) > 2 and kernel[0, 0] in (0, 1) and (np.diff(kernel[:, 0]) == 1).all()
    if (
        counts
        and kernel.shape[1] > 1
        and ((kernel % 1).any() or kernel.shape[1] == len(kernel) + 1)
    ):
        raise ValueError("its first column numbers the rows")
    return kernel


def _is_number(cell: str) -> bool:
    try:
        return bool(np.isfinite(float(cell)))
    except ValueError:
        return False
