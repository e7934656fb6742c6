"""Writes TIFF.

A picture that came from a TIFF goes back into a copy of that file, where only the strips or tiles
change. So every tag and directory survives, known or not. Any other gets a new file.
"""

import io
import itertools
import struct
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO, Literal, cast

import numpy as np
import tifffile
from PIL.TiffImagePlugin import IFDRational, ImageFileDirectory_v2
from tifffile import COMPRESSION, PHOTOMETRIC, PREDICTOR, TiffFile, TiffPage

from . import exif, tiff
from .photograph import Format, Photograph, warn_of_losses, without_last_axis
from .tiff_metadata import (
    DESCRIPTION,
    EXIF,
    GPS,
    IPTC,
    KNOWN,
    PROFILE,
    SOFTWARE,
    STORAGE,
    XMP,
    raw_value,
)

LOSSLESS = {
    COMPRESSION.NONE, COMPRESSION.LZW, COMPRESSION.ADOBE_DEFLATE, COMPRESSION.DEFLATE,
    COMPRESSION.PACKBITS, COMPRESSION.ZSTD, COMPRESSION.LZMA,
}  # fmt: skip
BYTE, LONG, UNDEFINED, LONG8 = 1, 4, 7, 16  # types of tags
RATIONALS, POINTERS = (5, 10), (13, 18)
Tag = tuple[int, int, int | None, object, bool]  # code, type, count, value, and on one page only


def write(file: BinaryIO, photographs: Sequence[Photograph]) -> None:
    original = photographs[0].original("TIFF")
    # A picture from a palette has more channels now.
    if original and all(each.source and each.source.as_array for each in photographs):
        contents = _replaced(original, photographs)
    else:
        contents = _new(photographs)
    file.write(contents)


def _replaced(original: bytes, photographs: Sequence[Photograph]) -> bytes:
    buffer = io.BytesIO(original)
    with tiff.opened(buffer) as file:
        every = tiff.pictures_in(file)
        pages = [page for series in every for page in series if page is not None]
        uses = Counter(offset for page in pages for offset in page.dataoffsets)
        for photograph in photographs:
            assert photograph.source and photograph.source.as_array
            series, pixels = every[photograph.source.series], photograph.stored("TIFF")
            if tiff.is_inverted(series.keyframe):
                pixels = np.concatenate([photograph.white - pixels[..., :1], pixels[..., 1:]], -1)
            array = photograph.source.as_array(pixels)
            if series.dataoffset is not None:  # one block, which may have only one directory
                buffer.seek(series.dataoffset)
                ordered = np.ascontiguousarray(array, array.dtype.newbyteorder(file.byteorder))
                buffer.write(ordered.data)
                continue
            shaped = array.reshape(-1, *series.keyframe.shaped)
            for page, values in zip(list(series), shaped, strict=True):
                if page is not None:
                    _replace_page(buffer, page.aspage(), values, uses)
    with buffer:
        contents = buffer.getvalue()
    again = tiff.read(contents, warn=False)
    for each in photographs:
        assert each.source is not None
        bits = f"u{each.pixels.itemsize}"  # so that NaN equals NaN
        if not np.array_equal(again[each.source.series].pixels.view(bits), each.pixels.view(bits)):
            raise ValueError("its layout is unusual")
    return contents


def _replace_page(
    buffer: io.BytesIO, page: TiffPage, values: np.ndarray, uses: Counter[int]
) -> None:
    """New segments take the place of the old if they fit, and otherwise go to the end."""
    compression = page.compression if page.compression in LOSSLESS else COMPRESSION.ADOBE_DEFLATE
    offsets, sizes = [], []
    segments = (_encoded(page, segment, compression) for segment in _segments(page, values))
    for segment, offset, room in zip(segments, page.dataoffsets, page.databytecounts, strict=True):
        free = offset > 0 and uses[offset] == 1
        if free:
            buffer.seek(offset)
            buffer.write(bytes(room))
        offsets.append(buffer.seek(offset) if free and len(segment) <= room else buffer.seek(0, 2))
        sizes.append(buffer.write(segment))
    if buffer.seek(0, 2) >= 1 << 32 and not page.parent.is_bigtiff:
        raise ValueError("it would pass 4 GiB")
    kind, (starts, counts) = (
        LONG8 if page.parent.is_bigtiff else LONG,
        (324, 325) if page.is_tiled else (273, 279),
    )
    page.tags[starts].overwrite(offsets, dtype=kind)
    page.tags[counts].overwrite(sizes, dtype=kind)
    colours = PHOTOMETRIC.RGB if page.photometric == PHOTOMETRIC.YCBCR else page.photometric
    for name, value in [
        ("Compression", compression),
        ("PhotometricInterpretation", colours),
        ("FillOrder", 1),
        ("YCbCrSubSampling", (1, 1)),
    ]:
        if page.tags.valueof(name, value) != value:
            page.tags[name].overwrite(value)


