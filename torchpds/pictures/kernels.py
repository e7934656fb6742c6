"""Reads the kernel of a blur."""

import logging
import os
import warnings
from pathlib import Path

import numpy as np

from . import photographs

WIDEST = 257  # pixels


def read_kernel(path: str | os.PathLike[str]) -> np.ndarray:
    """From rows of numbers, a .npy file or a picture, scaled to sum to 1."""
    with open(path, "rb") as file:
        start = file.read(1 << 24)
    if photographs.format_of(start):
        photograph = photographs.read(path)
        kernel = photograph.pixels[..., : photograph.colours].mean(2, np.float64)
    else:
        try:
            lines = start.decode("utf-8-sig").replace(",", " ").replace(";", " ").splitlines()
            with warnings.catch_warnings(action="ignore"):
                kernel = np.loadtxt(lines, ndmin=2)
            if len(start) < Path(path).stat().st_size or b";" in start and b"," in start:
                raise ValueError
        except ValueError:
            raise ValueError(
                f"{path} is no kernel; give rows of equally many numbers with decimal points, a "
                ".npy matrix or a picture."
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
