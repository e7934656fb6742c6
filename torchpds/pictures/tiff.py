"""Reads TIFF: any real type, stacks and channels, and several pictures in one file."""

import io
import logging
import math
import struct

import numpy as np
import tifffile
from PIL import Image
from tifffile import COMPRESSION, PHOTOMETRIC, RESUNIT, TiffFile, TiffPage, TiffPageSeries

from .photograph import (
    PREMULTIPLIED,
    UNSPECIFIED,
    Metadata,
    Photograph,
    Source,
    check_size,
    upright,
)

XMP, IPTC, EXIF, GPS = 700, 33723, 34665, 34853
DESCRIPTION, ORIENTATION, PROFILE, NO_DATA = 270, 274, 34675, 42113
EXIF_TEXT = {270, 271, 272, 305, 306, 315, 33432}  # which Exif shares with TIFF, as for copyright
RESOLUTION = {282, 283, 296}
# The tags that say only how the pixels are stored.
STORAGE = {
    254, 255, 256, 257, 258, 259, 262, 266, 273, 277, 278, 279, 280, 281, 284, 297, 317, 320, 322,
    323, 324, 325, 330, 338, 339, 340, 341, 347, 529, 530, 531, 532, 32997, 32998,
}  # fmt: skip
GEOGRAPHY = {33550, 33922, 34264, 34735, 34736, 34737, 42112, NO_DATA}
IMAGEJ = {50838, 50839}
PER_INCH: dict[int, float] = {RESUNIT.INCH: 1, RESUNIT.CENTIMETER: 2.54}


def pictures_in(file: TiffFile) -> list[TiffPageSeries]:
    """Without thumbnails and masks."""
    full = [each for each in file.series if not (each.keyframe.is_reduced or each.keyframe.is_mask)]
    return full or file.series[:1]


def has_colour_palette(file: TiffFile, page: TiffPage) -> bool:
    """If not, any palette only shows intensities, as an even grey ramp or ImageJ's tables do."""
    if page.photometric != PHOTOMETRIC.PALETTE or page.colormap is None or file.is_imagej:
        return False
    return not (page.colormap >> 8 == np.arange(page.colormap.shape[1])).all()


def is_inverted(page: TiffPage) -> bool:
    return page.photometric == PHOTOMETRIC.MINISWHITE and page.sampleformat == 1


def read(contents: bytes, warn: bool = True) -> list[Photograph]:
    with TiffFile(io.BytesIO(contents)) as file:
        every = pictures_in(file)
        check_size(sum(math.prod(series.shape) for series in every))
        found = [_picture(file, series, contents, k) for k, series in enumerate(every)]
        stated = (file.imagej_metadata or {}).get("images", 0)
        if stated > (whole := sum(each.pixels[..., 0, 0, :].size for each in found)):
            raise ValueError(f"it should have {stated} slices, but has {whole}")
        used = sum(len(series.pages) for series in every)
        if warn and (len(file.pages) > used or any(len(each.levels) > 1 for each in every)):
            logging.getLogger(__name__).warning(
                "The file's thumbnails, masks and reduced copies are not denoised, and only a "
                "TIFF keeps them."
            )
        return found


def _picture(file: TiffFile, series: TiffPageSeries, contents: bytes, place: int) -> Photograph:
    page = series.keyframe
    colours, (separate, depth, height, width, together) = _colours(page), page.shaped
    if (
        page.dtype is None
        or page.dtype.kind not in "uif"
        or not isinstance(page.bitspersample, int)
    ):
        raise ValueError(f"its pixels are {page.dtype}, in {page.bitspersample} bits")
    for each in filter(None, series.pages):
        if not all(each.databytecounts) and not file.is_geotiff:  # which may leave out empty tiles
            raise ValueError("some of its pixels are missing")
    array = series.asarray().reshape(-1, separate, depth, height, width, together)
    pixels = np.moveaxis(array, 1, -1).reshape(-1, height, width, separate * together)
    extras = (*map(int, page.extrasamples), *[UNSPECIFIED] * pixels.shape[-1])
    extras = extras[: pixels.shape[-1] - colours]
    narrow = page.dtype.kind == "u" and page.bitspersample < 8 * page.dtype.itemsize
    largest, shape = (1 << page.bitspersample) - 1 if narrow else None, series.shape

    def as_array(pixels: np.ndarray) -> np.ndarray:
        split = pixels.reshape(-1, depth, height, width, together, separate)
        return np.moveaxis(split, -1, 1).reshape(shape)

    palette = has_colour_palette(file, page)
    if palette:
        pixels, largest = _looked_up(pixels, page), None
    elif is_inverted(page):
        pixels[..., 0] = (largest or np.iinfo(pixels.dtype).max) - pixels[..., 0]
    orientation = int(page.tags.valueof(ORIENTATION, 1))
    pixels, slices = upright(pixels, orientation), len(pixels)
    no_data = float(page.nodata) if NO_DATA in page.tags else None
    exif, metadata = _metadata(file, page, contents)
    return Photograph(
        pixels if slices > 1 else pixels[0], page.iccprofile, exif, PREMULTIPLIED in extras, extras,
        _channels(series, slices), largest, no_data, metadata,
        Source("TIFF", contents, orientation, None if palette else as_array, place),
    )  # fmt: skip