def _segments(page: TiffPage, values: np.ndarray) -> Iterator[np.ndarray]:
    """The page's strips or tiles, in the file's order, each as (rows, columns, samples)."""
    height, width = values.shape[2:4]
    tile = page.tiledepth, page.tilelength, page.tilewidth
    sizes = tile if page.is_tiled else (1, page.rowsperstrip or height, width)
    starts = [range(0, length, size) for length, size in zip(values.shape[1:4], sizes)]
    for plane, corner in itertools.product(values, itertools.product(*starts)):
        part = plane[tuple(slice(start, start + size) for start, size in zip(corner, sizes))]
        if page.is_tiled:  # a tile is whole even at the border, and a strip is not
            part = np.pad(part, [(0, size - n) for size, n in zip(tile, part.shape)] + [(0, 0)])
        yield part.reshape(-1, *part.shape[2:])


def _encoded(page: TiffPage, segment: np.ndarray, compression: int) -> bytes:
    """tifffile encodes it as the only strip of a file of its own."""
    if page.bitspersample != 8 * segment.itemsize:
        segment = np.stack([_packed(row, page.bitspersample) for row in segment])[..., None]
    if page.predictor == PREDICTOR.HORIZONTAL and segment.dtype.kind == "f":
        segment = segment.view(f"u{segment.itemsize}")  # libtiff takes differences of the bits
    samples = segment.shape[-1]
    with io.BytesIO() as buffer:  # closed, or tifffile's cycles would keep it
        tifffile.imwrite(
            buffer, without_last_axis(segment), photometric="minisblack",
            extrasamples=[0] * (samples - 1), planarconfig="contig" if samples > 1 else None,
            rowsperstrip=len(segment), compression=compression,
            predictor=None if compression == COMPRESSION.NONE else page.predictor,
            byteorder=page.parent.byteorder, bigtiff=True, metadata=None,
        )  # fmt: skip
        with TiffFile(buffer, offset=0) as file:
            (start,), (size,) = file.pages.first.dataoffsets, file.pages.first.databytecounts
        buffer.seek(start)
        return buffer.read(size)


def _packed(row: np.ndarray, bits: int) -> np.ndarray:
    """Values of any number of bits, such as 12, as bytes."""
    return np.packbits(np.unpackbits(row.astype(">u4")[..., None].view(np.uint8), -1)[..., -bits:])


