"""PNG. Pillow would cut colours of 16 bits down to 8, so imagecodecs does the pixels."""

import io
import struct
import zlib
from collections.abc import Iterator, Sequence
from typing import BinaryIO

import imagecodecs
from PIL import PngImagePlugin

from . import exif
from .photograph import (
    ALPHA,
    Format,
    Metadata,
    Photograph,
    Source,
    counted_by,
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
TEXT = {b"tEXt", b"zTXt", b"iTXt"}
NAMES = {
    b"gAMA": "gamma", b"cHRM": "chromaticities", b"sRGB": "sRGB mark", b"cICP": "colour space",
    b"bKGD": "background colour", b"sBIT": "significant bits", b"tIME": "time stamp",
    b"sCAL": "pixel size", b"pHYs": "aspect ratio",
}  # fmt: skip
KNOWN = {*NAMES, b"iCCP", b"pCAL", b"sPLT", b"sTER", b"mDCV", b"cLLI"}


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
    if image.n_frames > 1:
        raise ValueError("it is animated")
    PngImagePlugin.PngImageFile(io.BytesIO(contents)).verify()
    image.getexif()  # which also reads the chunks that follow the pixels
    shared = PIXELS | {b"iCCP", b"eXIf"} | ({b"pHYs"} if "dpi" in image.info else set())
    others = [
        _described(name, body)
        for name, body in _chunks(contents)
        if name not in shared and not body.startswith(XMP)
    ]
    depth = contents[DEPTH_AND_COLOURS][0]
    lost = [f"{depth}-bit depth"] * (depth < 8)
    metadata = Metadata(image.info.get("dpi"), image.info.get("xmp"), None, others, lost)
    return [from_pillow(image, imagecodecs.png_decode(contents), Source("PNG", contents), metadata)]


def _described(name: bytes, body: bytes) -> str:
    if name in TEXT:
        keyword = body.partition(b"\0")[0].decode("latin-1")
        return "IPTC" if keyword == "Raw profile type iptc" else f"text {keyword!r}"
    return NAMES.get(name, f"{name.decode('latin-1')} chunk")


def write(file: BinaryIO, photographs: Sequence[Photograph]) -> None:
    (photograph,) = photographs
    encoded = bytes(imagecodecs.png_encode(without_last_axis(photograph.stored("PNG"))))
    if original := photograph.original("PNG"):
        same_type = original[DEPTH_AND_COLOURS] == encoded[DEPTH_AND_COLOURS]
        dropped = PIXELS if same_type else PIXELS | BY_PIXEL_TYPE
        # A capital as its fourth letter says that a chunk may depend on the pixels.
        dropped = dropped | {n for n, _ in _chunks(original) if n[3:].isupper() and n not in KNOWN}
        chunks = [(name, body) for name, body in _chunks(original) if name not in dropped]
        lost = [_described(*chunk) for chunk in _chunks(original) if chunk[0] in dropped - PIXELS]
        warn_of_losses(lost, "The output")
    else:
        chunks = list(_converted(photograph))
    file.writelines([encoded[:HEADER], *(_chunk(*chunk) for chunk in chunks), encoded[HEADER:]])


def _converted(photograph: Photograph) -> Iterator[tuple[bytes, bytes]]:
    if photograph.colour_profile:
        yield b"iCCP", b"ICC\0\0" + zlib.compress(photograph.colour_profile)
    if photograph.exif:
        yield b"eXIf", exif.encoded(photograph.exif).removeprefix(b"Exif\0\0")
    if resolution := photograph.metadata.resolution:
        yield b"pHYs", struct.pack(">IIB", *(round(each / INCH) for each in resolution), 1)
    if photograph.metadata.xmp:
        yield b"iTXt", XMP + b"\0\0\0\0" + photograph.metadata.xmp


HOLDS = ("colour profile", "Exif", "resolution", "XMP")
FORMAT = Format(
    (".png",),
    rb"\x89PNG",
    counted_by(PngImagePlugin.PngImageFile),
    read,
    write,
    ("uint8", "uint16"),
    (ALPHA,),
    HOLDS,
)
