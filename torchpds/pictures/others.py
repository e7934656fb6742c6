"""WebP, BMP, PNM and NumPy's arrays."""

import io
import math
import re
import struct
from collections.abc import Sequence
from typing import BinaryIO

import numpy as np
from PIL import BmpImagePlugin, Image, PpmImagePlugin, WebPImagePlugin

from . import exif
from .photograph import (
    ALPHA,
    UNSPECIFIED,
    USUAL_STEP,
    Format,
    Metadata,
    Photograph,
    Source,
    counted_by,
    ends_in_channels,
    from_pillow,
    warn_of_losses,
    without_last_axis,
)

_GAP = rb"(?:\s|#[^\r\n]*[\r\n])+"
_PNM_HEADER = re.compile(rb"P([2356])" + (_GAP + rb"(\d+)") * 3 + rb"\s")


def _decoded(image: Image.Image) -> np.ndarray:
    if getattr(image, "n_frames", 1) > 1:
        raise ValueError("it is animated")
    return np.asarray(image.convert({"P": "RGB", "1": "L"}.get(image.mode, image.mode)))


def read_webp(contents: bytes) -> list[Photograph]:
    image = WebPImagePlugin.WebPImageFile(io.BytesIO(contents))
    metadata = Metadata(xmp=image.info.get("xmp"))
    source = Source("WebP", contents, step=USUAL_STEP * (b"VP8 " in contents[: 1 << 16]))
    return [from_pillow(image, _decoded(image), source, metadata)]


def write_webp(file: BinaryIO, photographs: Sequence[Photograph]) -> None:
    """Without loss."""
    (photograph,), buffer = photographs, io.BytesIO()
    image = Image.fromarray(without_last_axis(photograph.stored("WebP")))
    warn_of_losses(["single grey channel, so it has three"] * (photograph.colours == 1), "A WebP")
    tags, xmp = exif.encoded(photograph.exif), photograph.metadata.xmp
    if original := photograph.original("WebP"):
        info = WebPImagePlugin.WebPImageFile(io.BytesIO(original)).info
        tags, xmp = info.get("exif", b""), info.get("xmp")
    options = {"icc_profile": photograph.colour_profile or b"", "exif": tags, "xmp": xmp or b""}
    image.save(buffer, "WEBP", lossless=True, exact=True, **options)
    file.write(buffer.getbuffer())


def read_bmp(contents: bytes) -> list[Photograph]:
    image = BmpImagePlugin.BmpImageFile(io.BytesIO(contents))
    if int.from_bytes(contents[14:18], "little") >= 124 and contents[70:74] == b"DEBM":
        start, size = struct.unpack_from("<II", contents, 126)  # Pillow leaves a profile unread
        image.info["icc_profile"] = contents[14 + start : 14 + start + size]
    metadata = Metadata(image.info["dpi"] if all(image.info.get("dpi", [0])) else None)
    return [from_pillow(image, _decoded(image), Source("BMP", contents), metadata)]


def write_bmp(file: BinaryIO, photographs: Sequence[Photograph]) -> None:
    """Into a copy of the original if it can, as Pillow would write no alpha and no profile."""
    (photograph,), buffer = photographs, io.BytesIO()
    if original := photograph.original("BMP"):
        before, copy = BmpImagePlugin.BmpImageFile(io.BytesIO(original)), bytearray(original)
        codec, _, offset, layout = before.tile[0]
        if codec == "raw" and isinstance(layout, tuple) and set(layout[0]) <= set("RGBAXL"):
            order, stride, direction = layout
            shape, strides = (before.height, before.width, len(order)), (stride, len(order), 1)
            rows = np.ndarray(shape, np.uint8, copy, offset, strides)[::direction]
            rows[..., [order.index(letter) for letter in before.mode]] = photograph.pixels
            file.write(copy)
            return
        warn_of_losses(["colour profile"] * bool(photograph.colour_profile), "The output")
    image = Image.fromarray(without_last_axis(photograph.pixels))
    image.save(buffer, "BMP", dpi=photograph.metadata.resolution or (0, 0))
    file.write(buffer.getbuffer())


def count_pnm(file: BinaryIO) -> int:
    header = _PNM_HEADER.match(file.read(1 << 20))
    if header is None:
        file.seek(0)
        return counted_by(PpmImagePlugin.PpmImageFile)(file)
    return int(header[2]) * int(header[3]) * (3 if header[1] in b"36" else 1)


