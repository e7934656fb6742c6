"""A picture's pixels and what they mean, whatever its format."""

import logging
from collections.abc import Callable, Sequence
from typing import BinaryIO, NamedTuple

import numpy as np
from PIL import Image, ImageFile

from . import exif as exif_tags

UNSPECIFIED, PREMULTIPLIED, ALPHA = range(3)  # what an extra channel is, as TIFF numbers them
ORIENTATION = 0x0112
USUAL_STEP = 10.0  # for a lossy format that does not tell us its own: JPEG's at quality 90


class Metadata(NamedTuple):
    """What several formats can hold, and the names of the rest.

    Attributes:
        resolution: in pixels an inch, across and down.
        others: what only the file's own format can hold.
        lost: what no output can hold, such as a palette.
    """

    resolution: tuple[float, float] | None = None
    xmp: bytes | None = None
    iptc: bytes | None = None
    others: Sequence[str] = ()
    lost: Sequence[str] = ()


class Source(NamedTuple):
    """The file that a picture came from.

    Attributes:
        orientation: which of Exif's eight the file has.
        as_array: gives pixels the shape and the axes that the file's array has.
        series: its place among the file's pictures.
        step: what a lossy format rounded the middle frequencies to.
    """

    kind: str
    contents: bytes
    orientation: int = 1
    as_array: Callable[[np.ndarray], np.ndarray] | None = None
    series: int = 0
    step: float = 0.0


class Photograph(NamedTuple):
    """Upright pixels, (height, width, samples) or a stack (slices, height, width, samples).

    The samples are grey or RGB, and then the `extras`. By default a second or fourth is alpha.

    Attributes:
        channels: for each slice of a stack, the channel that it belongs to.
        largest: the white level, if that is less than the type can hold.
        no_data: the value that marks a missing pixel, besides NaN.
    """

    pixels: np.ndarray
    colour_profile: bytes | None = None
    exif: Image.Exif | None = None
    premultiplied: bool = False
    extras: tuple[int, ...] | None = None
    channels: Sequence[int] = ()
    largest: int | None = None
    no_data: float | None = None
    metadata: Metadata = Metadata()
    source: Source | None = None

    @property
    def colours(self) -> int:
        samples = self.pixels.shape[-1]
        return (3 if samples >= 3 else 1) if self.extras is None else samples - len(self.extras)

    @property
    def extra_kinds(self) -> tuple[int, ...]:
        alpha = PREMULTIPLIED if self.premultiplied else ALPHA
        return (
            (alpha,) * (self.pixels.shape[-1] - self.colours)
            if self.extras is None
            else self.extras
        )

    @property
    def white(self) -> int:
        """For floats it is 1."""
        if self.pixels.dtype.kind == "f":
            return 1
        return self.largest or int(np.iinfo(self.pixels.dtype).max)

    @property
    def stack(self) -> np.ndarray:
        """The pixels, with an axis of slices."""
        return self.pixels if self.pixels.ndim > 3 else self.pixels[None]

    @property
    def slice_channels(self) -> Sequence[int]:
        return self.channels or [0] * len(self.stack)

    @property
    def measured(self) -> list[int]:
        """The samples that are not alpha."""
        kinds = [UNSPECIFIED] * self.colours + list(self.extra_kinds)
        return [sample for sample, kind in enumerate(kinds) if kind == UNSPECIFIED]

    def known(self, values: np.ndarray) -> np.ndarray:
        """Which of these values are not missing."""
        known = np.isfinite(values)
        return known if self.no_data is None else known & (values != self.no_data)

    def original(self, kind: str) -> bytes | None:
        """The file that it came from, if that has this format."""
        return self.source.contents if self.source and self.source.kind == kind else None

    def stored(self, kind: str) -> np.ndarray:
        """The pixels to write: as their own format had them, and upright for any other."""
        if self.source is None or self.source.kind != kind:
            return self.pixels
        return upright(
            self.pixels, {6: 8, 8: 6}.get(self.source.orientation, self.source.orientation)
        )


class Format(NamedTuple):
    """How a format is known, read and written, and what it can hold.

    Attributes:
        signature: a regular expression for a file's first bytes.
        count: how many values a file has, from its header alone.
        types: those of its pixels; None for any.
        extras: the kinds of which it can hold one extra channel; None for any channels and stacks.
        holds: the metadata that it has a place for.
        longest: the most pixels across or down.
        finest: the highest resolution, in pixels an inch.
    """

    suffixes: tuple[str, ...]
    signature: bytes
    count: Callable[[BinaryIO], int]
    read: Callable[[bytes], list[Photograph]]
    write: Callable[[BinaryIO, Sequence[Photograph]], None]
    types: tuple[str, ...] | None
    extras: tuple[int, ...] | None
    holds: tuple[str, ...]
    longest: int = 1 << 31
    finest: float = 5e7


def counted_by(plugin: Callable[[BinaryIO], ImageFile.ImageFile]) -> Callable[[BinaryIO], int]:
    def count(file: BinaryIO) -> int:
        image = plugin(file)
        return image.width * image.height * (3 if image.mode == "P" else len(image.getbands()))

    return count


def ends_in_channels(shape: Sequence[int]) -> bool:
    """Of an array whose axes have no names, and that has three or more."""
    return shape[-1] <= 4 or 2 * shape[-1] <= min(shape[-3:-1])


def upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """Undoes one of Exif's eight orientations."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(-3, -2)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[..., ::-1, :]
    return pixels[..., ::-1, :, :] if orientation in (3, 4, 7, 8) else pixels


def without_last_axis(pixels: np.ndarray) -> np.ndarray:
    """If there is only one sample, as encoders want it."""
    return np.ascontiguousarray(pixels if pixels.shape[-1] > 1 else pixels[..., 0])


def from_pillow(
    image: Image.Image, pixels: np.ndarray, source: Source, metadata: Metadata
) -> Photograph:
    """With the colour profile, the Exif tags and the orientation that Pillow found."""
    exif = image.getexif()
    orientation = exif.pop(ORIENTATION, 1)
    source = source._replace(orientation=orientation if isinstance(orientation, int) else 1)
    pixels, profile = (
        upright(np.atleast_3d(pixels), source.orientation),
        image.info.get("icc_profile"),
    )
    metadata = metadata._replace(
        resolution=metadata.resolution or exif_tags.resolution(exif),
        others=[*metadata.others, *["thumbnail"] * bool(exif_tags.has_thumbnail(exif))],
        lost=[*metadata.lost, *["palette"] * (image.mode == "P")],
    )
    return Photograph(pixels, profile, exif or None, metadata=metadata, source=source)


def warn_of_losses(names: Sequence[str], output: str) -> None:
    if names:
        listed = ", ".join(dict.fromkeys(names))
        logging.getLogger(__name__).warning("%s cannot keep the picture's %s.", output, listed)
