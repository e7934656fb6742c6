"""The tags of a TIFF that say what its pixels mean."""

import io
import re
import struct

from PIL import Image
from tifffile import TiffFile, TiffPage, TiffTag

from . import exif as exif_tags
from .photograph import ORIENTATION, Metadata

XMP, IPTC, EXIF, GPS = 700, 33723, 34665, 34853
DESCRIPTION, SOFTWARE, PROFILE, NO_DATA = 270, 305, 34675, 42113
# Those that Exif shares with TIFF, as for the copyright, the white point and a rating.
SHARED = {
    269, DESCRIPTION, 271, 272, SOFTWARE, 306, 315, 316, 318, 319, 18246, 18249, 33432,
    *range(40091, 40096), EXIF, GPS,
}  # fmt: skip
# Those that say only how the pixels are stored.
STORAGE = {
    254, 255, 256, 257, 258, 259, 262, 266, 273, 277, 278, 279, 280, 281, 284, 288, 289, 297, 317,
    320, 322, 323, 324, 325, 330, 338, 339, 340, 341, 347, 513, 514, 529, 530, 531, 532, 32997,
    32998,
}  # fmt: skip
GEOGRAPHY = {33550, 33922, 34264, 34735, 34736, 34737, 42112, NO_DATA}
IMAGEJ = {50838, 50839}
# Those that `Photograph` holds in some form, or that need no keeping.
KNOWN = STORAGE | SHARED | IMAGEJ | {*exif_tags.RESOLUTION, XMP, IPTC, ORIENTATION, PROFILE}
MICRONS = {
    "nm": 1e-3, "µm": 1, "μm": 1, "um": 1, "micron": 1, "microns": 1, "\\u00B5m": 1, "mm": 1e3,
    "cm": 1e4, "m": 1e6, "inch": 25400, "in": 25400,
}  # fmt: skip


def raw_value(tag: TiffTag, contents: bytes) -> bytes:
    return contents[tag.valueoffset : tag.valueoffset + tag.valuebytecount]


def metadata_of(
    file: TiffFile, page: TiffPage, contents: bytes
) -> tuple[Image.Exif | None, Metadata]:
    tags, resolution = page.tags, _resolution(file, page)
    others = ["georeferencing"] * any(code in tags for code in GEOGRAPHY)
    for name in ["ImageJ"] * file.is_imagej + ["OME"] * file.is_ome:
        others.append(f"{name} metadata" + " and pixel size" * (resolution is None))
    others += [f"{tag.name} tag" for tag in tags if tag.code not in KNOWN | GEOGRAPHY]
    others += ["table of colours"] * (page.colormap is not None and file.is_imagej)
    others += ["resolution"] * (resolution is None and page.resolution != (1, 1))

    codes = {code for code in SHARED if code in tags and tags[code].value != "tifffile.py"}
    codes -= {DESCRIPTION} if file.is_imagej or file.is_ome or file.is_shaped else set()
    exif, whole = Image.Exif(), Image.Exif()
    exif.endian = whole.endian = file.byteorder
    whole.bigtiff = file.is_bigtiff
    try:
        if codes:
            whole.load_from_fp(io.BytesIO(contents), page.offset)
            exif.update({k: v for k, v in exif_tags.tags_of(whole).items() if k in codes})
    except (OSError, ValueError, struct.error, SyntaxError, KeyError):
        others.append("Exif")
    xmp, iptc = (raw_value(tags[code], contents) if code in tags else None for code in (XMP, IPTC))
    return exif or None, Metadata(resolution, xmp, iptc, others)


def _resolution(file: TiffFile, page: TiffPage) -> tuple[float, float] | None:
    """In pixels an inch. ImageJ and OME give their units in the description."""
    across, down = page.resolution
    if file.is_ome:
        stated = dict(re.findall(r'PhysicalSize([XY](?:Unit)?)="([^"]*)"', page.description)[::-1])
        try:
            x, y = (float(stated[a]) * MICRONS[stated.get(f"{a}Unit", "µm")] for a in "XY")
            return 25400 / x, 25400 / y
        except (KeyError, ValueError, ZeroDivisionError):
            pass
    factor = exif_tags.PER_INCH.get(page.resolutionunit)
    if unit := MICRONS.get((file.imagej_metadata or {}).get("unit", "")):
        factor = 25400 / unit
    return (factor * across, factor * down) if factor and 282 in page.tags else None