def _colours(page: TiffPage) -> int:
    if page.photometric in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.PALETTE):
        return 1
    decoded = page.photometric == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG
    if (page.photometric == PHOTOMETRIC.RGB or decoded) and page.samplesperpixel >= 3:
        return 3
    raise ValueError(f"its colours are {PHOTOMETRIC(page.photometric).name}")


def _looked_up(pixels: np.ndarray, page: TiffPage) -> np.ndarray:
    """In the depth of the indices. A palette has 16 bits, though some writers fill only 8."""
    assert page.colormap is not None
    table = page.colormap.T
    if pixels.dtype == np.uint8:
        table = (table >> 8 if table.max() > 255 else table).astype(np.uint8)
    return np.concatenate([table[pixels[..., 0]], pixels[..., 1:]], -1)


def _channels(series: TiffPageSeries, slices: int) -> list[int]:
    axis = series.axes.find("C")
    if axis < 0 or slices % (leading := math.prod(series.shape[: axis + 1])):
        return [0] * slices
    return (np.arange(slices) // (slices // leading) % series.shape[axis]).tolist()


def raw_value(tag: tifffile.TiffTag, contents: bytes) -> bytes:
    return contents[tag.valueoffset : tag.valueoffset + tag.valuebytecount]


def _metadata(
    file: TiffFile, page: TiffPage, contents: bytes
) -> tuple[Image.Exif | None, Metadata]:
    tags, own = page.tags, set()
    others = ["georeferencing"] * any(code in tags for code in GEOGRAPHY)
    if file.is_imagej or file.is_ome or file.is_shaped:
        own = {DESCRIPTION}
        others += ["ImageJ metadata and pixel size"] * file.is_imagej
        others += ["OME metadata and pixel size"] * file.is_ome
    known = STORAGE | GEOGRAPHY | IMAGEJ | RESOLUTION | EXIF_TEXT
    known |= {XMP, IPTC, EXIF, GPS, ORIENTATION, PROFILE}
    others += [f"{tag.name} tag" for tag in tags if tag.code not in known]
    others += ["table of colours"] * (page.colormap is not None and file.is_imagej)

    resolution = None
    if tags.get(282) and (factor := PER_INCH.get(page.resolutionunit)):
        resolution = factor * page.resolution[0], factor * page.resolution[1]
    elif tags.get(282) and page.resolution != (1, 1) and not file.is_imagej:
        others.append("resolution")
    exif = Image.Exif()
    for code in EXIF_TEXT - own:
        if isinstance(text := tags.valueof(code), str) and text != "tifffile.py":
            exif[code] = text
    for code in (code for code in (EXIF, GPS) if code in tags):
        try:
            exif[code] = _directory(contents, file, page, code)
        except (OSError, ValueError, struct.error, SyntaxError, KeyError):
            others.append("Exif")
    xmp, iptc = (raw_value(tags[code], contents) if code in tags else None for code in (XMP, IPTC))
    return exif or None, Metadata(resolution, xmp, iptc, others)


def _directory(contents: bytes, file: TiffFile, page: TiffPage, code: int) -> dict[int, object]:
    whole = Image.Exif()
    whole.endian, whole.bigtiff = file.byteorder, file.is_bigtiff
    whole.load_from_fp(io.BytesIO(contents), page.offset)
    return {tag: value for tag, value in whole.get_ifd(code).items() if tag != 0xA005}
