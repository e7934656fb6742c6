"""Reads and writes PNG, JPEG and TIFF without losing bits, and denoises them tile by tile."""

import contextlib
import io
import itertools
import logging
import os
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import imagecodecs
import numpy as np
import tifffile
import torch
from PIL import ExifTags, Image, JpegImagePlugin, PngImagePlugin

FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".tif": "TIFF", ".tiff": "TIFF"}
SIGNATURES = {
    "PNG": (b"\x89PNG",),
    "JPEG": (b"\xff\xd8\xff",),
    "TIFF": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
}
# Both are even, so that every tile sees the same grid of pairs of pixels.
TILE, OVERLAP = 512, 48


class Photograph(NamedTuple):
    """Upright pixels, (height, width, channels) in 8 or 16 bits: grey or RGB, then any alpha."""

    pixels: np.ndarray
    colour_profile: bytes | None = None
    exif: Image.Exif | None = None
    premultiplied: bool = False

    @property
    def colours(self) -> int:
        return 3 if self.pixels.shape[2] >= 3 else 1

    @property
    def white(self) -> int:
        return int(np.iinfo(self.pixels.dtype).max)


def format_of(start: bytes) -> str | None:
    """The format of a file that starts with these bytes."""
    return next((name for name, marks in SIGNATURES.items() if start.startswith(marks)), None)


def read(path: str | os.PathLike[str]) -> Photograph:
    contents = Path(path).read_bytes()
    kind = format_of(contents)
    if kind is None:
        raise ValueError(f"{path} is no PNG, JPEG or TIFF picture; convert it to one.")
    try:
        with _quietly():
            photograph, orientation = (_read_tiff if kind == "TIFF" else _read_other)(contents)
        pixels = np.atleast_3d(photograph.pixels)
        if pixels.dtype not in (np.uint8, np.uint16):
            raise ValueError(f"its pixels are {pixels.dtype}")
        if pixels.ndim != 3 or not pixels.size or pixels.shape[2] > 4:
            raise ValueError(f"its pixels have shape {pixels.shape}")
    except Exception as error:  # decoders raise almost anything
        raise ValueError(
            f"{path} cannot be read as {kind} ({error}); use a whole, single picture, grey or RGB, "
            "in 8 or 16 bits."
        ) from None
    return photograph._replace(pixels=_upright(pixels, orientation))


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Drop the decoders' own complaints, as a damaged file gets one error of ours."""
    loggers = [logging.getLogger(name) for name in ("tifffile", "imagecodecs")]
    drop = logging.Filter("nothing")
    for logger in loggers:
        logger.addFilter(drop)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        for logger in loggers:
            logger.removeFilter(drop)


def _read_other(contents: bytes) -> tuple[Photograph, int]:
    png = format_of(contents) == "PNG"
    image = (PngImagePlugin.PngImageFile if png else JpegImagePlugin.JpegImageFile)(
        io.BytesIO(contents)
    )
    if image.mode == "CMYK" or getattr(image, "n_frames", 1) > 1:
        raise ValueError("it is CMYK" if image.mode == "CMYK" else "it is animated")
    exif = image.getexif()
    # Pillow would cut colours of 16 bits down to 8.
    pixels = imagecodecs.png_decode(contents) if png else np.asarray(image)
    orientation = exif.pop(ExifTags.Base.Orientation, 1)
    return Photograph(pixels, image.info.get("icc_profile"), exif or None), orientation


def _read_tiff(contents: bytes) -> tuple[Photograph, int]:
    with tifffile.TiffFile(io.BytesIO(contents)) as file:
        page, kinds = file.pages.first, tifffile.PHOTOMETRIC
        if (pages := sum(not getattr(each, "is_reduced", False) for each in file.pages)) > 1:
            raise ValueError(f"it has {pages} pages")
        pixels = page.asarray()
        if page.axes.startswith("S"):
            pixels = np.moveaxis(pixels, 0, -1)
        pixels = np.atleast_3d(pixels)
        colours = 1 if page.photometric in (kinds.MINISBLACK, kinds.MINISWHITE) else 3
        decoded = page.photometric == kinds.YCBCR and page.compression == tifffile.COMPRESSION.JPEG
        if page.photometric == kinds.PALETTE and page.colormap is not None:
            pixels = page.colormap.T[pixels[..., 0]]
        elif colours == 3 and page.photometric != kinds.RGB and not decoded:
            raise ValueError(f"its colours are {kinds(page.photometric).name}")
        elif page.bitspersample not in (8, 16) or pixels.shape[2] > colours + 1:
            raise ValueError(f"it has {pixels.shape[2]} channels of {page.bitspersample} bits")
        if page.photometric == kinds.MINISWHITE:
            pixels[..., 0] = ~pixels[..., 0]
        premultiplied = tifffile.EXTRASAMPLE.ASSOCALPHA in page.extrasamples
        photograph = Photograph(pixels, page.iccprofile, None, premultiplied)
        return photograph, int(page.tags.valueof("Orientation", 1))


