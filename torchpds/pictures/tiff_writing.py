"""Writes TIFF.

A picture that came from a TIFF goes back into a copy of that file, where only the strips or tiles
change. So every tag and directory survives, known or not. Any other gets a new file.
"""

import io
import struct
from collections import Counter
from collections.abc import Sequence
from typing import Any, BinaryIO

import numpy as np
import tifffile
from PIL import Image, TiffImagePlugin
from tifffile import COMPRESSION, PHOTOMETRIC, TiffFile, TiffPage

from . import tiff
from .photograph import Format, Photograph, warn_of_losses, without_last_axis

LOSSLESS = {
    COMPRESSION.NONE, COMPRESSION.LZW, COMPRESSION.ADOBE_DEFLATE, COMPRESSION.DEFLATE,
    COMPRESSION.PACKBITS, COMPRESSION.ZSTD, COMPRESSION.LZMA,
}  # fmt: skip
ASCII, LONG, UNDEFINED, LONG8 = 2, 4, 7, 16  # types of tags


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
    with TiffFile(buffer) as file:
        every = tiff.pictures_in(file)
        pages = [page for series in every for page in series.pages if page is not None]
        uses = Counter(offset for page in pages for offset in page.dataoffsets)
        for photograph in photographs:
            assert photograph.source and photograph.source.as_array
            series, pixels = every[photograph.source.series], photograph.stored("TIFF")
            if tiff.is_inverted(series.keyframe):
                pixels = np.concatenate([photograph.white - pixels[..., :1], pixels[..., 1:]], -1)
            array = photograph.source.as_array(pixels)
            if series.dataoffset is not None:  # one block, which may have only one directory
                buffer.seek(series.dataoffset)
                buffer.write(array.astype(array.dtype.newbyteorder(file.byteorder)).tobytes())
                continue
            shaped = array.reshape(-1, *series.keyframe.shaped)
            for page, values in zip(list(series.pages), shaped, strict=True):
                if page is not None:
                    _replace_page(buffer, page.aspage(), values, uses)
    contents = buffer.getvalue()
    again = tiff.read(contents, warn=False)
    for each in photographs:
        assert each.source is not None
        if not np.array_equal(again[each.source.series].pixels, each.pixels, equal_nan=True):
            raise ValueError("This TIFF's layout cannot be written back; write a .npy instead.")
    return contents


def _replace_page(
    buffer: io.BytesIO, page: TiffPage, values: np.ndarray, uses: Counter[int]
) -> None:
    """New segments take the place of the old if they fit, and otherwise go to the end."""
    compression = page.compression if page.compression in LOSSLESS else COMPRESSION.ADOBE_DEFLATE
    offsets, segments = [], _encoded(page, values, compression)
    for segment, offset, room in zip(segments, page.dataoffsets, page.databytecounts, strict=True):
        free = offset > 0 and uses[offset] == 1
        if free:
            buffer.seek(offset)
            buffer.write(bytes(room))
        offsets.append(buffer.seek(offset) if free and len(segment) <= room else buffer.seek(0, 2))
        buffer.write(segment)
    if buffer.seek(0, 2) >= 1 << 32 and not page.parent.is_bigtiff:
        raise ValueError("The result is too large for this kind of TIFF; write a .npy instead.")
    kind, (starts, counts) = (
        LONG8 if page.parent.is_bigtiff else LONG,
        (324, 325) if page.is_tiled else (273, 279),
    )
    page.tags[starts].overwrite(offsets, dtype=kind)
    page.tags[counts].overwrite([len(segment) for segment in segments], dtype=kind)
    colours = PHOTOMETRIC.RGB if page.photometric == PHOTOMETRIC.YCBCR else page.photometric
    for name, value in [
        ("Compression", compression),
        ("PhotometricInterpretation", colours),
        ("FillOrder", 1),
        ("YCbCrSubSampling", (1, 1)),
    ]:
        if page.tags.valueof(name, value) != value:
            page.tags[name].overwrite(value)


def _encoded(page: TiffPage, values: np.ndarray, compression: int) -> list[bytes]:
    """The strips or tiles of a page like this one, as tifffile writes them."""
    separate, depth, height, width, together = page.shaped
    tile, bits, buffer = page.tile, page.bitspersample, io.BytesIO()
    if bits % 8:  # such as 12, which go as rows of bytes
        rows = np.unpackbits(values.astype(">u4")[..., None].view(np.uint8), -1)[..., -bits:]
        if tile:
            raise ValueError(f"Tiles of {bits} bits cannot be written back; write a .npy instead.")
        values = np.packbits(rows.reshape(separate, depth, height, -1), -1)[..., None]
    predictor = None if compression == COMPRESSION.NONE else page.predictor
    samples = max(values.shape[0], values.shape[-1])
    tifffile.imwrite(
        buffer, values.squeeze(tuple(i for i in (0, 1, 4) if values.shape[i] == 1)),
        photometric="minisblack", extrasamples=[0] * (samples - 1),
        planarconfig=None if samples == 1 else "separate" if separate > 1 else "contig",
        volumetric=depth > 1, tile=tile, rowsperstrip=page.rowsperstrip or None,
        compression=compression, predictor=predictor,
        byteorder=page.parent.byteorder, bigtiff=True, metadata=None,
    )  # fmt: skip
    contents = buffer.getvalue()
    with TiffFile(io.BytesIO(contents)) as file:
        new = file.pages.first
        return [contents[a : a + size] for a, size in zip(new.dataoffsets, new.databytecounts)]


