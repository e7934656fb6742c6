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
from .photograph import PREMULTIPLIED, UNSPECIFIED, Photograph, TooLarge, warn_of_losses
from .restoring import denoised

__all__ = ["FORMATS", "Photograph", "denoised", "format_of", "output_format", "read", "write"]

KINDS = {
    "PNG": png.FORMAT, "JPEG": jpeg.FORMAT, "TIFF": tiff_writing.FORMAT, "WebP": others.WEBP,
    "BMP": others.BMP, "PNM": others.PNM, "NumPy": others.ARRAY,
}  # fmt: skip
FORMATS = {suffix: kind for kind, each in KINDS.items() for suffix in each.suffixes}
LISTED = "PNG, JPEG, TIFF, WebP, BMP, PNM or .npy"
LARGEST_FILE = 5 << 30  # bytes


def format_of(start: bytes) -> str | None:
    """The format of a file that starts with these bytes."""
    return next((kind for kind, each in KINDS.items() if re.match(each.signature, start)), None)


def read_all(path: str | os.PathLike[str]) -> list[Photograph]:
    """Every picture or stack of a file. Only a TIFF can have several."""
    if Path(path).stat().st_size > LARGEST_FILE:
        raise ValueError(f"{path} is over {LARGEST_FILE >> 30} GiB; crop it, or split the stack.")
    contents = Path(path).read_bytes()
    kind = format_of(contents)
    if kind is None:
        raise ValueError(f"{path} is no {LISTED} picture; convert it to one.")
    try:
        with _complaints() as complaints:
            found = KINDS[kind].read(contents)
        if grave := [each for each in complaints if each.levelno >= logging.ERROR]:
            raise ValueError(re.sub(r"^<.*?> ", "", grave[0].getMessage()))
        if not found or not all(each.pixels.size for each in found):
            raise ValueError("it has no pixels")
    except TooLarge as error:
        raise ValueError(f"{path} {error}.") from None
    except Exception as error:  # decoders raise almost anything
        raise ValueError(
            f"{path} cannot be read as {kind} ({error}); use a whole, still picture of real "
            "numbers, grey or RGB."
        ) from None
    return found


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
    kind, pixels, extras = (
        FORMATS.get(path.suffix.lower()),
        photograph.pixels,
        photograph.extra_kinds,
    )
    if kind is None or path.suffix.lower() == ".pbm":
        names = ", ".join(each.suffixes[0] for each in KINDS.values())
        raise ValueError(f"--out must end in one of {names}, not {path.name}.")
    target = KINDS[kind]
    if others and kind != "TIFF":
        raise ValueError(f"{path.name} cannot hold {1 + len(others)} pictures; write a .tif.")
    if target.types is not None and pixels.dtype.name not in target.types:
        remedy = "a .png or a .tif" if pixels.dtype.name == "uint16" else "a .tif or a .npy"
        raise ValueError(f"{path.name} cannot hold pixels of type {pixels.dtype}; write {remedy}.")
    if target.extras is not None:
        if pixels.ndim > 3:
            raise ValueError(f"{path.name} cannot hold {len(pixels)} pages; write a .tif.")
        if len(extras) > 1 or not set(extras) <= set(target.extras):
            words = {UNSPECIFIED: "an extra channel", PREMULTIPLIED: "premultiplied alpha"}
            what = words.get(extras[0], "alpha") if len(extras) == 1 else "extra channels"
            remedy = "a .png or a .tif" if what == "alpha" else "a .tif"
            raise ValueError(f"{path.name} cannot hold {what}; write {remedy}.")
    if not photograph.original(kind):
        metadata = photograph.metadata
        has = {
            "colour profile": photograph.colour_profile, "Exif": photograph.exif,
            "resolution": metadata.resolution, "XMP": metadata.xmp, "IPTC": metadata.iptc,
            "white level": photograph.largest,
        }  # fmt: skip
        holds = set(target.holds)
        if max(metadata.resolution or (0,)) > _finest(kind):
            holds.discard("resolution")
        lost = [name for name, value in has.items() if value and name not in holds]
        warn_of_losses([*lost, *metadata.others], path.name)
    return kind


def write(file: BinaryIO, kind: str, *photographs: Photograph) -> None:
    with _complaints():
        KINDS[kind].write(file, [_for(kind, each) for each in photographs])


def _for(kind: str, photograph: Photograph) -> Photograph:
    """With metadata that describe upright pixels, and that the format's numbers can hold."""
    resolution, xmp, _, _ = metadata = photograph.metadata
    if resolution and photograph.source and photograph.source.orientation in (5, 6, 7, 8):
        resolution = resolution[1], resolution[0]
    if resolution and not 0 < min(resolution) <= max(resolution) <= _finest(kind):
        resolution = None
    xmp = xmp and re.sub(rb"(tiff:Orientation(?:=[\"']|>))\d", rb"\g<1>1", xmp)
    return photograph._replace(metadata=metadata._replace(resolution=resolution, xmp=xmp))


def _finest(kind: str) -> float:
    """In pixels an inch."""
    return {"JPEG": 65535, "TIFF": 4e9}.get(kind, 5e7)
