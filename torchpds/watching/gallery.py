"""Pictures of a call's iterates, filters, weight maps and shrinkage curves."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from .. import linear, prox
from .._support.terms import all_parts
from .drawing import TILE, Chart, Curve, charts, levelled, mosaic, sheet
from .readings import Part, ball_of

MOST_SHOWN, MOST_POINTS, MOST_FILTERS, FREQUENCIES = 5, 600, 25, 24
SMALLEST_IMAGE = 8  # pixels a side, of an x with three axes


class Gallery:
    """Of the first sample. With `colour`, three channels are taken as RGB."""

    def __init__(self, colour: bool) -> None:
        self.colour = colour
        self.iterates: dict[str, np.ndarray] = {}
        self.filters: dict[str, np.ndarray] = {}
        self.weights: dict[str, np.ndarray] = {}
        self.shrinkage: dict[str, Curve] = {}

    def add_iterate(self, iteration: int, x: Tensor) -> None:
        self.iterates[f"iteration {iteration}"] = _shown(x, self.colour)

    def add(self, iteration: int, x: Tensor, parts: Sequence[Part], terms_too: bool) -> None:
        self.add_iterate(iteration, x)
        for part in parts if terms_too else ():
            caption = f"{iteration}: {part.name}"
            if (kernel := _kernel(part.operator, x)) is not None:
                self.filters[caption] = _copied(kernel.flatten(0, 1)[:MOST_FILTERS])
            if (ball := ball_of(part)) is not None and isinstance(radius := ball.radius, Tensor):
                radius = radius[(None,) * (part.v.ndim - radius.ndim)][:1]
                if radius.ndim > 3:  # the mean over channels and filters
                    radius = radius.flatten(1, -3).mean(1, keepdim=True)
                if radius.numel() > 1:
                    self.weights[caption] = _shown(radius, False)
            for term in all_parts(part.term):
                if isinstance(term, prox.Spline):
                    self.shrinkage |= _curves(term, caption, x)

    def pictures(self) -> Iterator[tuple[str, np.ndarray]]:
        for tag, arrays in [("iterates", self.iterates), ("weight maps", self.weights)]:
            if arrays:
                yield tag, _of_arrays(tag, _few(arrays))
        if self.filters:
            yield "filters and their spectra", _of_filters(_few(self.filters))
        if self.shrinkage:
            yield "shrinkage curves", charts([Chart("output against input", self.shrinkage)])


def _copied(v: Tensor) -> np.ndarray:
    kind = torch.complex64 if v.is_complex() else torch.float32
    return v.detach().to("cpu", kind, copy=True).resolve_conj().numpy()


def _shown(x: Tensor, colour: bool) -> np.ndarray:
    """A series, or the middle of an image, which for a volume is its middle slice."""
    v = x[0] if x.ndim > 1 else x
    if v.ndim == 2 and not SMALLEST_IMAGE <= min(v.shape) >= max(v.shape) / 4:
        v = v[0] if v.shape[0] < v.shape[1] else v[:, 0]
    if v.ndim == 1:
        return _copied(v[:: math.ceil(len(v) / MOST_POINTS)])
    for axis in (-2, -1):
        v = v.narrow(axis, max(v.shape[axis] - TILE, 0) // 2, min(v.shape[axis], TILE))
    if colour and v.shape[:-2] == (3,) and not v.is_complex():
        return _copied(v.movedim(0, 2))
    while v.ndim > 2:
        v = v[0] if v.ndim == x.ndim - 1 else v[len(v) // 2]
    return _copied(v)


def _kernel(operator: object, x: Tensor) -> Tensor | None:
    """(out, in, *size), of the first bank of filters that the operator is built from."""
    for part in all_parts(operator):
        if isinstance(part, linear.Convolution):
            return part.kernel
        if isinstance(part, linear.Blur):
            return part.kernel if part.kernel.ndim > 3 else part.kernel[None, None]
    if isinstance(operator, linear.Linear) and not isinstance(operator, linear.Gradient):
        return None if (bank := operator.as_filters(x)) is None else bank.kernel
    return None


def _curves(term: prox.Spline, caption: str, like: Tensor) -> dict[str, Curve]:
    inputs = term.scale * torch.linspace(-1, 1, 101, device=like.device)
    outputs = _copied(term(inputs.expand(1, term.channels, -1))[0])
    return {
        f"{caption}, channel {k}" if k else caption: Curve(_copied(inputs), y)
        for k, y in enumerate(outputs[:MOST_FILTERS])
    }


def _few(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    items = list(arrays.items())
    places = np.linspace(0, len(items) - 1, min(len(items), MOST_SHOWN)).round().astype(int)
    return dict(items[k] for k in places)


def _of_arrays(title: str, arrays: Mapping[str, np.ndarray]) -> np.ndarray:
    sizes = {name: abs(v) if np.iscomplexobj(v) else v for name, v in arrays.items()}
    images = {name: v for name, v in sizes.items() if v.ndim > 1}
    if not images:
        short = {name.removeprefix("iteration "): v for name, v in sizes.items()}
        return charts([Chart(title, {k: Curve(np.arange(len(v)), v) for k, v in short.items()})])
    rows = [dict(zip(images, levelled(list(images.values()))))]
    phases = {
        f"phase, {name.split()[-1]}": 0.5 + np.angle(arrays[name]) / (2 * np.pi)
        for name in images
        if np.iscomplexobj(arrays[name])
    }
    return sheet(rows + [phases] * bool(phases))


def _of_filters(banks: Mapping[str, np.ndarray]) -> np.ndarray:
    """Each filter is on a scale of its own, on which zero is grey."""
    lines = [bank for bank in banks.values() if bank.ndim == 2]
    if len(lines) == len(banks):
        taps, gains = lines[-1].real, abs(np.fft.fft(lines[-1], max(128, lines[-1].shape[1])))
        half = gains.shape[1] // 2 + 1
        return charts(
            [
                Chart(title, {str(k): Curve(x, y) for k, y in enumerate(table)})
                for title, x, table in [
                    ("filters", np.arange(taps.shape[1]), taps),
                    ("gain against frequency", np.linspace(0, 0.5, half), gains[:, :half]),
                ]
            ]
        )
    filters: dict[str, np.ndarray] = {}
    spectra: dict[str, np.ndarray] = {}
    for caption, bank in banks.items():
        bank = bank[:, bank.shape[1] // 2] if bank.ndim > 3 else np.atleast_3d(bank)
        grid, columns = [max(FREQUENCIES, n) for n in bank.shape[1:]], math.ceil(len(bank) ** 0.5)
        gains = np.fft.fftshift(abs(np.fft.fft2(bank, grid)), (1, 2))
        filters[caption] = mosaic(0.5 + _by_peak(bank).real / 2, columns)
        spectra[f"{caption.split()[0]} spectra" + " " * len(spectra)] = mosaic(
            _by_peak(gains), columns
        )
    return sheet([filters, spectra])


def _by_peak(tiles: np.ndarray) -> np.ndarray:
    peaks = abs(tiles).max((1, 2), keepdims=True)
    return tiles / np.where(peaks > 0, peaks, 1)