def _upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """Undo one of Exif's eight orientations."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    return pixels[::-1] if orientation in (3, 4, 7, 8) else pixels


def output_format(path: Path, photograph: Photograph) -> str:
    """The format that the name asks for, if it can hold all of the photograph."""
    kind, pixels = FORMATS.get(path.suffix.lower()), photograph.pixels
    if kind is None:
        raise ValueError(f"--out must end in .png, .jpg or .tif, not {path.name}.")
    if kind == "JPEG" and (pixels.dtype != np.uint8 or pixels.shape[2] > photograph.colours):
        raise ValueError(f"{path.name} cannot hold 16 bits or alpha; write a .png or a .tif.")
    if kind != "TIFF" and photograph.premultiplied:
        raise ValueError(f"{path.name} cannot hold premultiplied alpha; write a .tif.")
    return kind


def write(file: BinaryIO, kind: str, photograph: Photograph) -> None:
    pixels, profile, exif = photograph.pixels, photograph.colour_profile, photograph.exif
    has_alpha = pixels.shape[2] > photograph.colours
    pixels = np.ascontiguousarray(pixels if pixels.shape[2] > 1 else pixels[..., 0])
    buffer = io.BytesIO()
    if kind == "JPEG":
        options = {"icc_profile": profile, "exif": exif or b"", "quality": 95, "subsampling": 0}
        Image.fromarray(pixels).save(buffer, "JPEG", **options)
    elif kind == "TIFF":
        alpha: Any = ["assocalpha" if photograph.premultiplied else "unassalpha"]
        tifffile.imwrite(
            buffer,
            pixels,
            photometric="rgb" if photograph.colours == 3 else "minisblack",
            planarconfig="contig" if pixels.ndim == 3 else None,
            extrasamples=alpha if has_alpha else None,
            iccprofile=profile,
            compression="zlib",
            metadata=None,
        )
    else:
        encoded, header = imagecodecs.png_encode(pixels), 33  # the signature and IHDR
        buffer.write(encoded[:header])
        if profile:
            buffer.write(_png_chunk(b"iCCP", b"ICC\0\0" + zlib.compress(profile)))
        if exif:
            buffer.write(_png_chunk(b"eXIf", exif.tobytes().removeprefix(b"Exif\0\0")))
        buffer.write(encoded[header:])
    file.write(buffer.getbuffer())


def _png_chunk(name: bytes, body: bytes) -> bytes:
    return struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))


@torch.no_grad()
def denoised(photograph: Photograph, model: torch.nn.Module) -> Photograph:
    """Each colour on its own, in overlapping tiles, so that only the pixels take much memory."""
    pixels, white = photograph.pixels, photograph.white
    result, (height, width, _) = pixels.copy(), pixels.shape
    corners = range(0, height, TILE), range(0, width, TILE), range(photograph.colours)
    for top, left, colour in itertools.product(*corners):
        above, before = min(top, OVERLAP), min(left, OVERLAP)
        rows = slice(top - above, top + TILE + OVERLAP)
        columns = slice(left - before, left + TILE + OVERLAP)
        noisy = torch.from_numpy(pixels[rows, columns, colour].astype(np.float32) / white)
        clean = model(noisy[None, None])[0, 0, above : above + TILE, before : before + TILE]
        if not clean.isfinite().all():
            raise ValueError("The model gives values that are not finite; train it again.")
        levels = (clean.clamp(0, 1) * white).round().numpy()
        result[top : top + TILE, left : left + TILE, colour] = levels
    return photograph._replace(pixels=result)
