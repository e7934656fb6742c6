"""Carries Exif's tags from one format to another."""

from collections.abc import Mapping

from PIL import ExifTags, Image
from PIL.ExifTags import IFD

RESOLUTION = 282, 283, 296  # across, down, and the unit
PER_INCH = {2: 1.0, 3: 2.54}  # by that unit

Tags = dict[int, object]  # where a further directory is a value of this type too


class _Text(str):
    """Pillow reads text as Latin-1, and would write "?" for each byte that is not ASCII."""

    def encode(self, encoding: str = "", errors: str = "") -> bytes:
        try:
            return str.encode(self, "latin-1")
        except UnicodeEncodeError:  # so it came from a program, and not from a file
            return str.encode(self)


def tags_of(exif: Image.Exif | None) -> Tags:
    """In a form that Pillow writes as it was read. A directory that is damaged is left out."""
    return _followed(exif, exif) if exif else {}


def _followed(exif: Image.Exif, directory: Mapping[int, object]) -> Tags:
    tags: Tags = {}
    for code, value in directory.items():
        if code in ((IFD.Exif, IFD.GPSInfo) if directory is exif else (IFD.Interop,)):
            if inner := value if isinstance(value, dict) else exif.get_ifd(code):
                tags[code] = _followed(exif, inner)
        else:
            tags[code] = _Text(value) if isinstance(value, str) else value
    return tags


def encoded(exif: Image.Exif | None) -> bytes:
    """As JPEG holds it, or empty."""
    copy = Image.Exif()
    copy.endian = exif.endian if exif else None  # which a maker's notes and comments depend on
    copy.update(tags_of(exif))
    return copy.tobytes() if copy else b""


def resolution(exif: Image.Exif) -> tuple[float, float] | None:
    """In pixels an inch."""
    across, down, unit = RESOLUTION
    try:
        factor = PER_INCH[exif.get(unit, 2)]
        return factor * float(exif[across]), factor * float(exif.get(down, exif[across]))
    except (KeyError, TypeError, ValueError):
        return None


def has_thumbnail(exif: Image.Exif) -> bool:
    return ExifTags.Base.JpegIFOffset in exif.get_ifd(IFD.IFD1)
