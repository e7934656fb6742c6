"""JPEG, written with no subsampling at quality 95, or at 100 if the input was finer than 95."""

import io
import struct
from collections.abc import Iterator, Sequence
from typing import BinaryIO

import numpy as np
from PIL import Image, JpegImagePlugin

from ..noise.blocks import BLOCK, HIGH, MIDDLE
from . import exif
from .photograph import (
    Format,
    Metadata,
    Photograph,
    Source,
    counted_by,
    from_pillow,
    warn_of_losses,
    without_last_axis,
)

PHOTOSHOP, IPTC = b"Photoshop 3.0\0", 0x0404
XMP = b"http://ns.adobe.com/xap/1.0/\0"
SHARED = (b"JFIF\0", b"Exif\0", b"ICC_PROFILE\0", XMP, PHOTOSHOP)
FURTHER_PICTURES = b"MPF\0"  # whose offsets point past the pixels
SEGMENT = 65533  # bytes at most
FINE = 5  # a step just below that of quality 95


def _segments(image: JpegImagePlugin.JpegImageFile) -> Iterator[tuple[int, bytes]]:
    """The markers and bodies of the metadata. Adobe's segment only describes the encoding."""
    for name, body in image.applist:
        if not (name == "APP14" and body.startswith(b"Adobe")):
            yield 0xFE if name == "COM" else 0xE0 + int(name[3:]), body


def read(contents: bytes) -> list[Photograph]:
    image = JpegImagePlugin.JpegImageFile(io.BytesIO(contents))
    if image.mode == "CMYK":
        raise ValueError("it is CMYK")
    resources = image.info.get("photoshop", {})
    others = ["Photoshop's resources"] * bool(resources.keys() - {IPTC})
    for marker, body in _segments(image):
        if body.startswith(FURTHER_PICTURES):
            others.append("further embedded pictures")
        elif not body.startswith(SHARED):
            others.append("comment" if marker == 0xFE else f"APP{marker - 0xE0} segment")
    others += ["data after the pixels"] * _has_trailer(contents)
    stated = image.info.get("jfif_unit") in (1, 2)  # or else Pillow says 72
    if not stated and len(set(image.info.get("jfif_density", ()))) > 1:
        others.append("aspect ratio")
    resolution = image.info.get("dpi") if stated else None
    metadata = Metadata(resolution, image.info.get("xmp"), resources.get(IPTC), others)
    frequency = np.add.outer(range(BLOCK), range(BLOCK)).ravel()
    steps = np.array(image.quantization[min(image.quantization)])
    step = float(steps[(frequency >= MIDDLE) & (frequency < HIGH)].mean())
    pixels = np.asarray(image)
    if _runs_out(contents, pixels):
        raise ValueError("its data end before its pixels do")
    return [from_pillow(image, pixels, Source("JPEG", contents, step=step), metadata)]


def _runs_out(contents: bytes, pixels: np.ndarray) -> bool:
    """The decoder fills what is missing with grey. If it is that, more data would change it."""
    if (pixels[-1, -1] != 128).any() or (end := contents.rfind(b"\xff\xd9")) < 0:
        return False
    longer = contents[:end] + b"\xaa" * 4096 + contents[end:]
    return not np.array_equal(pixels, np.asarray(JpegImagePlugin.JpegImageFile(io.BytesIO(longer))))


def _has_trailer(contents: bytes) -> bool:
    """Such as the film of a phone's motion photo."""
    return not contents.rstrip(b"\0").endswith(b"\xff\xd9")


def write(file: BinaryIO, photographs: Sequence[Photograph]) -> None:
    (photograph,), buffer = photographs, io.BytesIO()
    image = Image.fromarray(without_last_axis(photograph.stored("JPEG")))
    if original := photograph.original("JPEG"):
        before = JpegImagePlugin.JpegImageFile(io.BytesIO(original))
        if np.array_equal(np.asarray(before), np.asarray(image)):
            file.write(original)  # as a second compression would only harm it
            return
        segments = list(_segments(before))
        kept = [segment for segment in segments if not segment[1].startswith(FURTHER_PICTURES)]
        lost = ["further embedded pictures"] * (kept != segments)
        warn_of_losses(lost + ["data after the pixels"] * _has_trailer(original), "The output")
        fine = photograph.source and photograph.source.step < FINE
        image.save(buffer, "JPEG", quality=100 if fine else 95, subsampling=0)
        encoded = buffer.getvalue()
        after_jfif = 4 + int.from_bytes(encoded[4:6])
        file.writelines([encoded[:2], *(_packed(*each) for each in kept), encoded[after_jfif:]])
        return
    metadata, bodies = photograph.metadata, {}
    if photograph.exif:
        bodies["Exif"] = 0xE1, exif.encoded(photograph.exif)
    if metadata.xmp:
        bodies["XMP"] = 0xE1, XMP + metadata.xmp
    if iptc := metadata.iptc:
        resource = (
            struct.pack(">4sHHI", b"8BIM", IPTC, 0, len(iptc)) + iptc + b"\0" * (len(iptc) % 2)
        )
        bodies["IPTC"] = 0xED, PHOTOSHOP + resource
    warn_of_losses([name for name, (_, body) in bodies.items() if len(body) > SEGMENT], "A JPEG")
    extra = b"".join(_packed(*each) for each in bodies.values() if len(each[1]) <= SEGMENT)
    options = {"icc_profile": photograph.colour_profile, "dpi": metadata.resolution or (0, 0)}
    image.save(buffer, "JPEG", quality=95, subsampling=0, extra=extra, **options)
    file.write(buffer.getbuffer())


def _packed(marker: int, body: bytes) -> bytes:
    return struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body


HOLDS = ("colour profile", "Exif", "resolution", "XMP", "IPTC")
FORMAT = Format(
    (".jpg", ".jpeg"),
    rb"\xff\xd8\xff",
    counted_by(JpegImagePlugin.JpegImageFile),
    read,
    write,
    ("uint8",),
    (),
    HOLDS,
    longest=65500,
    finest=65535,
)
