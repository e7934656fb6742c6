"""Reads and writes pictures in any format, and says what a conversion would lose."""

import contextlib
import logging
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from . import jpeg, others, png, tiff_writing
from .photograph import ALPHA, PREMULTIPLIED, UNSPECIFIED, Photograph, warn_of_losses
from .restoring import denoised

__all__ = ["FORMATS", "Photograph", "denoised", "format_of", "output_format", "read", "write"]

KINDS = {
    "PNG": png.FORMAT, "JPEG": jpeg.FORMAT, "TIFF": tiff_writing.FORMAT, "WebP": others.WEBP,
    "BMP": others.BMP, "PNM": others.PNM, "NumPy": others.ARRAY,
}  # fmt: skip
FORMATS = {suffix: kind for kind, each in KINDS.items() for suffix in each.suffixes}
LISTED = "PNG, JPEG, TIFF, WebP, BMP, PNM or .npy"
MOST_VALUES = 1 << 29  # in a file: pixels times channels times slices
SIGNATURE = 4096  # bytes, which are enough to know a format by
LARGEST_FILE = 5 << 30  # bytes


def format_of(start: bytes) -> str | None:
    """The format of a file that starts with these bytes."""
    return next((kind for kind, each in KINDS.items() if re.match(each.signature, start)), None)


def read_all(path: str | os.PathLike[str]) -> list[Photograph]:
    """Every picture or stack of a file. Only a TIFF can have several."""
    with open(path, "rb") as file:
        kind = format_of(file.read(SIGNATURE))
        if kind is None:
            raise ValueError(f"{path} is no {LISTED} picture; convert it to one.")
        with _decoding(path, kind):
            file.seek(0)
            values = KINDS[kind].count(file)
    if values > MOST_VALUES:
        raise ValueError(
            f"{path} has {values:,} values, and the limit is {MOST_VALUES:,}; crop it, or split "
            "the stack."
        )
    if Path(path).stat().st_size > LARGEST_FILE:
        raise ValueError(f"{path} is over {LARGEST_FILE >> 30} GiB; crop it, or split the stack.")
    with _decoding(path, kind):
        found = KINDS[kind].read(Path(path).read_bytes())
        if not found or not all(each.pixels.size for each in found):
            raise ValueError("it has no pixels")
    return found


@contextlib.contextmanager
def _decoding(path: str | os.PathLike[str], kind: str) -> Iterator[None]:
    try:
        with _complaints() as complaints:
            yield
        if grave := [each for each in complaints if each.levelno >= logging.ERROR]:
            raise ValueError(re.sub(r"^<.*?> ", "", grave[0].getMessage()))
    except Exception as error:  # decoders raise almost anything
        raise ValueError(
            f"{path} cannot be read as {kind} ({error}); use a whole, still picture of real "
            "numbers, grey or RGB."
        ) from None


def read(path: str | os.PathLike[str]) -> Photograph:
    """The picture of a file that has only one, and no stack."""
    first, *rest = read_all(path)
    if rest or first.pixels.ndim > 3:
        raise ValueError(f"{path} holds several pictures; use a single one.")
    return first


@contextlib.contextmanager
def _complaints() -> Iterator[list[logging.LogRecord]]:
    """Takes in the decoders' own complaints, as a damaged file gets one error of ours."""
    loggers = [logging.getLogger(name) for name in ("tifffile", "imagecodecs")]
    records: list[logging.LogRecord] = []

    def take(record: logging.LogRecord) -> bool:
        records.append(record)
        return False

    for logger in loggers:
        logger.addFilter(take)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield records
    finally:
        for logger in loggers:
            logger.removeFilter(take)


def output_format(path: Path, photograph: Photograph, *others: Photograph) -> str:
    """The format that the name asks for, if it can hold the pixels. It warns of other losses."""
    kind, pixels = FORMATS.get(path.suffix.lower()), photograph.pixels
    if kind is None or path.suffix.lower() == ".pbm":
        names = ", ".join(each.suffixes[0] for each in KINDS.values())
        raise ValueError(f"--out must end in one of {names}, not {path.name}.")
    target = KINDS[kind]
    if others and kind != "TIFF":
        raise ValueError(f"{path.name} cannot hold {1 + len(others)} pictures; write a .tif.")
    if target.types is not None and pixels.dtype.name not in target.types:
        remedy = "a .png or a .tif" if pixels.dtype.name == "uint16" else "a .tif or a .npy"
        raise ValueError(f"{path.name} cannot hold pixels of type {pixels.dtype}; write {remedy}.")
    if max(pixels.shape[-3:-1]) > target.longest:
        raise ValueError(f"A {kind} is at most {target.longest} pixels across; write a .tif.")
    if target.extras is not None and not photograph.original(kind):
        extras = photograph.extra_kinds
        if photograph.original("NumPy"):  # which does not say what its last channel is
            extras = (ALPHA,) * len(extras)
        if pixels.ndim > 3:
            raise ValueError(f"{path.name} cannot hold {len(pixels)} pages; write a .tif.")
        if len(extras) > 1 or not set(extras) <= set(target.extras):
            words = {UNSPECIFIED: "an extra channel", PREMULTIPLIED: "premultiplied alpha"}
            what = words.get(extras[0], "alpha") if len(extras) == 1 else "extra channels"
            remedy = "a .png or a .tif" if what == "alpha" else "a .tif"
            raise ValueError(f"{path.name} cannot hold {what}; write {remedy}.")
    lost = [name for each in (photograph, *others) for name in each.metadata.lost]
    if not photograph.original(kind):
        metadata = photograph.metadata
        has = {
            "colour profile": photograph.colour_profile, "Exif": photograph.exif,
            "resolution": metadata.resolution, "XMP": metadata.xmp, "IPTC": metadata.iptc,
            "white level": photograph.largest,
        }  # fmt: skip
        holds = set(target.holds)
        if max(metadata.resolution or (0,)) > target.finest:
            holds.discard("resolution")
        lost += [name for name, value in has.items() if value and name not in holds]
        lost += metadata.others
    warn_of_losses(lost, path.name)
    return kind


def write(file: BinaryIO, kind: str, photograph: Photograph, *others: Photograph) -> None:
    """Exif that is too damaged to be written again is left out, with a warning."""
    photographs = photograph, *others
    try:
        with _complaints():
            KINDS[kind].write(file, [_for(kind, each) for each in photographs])
    except (OSError, MemoryError):
        raise
    except Exception as error:  # encoders raise almost anything, and before they write
        if not any(each.exif for each in photographs):
            raise ValueError(
                f"The picture cannot be written as {kind} ({error}); write a .npy instead."
            ) from None
        write(file, kind, *(each._replace(exif=None) for each in photographs))
        warn_of_losses(["damaged Exif"], "The output")


def _for(kind: str, photograph: Photograph) -> Photograph:
    """With metadata that describe upright pixels, and that the format's numbers can hold."""
    metadata = photograph.metadata
    resolution, xmp = metadata.resolution, metadata.xmp
    if resolution and photograph.source and photograph.source.orientation in (5, 6, 7, 8):
        resolution = resolution[1], resolution[0]
    if resolution and not 0 < min(resolution) <= max(resolution) <= KINDS[kind].finest:
        resolution = None
    xmp = xmp and re.sub(rb"(tiff:Orientation(?:=[\"']|>))\d", rb"\g<1>1", xmp)
    return photograph._replace(metadata=metadata._replace(resolution=resolution, xmp=xmp))