def _new(photographs: Sequence[Photograph]) -> bytes:
    """In the byte order of the metadata, some of which is copied as it is."""
    buffer, first = io.BytesIO(), photographs[0]
    prefix = (first.original("TIFF") or exif.encoded(first.exif)[6:] or b"II")[:2]
    every = [exif.tags_of(each.exif) for each in photographs]
    inner = [(code, tags[code]) for tags in every for code in (EXIF, GPS) if code in tags]
    large = sum(each.pixels.nbytes for each in photographs) > 1 << 31
    order: Literal["<", ">"] = "<" if prefix == b"II" else ">"
    with tifffile.TiffWriter(buffer, bigtiff=large and not inner, byteorder=order) as writer:
        for photograph, tags in zip(photographs, every):
            pixels, source = without_last_axis(photograph.pixels), photograph.source
            samples, planar = photograph.pixels.shape[-1], "contig"
            if source and source.kind == "NumPy" and source.as_array:  # whose shape is to stay
                array = source.as_array(photograph.pixels)
                planar = "contig" if array.shape[-1] == samples else "separate"
                pixels = array.astype(pixels.dtype, copy=False)
            writer.write(
                pixels, photometric="rgb" if photograph.colours == 3 else "minisblack",
                planarconfig=planar if samples > 1 else None, extrasamples=photograph.extra_kinds,
                iccprofile=photograph.colour_profile, compression="zlib",
                extratags=_tags(photograph, tags) + _copied(photograph),
                **_described(photograph, tags),
            )  # fmt: skip
    if inner:
        with TiffFile(io.BytesIO(buffer.getvalue())) as file:
            tagged = [page.aspage().tags for page in file.pages]
            places = [
                own[code + 1].offset for own in tagged for code in (EXIF, GPS) if code + 1 in own
            ]
        for place, (code, entries) in zip(places, inner, strict=True):
            directory = ImageFileDirectory_v2(prefix=prefix, group=code)
            directory.update(cast(exif.Tags, entries))
            start = buffer.seek(-buffer.seek(0, 2) % 2, 2)
            buffer.write(directory.tobytes(start))
            buffer.seek(place)
            buffer.write(struct.pack(order + "HHII", code, LONG, 1, start))
    return buffer.getvalue()


def _described(photograph: Photograph, tags: exif.Tags) -> dict[str, Any]:
    """The options that tifffile takes in place of tags. It describes a stack's shape itself."""
    options: dict[str, Any] = {"metadata": {} if photograph.pixels.ndim > 3 else None}
    for name, code, none in [("description", DESCRIPTION, None), ("software", SOFTWARE, False)]:
        options[name] = text.encode() if isinstance(text := tags.get(code), str) else none
    resolution = photograph.metadata.resolution
    return options | ({"resolution": resolution, "resolutionunit": "inch"} if resolution else {})


def _tags(photograph: Photograph, tags: exif.Tags) -> list[Tag]:
    """From Exif's first directory, XMP and IPTC."""
    # tifffile will not write a directory's tag, so the next code stands in until the end.
    found: list[Tag] = [(code + 1, LONG, 1, 0, True) for code in (EXIF, GPS) if code in tags]
    typed, metadata = ImageFileDirectory_v2(), photograph.metadata
    apart = {*exif.RESOLUTION, DESCRIPTION, SOFTWARE, EXIF, GPS, XMP, IPTC, PROFILE}
    for code in tags.keys() - STORAGE - apart:
        typed[code] = value = tags[code]
        kind, values = typed.tagtype[code], value if isinstance(value, tuple) else (value,)
        if isinstance(value, str | bytes):
            packed = value.encode() if isinstance(value, str) else value
            found.append((code, kind, None, packed, True))
        elif kind in RATIONALS:
            pairs = [(each.numerator, each.denominator) for each in map(IFDRational, values)]
            found.append((code, kind, len(values), sum(pairs, ()), True))
        else:
            found.append((code, kind, len(values), values, True))
    for code, kind, packet in [(XMP, BYTE, metadata.xmp), (IPTC, UNDEFINED, metadata.iptc)]:
        if packet:
            found.append((code, kind, len(packet), packet, True))
    return found


def _copied(photograph: Photograph) -> list[Tag]:
    """The further tags of a picture that came from a TIFF, but for those that point into it."""
    if not (photograph.source and (original := photograph.original("TIFF"))):
        return []
    with tiff.opened(io.BytesIO(original)) as file:
        page = tiff.pictures_in(file)[photograph.source.series].keyframe
        tags = [tag for tag in page.tags if tag.code not in KNOWN]
    plain = [tag for tag in tags if tag.dtype not in POINTERS]
    kept = {"georeferencing", *(f"{tag.name} tag" for tag in plain)}
    warn_of_losses([name for name in photograph.metadata.others if name not in kept], "The output")
    return [(tag.code, tag.dtype, tag.count, raw_value(tag, original), True) for tag in plain]


HOLDS = ("colour profile", "Exif", "resolution", "XMP", "IPTC")
FORMAT = Format(
    (".tif", ".tiff"), rb"II[*+]\0|MM\0[*+]", tiff.count, tiff.read, write, None, None, HOLDS,
    finest=4e9,
)  # fmt: skip