def _new(photographs: Sequence[Photograph]) -> bytes:
    buffer, first = io.BytesIO(), photographs[0]
    directories = {
        code: found
        for code in (tiff.EXIF, tiff.GPS)
        if first.exif and code in first.exif and (found := _directory(first, code))
    }
    large = sum(each.pixels.nbytes for each in photographs) > 1 << 31
    with tifffile.TiffWriter(buffer, bigtiff=large and not directories, byteorder="<") as writer:
        for photograph in photographs:
            pixels, source = without_last_axis(photograph.pixels), photograph.source
            samples, planar = photograph.pixels.shape[-1], "contig"
            if source and source.kind == "NumPy" and source.as_array:  # whose shape is to stay
                array = source.as_array(photograph.pixels)
                planar = "contig" if array.shape[-1] == samples else "separate"
                pixels = array.astype(pixels.dtype)
            # tifffile will not write a directory's tag, so the next code stands in until the end.
            pointers = [(code + 1, LONG, 1, 0, True) for code in directories if photograph is first]
            writer.write(
                pixels, photometric="rgb" if photograph.colours == 3 else "minisblack",
                planarconfig=planar if samples > 1 else None, extrasamples=photograph.extra_kinds,
                iccprofile=photograph.colour_profile, compression="zlib",
                extratags=_tags(photograph) + pointers, **_described(photograph),
            )  # fmt: skip
    with TiffFile(io.BytesIO(buffer.getvalue())) as file:
        for code, entries in directories.items():
            start = buffer.seek(-buffer.seek(0, 2) % 2, 2)
            buffer.write(entries.tobytes(start))
            buffer.seek(file.pages.first.tags[code + 1].offset)
            buffer.write(struct.pack("<HHII", code, LONG, 1, start))
    return buffer.getvalue()


def _directory(photograph: Photograph, code: int) -> TiffImagePlugin.ImageFileDirectory_v2:
    assert photograph.exif is not None
    own = photograph.exif[code]
    entries = TiffImagePlugin.ImageFileDirectory_v2(prefix=b"II", group=code)
    for tag, value in (own if isinstance(own, dict) else photograph.exif.get_ifd(code)).items():
        if tag != 0xA005:  # which points to a further directory
            entries[tag] = value
    return entries


def _described(photograph: Photograph) -> dict[str, Any]:
    """The options that tifffile takes in place of tags. It describes a stack's shape itself."""
    exif, resolution = photograph.exif or Image.Exif(), photograph.metadata.resolution
    text = {
        name: _ascii(exif.get(code)) for name, code in [("description", 270), ("software", 305)]
    }
    options: dict[str, Any] = {"metadata": {} if photograph.pixels.ndim > 3 else None, **text}
    return options | ({"resolution": resolution, "resolutionunit": "inch"} if resolution else {})


def _ascii(text: object) -> bytes | None:
    return text.encode() if isinstance(text, str) else text if isinstance(text, bytes) else None


def _tags(photograph: Photograph) -> list[tuple[int, int, int | None, object, bool]]:
    exif, metadata = photograph.exif or Image.Exif(), photograph.metadata
    tags: list[tuple[int, int, int | None, object, bool]] = []
    for code in tiff.EXIF_TEXT - {270, 305}:
        if text := _ascii(exif.get(code)):
            tags.append((code, ASCII, None, text, True))
    for code, kind, value in [(tiff.XMP, 1, metadata.xmp), (tiff.IPTC, UNDEFINED, metadata.iptc)]:
        if value:
            tags.append((code, kind, len(value), value, True))
    known = tiff.EXIF_TEXT | tiff.RESOLUTION | tiff.STORAGE | {tiff.EXIF, tiff.GPS}
    lost = [f"Exif tag {code}" for code in exif if code not in known]
    if original := photograph.original("TIFF"):
        with TiffFile(io.BytesIO(original)) as file:
            for tag in file.pages.first.tags:
                if tag.code in tiff.GEOGRAPHY:
                    tags.append((tag.code, tag.dtype, tag.count, tag.value, True))
        lost += [name for name in metadata.others if name != "georeferencing"]
    warn_of_losses(lost, "The output")
    return tags


HOLDS = ("colour profile", "Exif", "resolution", "XMP", "IPTC")
FORMAT = Format((".tif", ".tiff"), rb"II[*+]\0|MM\0[*+]", tiff.read, write, None, None, HOLDS)
