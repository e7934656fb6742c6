"""Charts and sheets of tiles. Matplotlib would take longer for one than a training step does."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

WIDTH, HEIGHT, LINE = 330, 200, 14  # of a chart, and of a line of text
TILE = 128
COLOURS = ["#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#e377c2", "#17becf"]
GREY, PALE = "#777777", "#eeeeee"
MOST_NAMED = 6  # curves in a legend


class Curve(NamedTuple):
    x: Sequence[float] | np.ndarray
    y: Sequence[float] | np.ndarray
    limit: Sequence[float] | None = None


class Chart(NamedTuple):
    """The part beyond `shade` on the x axis has a grey ground."""

    title: str
    curves: Mapping[str, Curve]
    logarithmic: bool = False
    shade: float = math.inf


class _Line(NamedTuple):
    colour: str
    dashed: bool
    x: np.ndarray
    y: np.ndarray


@functools.lru_cache(2048)
def _rendered(text: str) -> Image.Image:
    mask = Image.new("L", (math.ceil(_font().getlength(text)) + 1, LINE + 1))
    ImageDraw.Draw(mask).text((0, 0), text, 255, _font())
    return mask


@functools.cache
def _font() -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    return ImageFont.load_default(12)


def _write(
    page: Image.Image, text: str, x: float, y: float, colour: str, right: bool = False
) -> int:
    """Returns where the text ends."""
    mask = _rendered(text)
    left = round(x) - right * mask.width
    page.paste(colour, (left, round(y), left + mask.width, round(y) + mask.height), mask)
    return left + mask.width


def charts(given: Sequence[Chart], columns: int = 3) -> np.ndarray:
    columns = min(columns, len(given))
    page = Image.new("RGB", (WIDTH * columns, HEIGHT * math.ceil(len(given) / columns)), "white")
    for k, chart in enumerate(given):
        _draw(page, chart, WIDTH * (k % columns), HEIGHT * (k // columns))
    return np.asarray(page)


def _draw(page: Image.Image, chart: Chart, x0: int, y0: int) -> None:
    left, top, right, bottom = x0 + 56, y0 + 2 * LINE + 8, x0 + WIDTH - 10, y0 + HEIGHT - LINE - 6
    logarithmic = chart.logarithmic and any(y > 0 for c in chart.curves.values() for y in c.y)
    with np.errstate(all="ignore"):
        lines = [
            _Line(colour, dashed, np.array(curve.x), np.log10(y) if logarithmic else np.array(y))
            for colour, curve in zip(itertools.cycle(COLOURS), chart.curves.values())
            for dashed, y in [(True, curve.limit), (False, curve.y)]
            if y is not None
        ]
    first, last = _span([line.x for line in lines])
    low, high = _span([line.y for line in lines])

    def across(x: np.ndarray | float) -> np.ndarray:
        return left + (np.asarray(x) - first) * ((right - left) / (last - first))

    pen = ImageDraw.Draw(page)
    if chart.shade < last:
        pen.rectangle((float(across(max(chart.shade, first))), top, right, bottom), PALE)
    pen.rectangle((left, top, right, bottom), outline=GREY)
    for colour, dashed, x, y in lines:
        shown = np.isfinite(y)
        heights = bottom - 3 - (y[shown] - low) * ((bottom - top - 6) / (high - low))
        points = np.stack([across(x[shown]), heights], 1)
        if dashed and len(points):
            places = np.arange(points[0, 0], points[-1, 0] + 1, 4)
            pen.point(np.stack([places, np.interp(places, *points.T)], 1).ravel().tolist(), colour)
        elif len(points):
            pen.line(
                np.repeat(points, 1 + (len(points) == 1), 0).ravel().tolist(),
                colour,
                1 + (len(points) < 100),
            )
    _write(page, chart.title, x0 + 8, y0 + 3, "black")
    place = x0 + 8
    for colour, name in zip(COLOURS, list(chart.curves)[:MOST_NAMED]):
        if name and place + _rendered(name).width < x0 + WIDTH:
            place = _write(page, name, place, y0 + LINE + 4, colour) + 8
    for value, height in [(high, top - 2), (low, bottom - LINE)]:
        _write(
            page,
            f"{10**value:.1e}" if logarithmic else f"{value:.3g}",
            left - 3,
            height,
            GREY,
            True,
        )
    _write(page, f"{first:.3g}", left, bottom + 2, GREY)
    _write(page, f"{last:.4g}", right, bottom + 2, GREY, True)


def _span(arrays: Sequence[np.ndarray]) -> tuple[float, float]:
    values = np.concatenate([[], *arrays])
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 1.0)
    spare = 0.0 if high - low > 1e-6 * abs(high) else max(abs(high) / 10, 0.1 * (high == 0))
    return low - spare, high + spare


def levelled(tiles: Sequence[np.ndarray]) -> list[np.ndarray]:
    """From 0 to 1, all on one scale, which a few wild values do not set."""
    values = np.concatenate([tile.ravel()[:: 1 + tile.size // 2000] for tile in tiles])
    values = values[np.isfinite(values)]
    low, high = np.quantile(values, [0.005, 0.995]) if values.size else (0, 1)
    return [(tile - low) / (high - low or 1) for tile in tiles]


def sheet(rows: Sequence[Mapping[str, np.ndarray]]) -> np.ndarray:
    """Captioned tiles from 0 to 1, grey or RGB, enlarged by whole factors. NaN is red."""
    pictures = [{caption: _picture(tile) for caption, tile in row.items()} for row in rows]
    width = max(max(p.width, _rendered(c).width) for row in pictures for c, p in row.items()) + 6
    heights = [max(p.height for p in row.values()) + LINE + 8 for row in pictures]
    page = Image.new("RGB", (width * max(map(len, rows)), sum(heights)), "white")
    for i, row in enumerate(pictures):
        for k, (caption, picture) in enumerate(row.items()):
            _write(page, caption, k * width + 3, sum(heights[:i]) + 2, "black")
            page.paste(picture, (k * width + 3, sum(heights[:i]) + LINE + 5))
    return np.asarray(page)


def _picture(tile: np.ndarray) -> Image.Image:
    colours = tile if tile.ndim == 3 else np.repeat(tile[..., None], 3, 2)
    colours = np.where(np.isfinite(colours).all(2, keepdims=True), colours, (1, 0, 0))
    picture = Image.fromarray((255 * colours.clip(0, 1)).astype(np.uint8))
    factor = max(1, TILE // max(picture.size))
    return picture.resize(
        (factor * picture.width, factor * picture.height), Image.Resampling.NEAREST
    )


def mosaic(tiles: np.ndarray, columns: int) -> np.ndarray:
    """(tiles, height, width) side by side, with white lines between."""
    tiles = np.pad(tiles, [(0, -len(tiles) % columns), (0, 1), (0, 1)], constant_values=1)
    grid = tiles.reshape(-1, columns, *tiles.shape[1:]).transpose(0, 2, 1, 3)
    return grid.reshape(-1, columns * tiles.shape[2])[:-1, :-1]
