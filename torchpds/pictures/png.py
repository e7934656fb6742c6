"""PNG. Pillow would cut colours of 16 bits down to 8, so imagecodecs does the pixels."""

import io
import struct
import zlib
from collections.abc import Iterator, Sequence
from typing import BinaryIO

import imagecodecs
from PIL import PngImagePlugin

from .photograph import (
    ALPHA,
    Format,
    Metadata,
    Photograph,
    Source,
    check_size,
    from_pillow,
    warn_of_losses,
    without_last_axis,
)

HEADER = 33  # bytes: the signature and IHDR
DEPTH_AND_COLOURS = slice(24, 26)
INCH = 0.0254  # metres
XMP = b"XML:com.adobe.xmp\0"
PIXELS = {b"IHDR", b"PLTE", b"tRNS", b"hIST", b"IDAT", b"IEND"}
BY_PIXEL_TYPE = {b"bKGD", b"sBIT"}
NAMES = {
    b"gAMA": "gamma", b"cHRM": "chromaticities", b"sRGB": "sRGB mark", b"cICP": "colour space",
    b"bKGD": "background colour", b"sBIT": "significant bits", b"tIME": "time stamp",
    b"sCAL": "pixel size", b"pHYs": "aspect ratio", b"tEXt": "text", b"zTXt": "text",
    b"iTXt": "text",
}  # fmt: skip


def _chunks(contents: bytes) -> Iterator[tuple[bytes, bytes]]:
    start, name = 8, b""
    while name != b"IEND":
        size, name = struct.unpack_from(">I4s", contents, start)
        yield name, b"" if name == b"IDAT" else contents[start + 8 : start + 8 + size]
        start += size + 12


def _chunk(name: bytes, body: bytes) -> bytes:
    return struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))


def read(contents: bytes) -> list[Photograph]:
    image = PngImagePlugin.PngImageFile(io.BytesIO(contents))
    check_size(*image.size, 3 if image.mode == "P" else len(image.getbands()))
    if image.n_frames > 1:
        raise ValueError("it is animated")
    PngImagePlugin.PngImageFile(io.BytesIO(contents)).verify()
    image.getexif()  # which also reads the chunks that follow the pixels
    shared = PIXELS | {b"iCCP", b"eXIf"} | ({b"pHYs"} if "dpi" in image.info else set())
    others = [
        NAMES.get(name, f"{name.decode('latin-1')} chunk")
        for name, body in _chunks(contents)
        if name not in shared and not body.startswith(XMP)
    ]
    metadata = Metadata(image.info.get("dpi"), image.info.get("xmp"), None, others)
    return [from_pillow(image, imagecodecs.png_decode(contents), Source("PNG", contents), metadata)]


def write(file: BinaryIO, photographs: Sequence[Photograph]) -> None:
    (photograph,) = photographs
    encoded = bytes(imagecodecs.png_encode(without_last_axis(photograph.stored("PNG"))))
    if original := photograph.original("PNG"):
        same_type = original[DEPTH_AND_COLOURS] == encoded[DEPTH_AND_COLOURS]
        dropped = PIXELS if same_type else PIXELS | BY_PIXEL_TYPE
        chunks = [(name, body) for name, body in _chunks(original) if name not in dropped]
        warn_of_losses(
            [NAMES[n] for n, _ in _chunks(original) if n in dropped - PIXELS], "The output"
        )
    else:
        chunks = list(_converted(photograph))
    file.writelines([encoded[:HEADER], *(_chunk(*chunk) for chunk in chunks), encoded[HEADER:]])


def _converted(photograph: Photograph) -> Iterator[tuple[bytes, bytes]]:
    if photograph.colour_profile:
        yield b"iCCP", b"ICC\0\0" + zlib.compress(photograph.colour_profile)
    if photograph.exif:
        yield b"eXIf", photograph.exif.tobytes().removeprefix(b"Exif\0\0")
    if resolution := photograph.metadata.resolution:
        yield b"pHYs", struct.pack(">IIB", *(round(each / INCH) for each in resolution), 1)
    if photograph.metadata.xmp:
        yield b"iTXt", XMP + b"\0\0\0\0" + photograph.metadata.xmp


HOLDS = ("colour profile", "Exif", "resolution", "XMP")
FORMAT = Format((".png",), rb"\x89PNG", read, write, ("uint8", "uint16"), (ALPHA,), HOLDS)