def read_pnm(contents: bytes) -> list[Photograph]:
    """Pillow reads only single bits here, as it rescales levels, and cuts colours to 8 bits."""
    source = Source("PNM", contents)
    if contents[:2] in (b"P1", b"P4"):
        bits = _decoded(PpmImagePlugin.PpmImageFile(io.BytesIO(contents)))
        return [Photograph(bits[..., None], metadata=Metadata(lost=["1-bit depth"]), source=source)]
    if not (header := _PNM_HEADER.match(contents)):
        raise ValueError("its header is damaged")
    variant, width, height, white = map(int, header.groups())
    shape, body = (height, width, 3 if variant in (3, 6) else 1), contents[header.end() :]
    dtype, count = np.dtype(">u2" if white > 255 else "u1"), height * width * shape[2]
    if variant > 3:
        values, rest = np.frombuffer(body, dtype, count), body[count * dtype.itemsize :]
    else:
        values, rest = np.array(re.sub(rb"#.*", b"", body).split(), np.int64), b""
    if rest.strip():
        raise ValueError("more follows its pixels")
    if not 0 < white < 1 << 16 or not ((values >= 0) & (values <= white)).all():
        raise ValueError("its values lie outside its levels")
    pixels = values.reshape(shape).astype(dtype.newbyteorder("="))
    metadata = Metadata(others=["comment"] * (b"#" in header[0]))
    largest = None if white in (255, 65535) else white
    return [Photograph(pixels, largest=largest, metadata=metadata, source=source)]


def write_pnm(file: BinaryIO, photographs: Sequence[Photograph]) -> None:
    (photograph,) = photographs
    height, width, colours = photograph.pixels.shape
    header = _PNM_HEADER.match(photograph.original("PNM") or b"")
    comments = [line + b"\n" for line in re.findall(rb"#[^\r\n]*", header[0] if header else b"")]
    sizes = b"%d %d\n%d\n" % (width, height, photograph.white)
    body = photograph.pixels.astype(">u2" if photograph.white > 255 else "u1").tobytes()
    file.writelines([b"P6\n" if colours == 3 else b"P5\n", *comments, sizes, body])


def count_array(file: BinaryIO) -> int:
    formats = np.lib.format
    old = formats.read_magic(file) == (1, 0)
    return math.prod(
        (formats.read_array_header_1_0 if old else formats.read_array_header_2_0)(file)[0]
    )


def read_array(contents: bytes) -> list[Photograph]:
    """A short last axis holds channels, or else one of 3 before the image does. The rest stack."""
    array = np.load(io.BytesIO(contents), allow_pickle=False)
    shape, dtype = array.shape, array.dtype
    if len(shape) < 2 or dtype.kind not in "uif" or dtype.itemsize > 8:
        raise ValueError(f"it holds {dtype} of shape {shape}")
    if len(shape) > 2 and (ends_in_channels(shape) or shape[-3] == 3):
        axis = -1 if ends_in_channels(shape) else -3
    else:
        array, axis = array[..., None], -1
    pixels = np.moveaxis(array, axis, -1).astype(dtype.newbyteorder("="), copy=False)
    whole, samples = pixels.shape, pixels.shape[-1]

    def as_array(pixels: np.ndarray) -> np.ndarray:
        return np.moveaxis(pixels.reshape(whole), -1, axis).reshape(shape).astype(dtype, copy=False)

    pixels = pixels.reshape(-1, *whole[-3:])
    slices, extras = len(pixels), (UNSPECIFIED,) * (samples - (3 if samples in (3, 4) else 1))
    few = whole[-4] if len(whole) > 3 and samples == 1 and whole[-4] <= 4 else 1
    channels = [k % few for k in range(slices)]  # so few slices may each have their own noise
    source = Source("NumPy", contents, as_array=as_array)
    pixels = pixels if slices > 1 else pixels[0]
    return [Photograph(pixels, extras=extras, channels=channels, source=source)]


def write_array(file: BinaryIO, photographs: Sequence[Photograph]) -> None:
    (photograph,) = photographs
    source, buffer = photograph.source, io.BytesIO()
    shaped = source.as_array if source and source.as_array and source.orientation == 1 else None
    np.save(buffer, (shaped or without_last_axis)(photograph.pixels))
    file.write(buffer.getbuffer())


WEBP = Format(
    (".webp",), rb"(?s)RIFF....WEBP", counted_by(WebPImagePlugin.WebPImageFile), read_webp,
    write_webp, ("uint8",), (ALPHA,), ("colour profile", "Exif", "XMP"), longest=16383,
)  # fmt: skip
BMP = Format(
    (".bmp",), rb"(?s)BM.{13}\0\0\0", counted_by(BmpImagePlugin.BmpImageFile), read_bmp, write_bmp,
    ("uint8",), (), ("resolution",),
)  # fmt: skip
PNM = Format(
    (".pnm", ".pgm", ".ppm", ".pbm"), rb"P[1-6]" + _GAP + rb"\d+" + _GAP + rb"\d", count_pnm,
    read_pnm, write_pnm, ("uint8", "uint16"), (), ("white level",),
)  # fmt: skip
ARRAY = Format((".npy",), rb"\x93NUMPY", count_array, read_array, write_array, None, None, ())
