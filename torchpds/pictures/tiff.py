"""Reads TIFF: any real type, stacks and channels, and several pictures in one file."""

import io
import logging
import math
import re
from typing import BinaryIO

import numpy as np
from tifffile import COMPRESSION, PHOTOMETRIC, TiffFile, TiffPage, TiffPageSeries

from .photograph import (
    ORIENTATION,
    PREMULTIPLIED,
    UNSPECIFIED,
    USUAL_STEP,
    Photograph,
    Source,
    ends_in_channels,
    upright,
)
from .tiff_metadata import NO_DATA, metadata_of


def opened(stream: BinaryIO) -> TiffFile:
    """With only the slices that are in this file, though its data set may have more."""
    with TiffFile(stream, offset=0) as file:
        if _names_other_files(file):
            return TiffFile(stream, offset=0, is_ome=False, is_mmstack=False)
    return TiffFile(stream, offset=0, is_mmstack=False, is_ndtiff=False)


def _names_other_files(file: TiffFile) -> bool:
    text = file.pages.first.description
    own = re.findall(r"""<(?:\w+:)?OME\b[^>]*\sUUID=["']([^"']*)""", text)
    return bool(set(re.findall(r"<(?:\w+:)?UUID\b[^>]*>\s*([^<\s]+)", text)) - set(own))


def pictures_in(file: TiffFile) -> list[TiffPageSeries]:
    """Without thumbnails and masks. tifffile takes any page of half the size for a reduced copy."""
    every = [s for each in file.series for s in (each.levels if each.kind == "generic" else [each])]
    full = [each for each in every if not (each.keyframe.is_reduced or each.keyframe.is_mask)]
    return full or file.series[:1]


def count(stream: BinaryIO) -> int:
    with opened(stream) as file:
        return sum(math.prod(series.shape) for series in pictures_in(file))


def has_colour_palette(file: TiffFile, page: TiffPage) -> bool:
    """If not, any palette only shows intensities, as an even grey ramp or ImageJ's tables do."""
    if page.photometric != PHOTOMETRIC.PALETTE or page.colormap is None or file.is_imagej:
        return False
    return not (page.colormap >> 8 == np.arange(page.colormap.shape[1])).all()


def is_inverted(page: TiffPage) -> bool:
    return page.photometric == PHOTOMETRIC.MINISWHITE and page.sampleformat == 1


def read(contents: bytes, warn: bool = True) -> list[Photograph]:
    with io.BytesIO(contents) as stream, opened(stream) as file:
        every, log = pictures_in(file), logging.getLogger(__name__)
        found = [_picture(file, series, contents, k) for k, series in enumerate(every)]
        stated = (file.imagej_metadata or {}).get("images", 0)
        if stated > (whole := sum(each.pixels[..., 0, 0, :].size for each in found)):
            raise ValueError(f"it should have {stated} slices, but has {whole}")
        used = sum(len(series) for series in every)
        if warn and (len(file.pages) > used or any(each.keyframe.subifds for each in every)):
            log.warning(
                "The file's thumbnails, masks and reduced copies are not denoised, and only a "
                "TIFF keeps them."
            )
        if warn and _names_other_files(file):
            log.warning(
                "The file is part of an OME data set, and only its own slices are denoised. The "
                "parts name each other, so denoise each into a new folder, under its old name."
            )
        return found


def _picture(file: TiffFile, series: TiffPageSeries, contents: bytes, place: int) -> Photograph:
    page = series.keyframe
    colours, (separate, depth, height, width, together) = _colours(page), page.shaped
    if (
        page.dtype is None
        or page.dtype.kind not in "uif"
        or not isinstance(page.bitspersample, int)
        or page.bitspersample == 24  # whose order of bytes writers disagree on
    ):
        raise ValueError(f"its pixels are {page.dtype}, in {page.bitspersample} bits")
    for each in filter(None, series):
        if not all(each.databytecounts) and not file.is_geotiff:  # which may leave out empty tiles
            raise ValueError("some of its pixels are missing")
        ends = (start + size for start, size in zip(each.dataoffsets, each.databytecounts))
        if page.compression != COMPRESSION.NONE and max(ends, default=0) > len(contents):
            raise ValueError("it is cut short")
    array = series.asarray(buffersize=1 << 24).reshape(-1, separate, depth, height, width, together)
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
    elif series.axes == "QYX" and ends_in_channels(shape):  # an array that tifffile cut into pages
        pixels, extras = pixels.reshape(1, *shape), (UNSPECIFIED,) * (shape[-1] - 1)
    orientation = int(page.tags.valueof(ORIENTATION, 1))
    pixels, slices = upright(pixels, orientation), len(pixels)
    no_data = float(page.nodata) if NO_DATA in page.tags else None
    exif, metadata = metadata_of(file, page, contents)
    metadata = metadata._replace(lost=["palette"] * palette)
    step = USUAL_STEP * (page.compression == COMPRESSION.JPEG)
    return Photograph(
        pixels if slices > 1 else pixels[0], page.iccprofile, exif, PREMULTIPLIED in extras, extras,
        _channels(series, slices), largest, no_data, metadata,
        Source("TIFF", contents, orientation, None if palette else as_array, place, step),
    )  # fmt: skip


def _colours(page: TiffPage) -> int:
    if page.photometric in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.PALETTE):
        return 1
    if page.compression == COMPRESSION.JPEG_2000_LOSSY:  # libvips stores YCbCr, and calls it RGB
        raise ValueError("its kind of JPEG 2000 does not say which colours it holds")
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
