"""The bodies of the operators. `functions.py` says what they compute."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from ..runtime.memory import recycled
from ..runtime.numba_blocks import WIDTH, example_of
from ..runtime.threads import share
from .cpu_sweeps import BALL, BOX, ENERGY, fold_bands, sweep
from .layout import BLOCKS, PLACE, Arrays, Radius, in_three_axes, layout_for

BAND, LEAST_DEPTH = 1 << 14, 16  # a band of more pixels is cut, so that it stays in the cache


class _Call:
    """One sweep over a batch of images, and the tensors that it fills."""

    def __init__(self, like: Tensor, filters: Tensor, boundary: str) -> None:
        self.like, self.bank, samples = like, tuple(filters.shape), len(like)
        threads, self.pixels = torch.get_num_threads(), math.prod(like.shape[2:])
        cuts = 1 if samples >= 8 * threads else threads // math.gcd(samples, threads)
        cuts *= max(1, min(self.pixels // BAND, like.shape[2] // LEAST_DEPTH) // cuts)
        self.layout = layout_for(self.bank, tuple(like.shape[2:]), boundary, cuts)
        self.grid = self.layout.grid
        self.items = samples * self.grid.bands
        self.results: dict[str, Tensor] = {}

    def new_image(self, name: str, wanted: bool) -> Tensor:
        """The result of that name, which is empty unless it is wanted."""
        image = self.like.new_empty(self.like.shape if wanted else 0)
        if wanted:
            bands = recycled((self.items, self.grid.padded_size), self.like.dtype)
            self.results |= {name: bands, f"{name}_image": image}
        return image

    def new_filters(self, wanted: bool) -> Tensor | None:
        shape = self.items, self.bank[0], self.bank[-1], *self.bank[1:-1]
        return self.like.new_empty(shape) if wanted else None

    def new_dual(self) -> Tensor:
        return recycled(
            (self.like.shape[0], self.grid.filters, *self.like.shape[2:]), self.like.dtype
        )

    def summed(self, filters: Tensor | None) -> Tensor:
        return self.like.new_empty(0) if filters is None else filters.sum(0).movedim(1, -1)

    def run(
        self,
        kind: int,
        backward: bool,
        tensors: Mapping[str, Tensor | None],
        radius: Tensor,
        coarse: bool,
        sums: bool,
    ) -> Tensor:
        """Returns the sums in the shape of the radius, if they are asked for."""
        held = {name: _laid_out(name, v, self.like) for name, v in tensors.items() if v is not None}
        held, layout = held | self.results, self.layout
        arrays = Arrays(**{name: v.data_ptr() for name, v in held.items()})
        shape, columns = radius.shape, (self.grid.width + coarse) >> coarse
        radius = radius.expand(*shape[:-1], columns).contiguous()
        strides = [stride * (size > 1) for size, stride in zip(shape, radius.stride())]
        depth, height, _ = in_three_axes(tuple(strides[2:]), 0)
        # Where threads would add to the same entries, each has sums of its own.
        meet = (self.like.shape[0] > 1 and not strides[0]) or (self.grid.bands > 1 and not depth)
        totals = {0: _zeros_like(radius)} if sums else {}
        kernel, dtype = sweep(kind, backward), example_of(radius).dtype

        def work(first: int, stop: int) -> None:
            if sums and meet and first:
                totals[first] = _zeros_like(radius)
            target = totals[first if meet else 0].data_ptr() if sums else 0
            radii = Radius(
                radius.data_ptr(), target, strides[0], strides[1], depth, height, +coarse
            )
            scratch = np.zeros(layout.scratch + 2 * WIDTH, dtype)
            places = np.empty(BLOCKS * PLACE, np.int64)
            fixed = layout.table, layout.grid, layout.tables, layout.areas
            kernel(scratch, places, *fixed, arrays, radii, first, stop)

        cost = self.pixels // self.grid.bands * (4 + self.grid.filters * self.grid.taps // 16)
        share(work, self.items, cost)
        if self.results and self.grid.bands > 1:
            given = example_of(radius), layout.table, layout.grid, layout.tables, arrays
            share(lambda *rows: fold_bands(*given, *rows), len(self.like), self.pixels // 2)
        if not sums:
            return radius.new_empty(0)
        for first in sorted(totals)[1:]:
            totals[0] += totals[first]
        return totals[0].sum_to_size(shape)


def _zeros_like(value: Tensor) -> Tensor:
    return recycled(value.shape, value.dtype).zero_()


def _laid_out(name: str, value: Tensor, like: Tensor) -> Tensor:
    if value.dtype != like.dtype or not value.is_cpu:
        raise ValueError("The kernel's inputs disagree; call it through a torchpds module.")
    if name in ("filters", "next_filters"):
        value = value.movedim(-1, 1)
    elif name in ("eta", "relaxation"):
        value = value if value.numel() == like.shape[0] else value.reshape(1).expand(like.shape[0])
    return value.contiguous()


def dual_step(
    point: Tensor, move: Tensor | None, dual: Tensor | None, radius: Tensor, filters: Tensor,
    next_filters: Tensor | None, eta: Tensor, relaxation: Tensor,
    boundary: str, grouped: bool, coarse: bool,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    call = _Call(point, filters, boundary)
    stepped, force = call.new_dual(), call.new_image("force", next_filters is not None)
    tensors = {"point": point, "move": move, "dual": dual, "eta": eta, "relaxation": relaxation}
    tensors |= {"filters": filters, "next_filters": next_filters, "stepped": stepped}
    call.run(BALL if grouped else BOX, False, tensors, radius, coarse, False)
    return stepped, force


def dual_step_backward(
    d_stepped: Tensor | None, d_force: Tensor | None, stepped: Tensor | None,
    point: Tensor, move: Tensor | None, dual: Tensor | None, radius: Tensor, filters: Tensor,
    next_filters: Tensor | None, eta: Tensor, relaxation: Tensor,
    boundary: str, grouped: bool, coarse: bool, wanted: Sequence[bool],
) -> list[Tensor]:  # fmt: skip
    of_point, of_move, of_dual, of_radius, of_filters, of_next, of_eta, of_relaxation = wanted
    call, nothing = _Call(point, filters, boundary), point.new_empty(0)
    d_force = None if next_filters is None else d_force
    of_next = of_next and d_force is not None
    d_point = call.new_image("d_point", of_point or of_eta)
    d_move = call.new_image("d_move", move is not None and (of_move or of_eta))
    d_eta = call.results["d_eta"] = point.new_empty(len(point))
    results = {
        "d_dual": call.new_dual() if of_dual else None,
        "d_filters": call.new_filters(of_filters),
        "d_next_filters": call.new_filters(of_next),
        "d_relaxation": (d_relaxation := point.new_empty(len(point), call.grid.bands)),
    }
    tensors = {"point": point, "move": move, "dual": dual, "eta": eta, "relaxation": relaxation}
    tensors |= {"filters": filters, "next_filters": next_filters, "d_force": d_force}
    tensors |= {"d_stepped": d_stepped, "stepped": stepped if of_next else None}
    d_radius = call.run(
        BALL if grouped else BOX, True, tensors | results, radius, coarse, of_radius
    )
    return [
        d_point,
        d_move,
        nothing if results["d_dual"] is None else results["d_dual"],
        d_radius,
        call.summed(results["d_filters"]),
        call.summed(results["d_next_filters"]),
        _like_step(d_eta, eta) if of_eta else nothing,
        _like_step(d_relaxation.sum(1), relaxation) if of_relaxation else nothing,
    ]


def _like_step(by_sample: Tensor, step: Tensor) -> Tensor:
    return (by_sample.sum() if step.numel() == 1 else by_sample).reshape(step.shape)


def energy(image: Tensor, filters: Tensor, boundary: str) -> tuple[Tensor]:
    halves = [(size + 1) // 2 for size in image.shape[2:]]
    shaped = image.new_empty(len(image), len(filters), *halves)
    tensors = {"point": image, "filters": filters}
    sums = _Call(image, filters, boundary).run(ENERGY, False, tensors, shaped, True, True)
    return (_doubled_at_odd_edges(sums, image),)


def _doubled_at_odd_edges(quarters: Tensor, image: Tensor) -> Tensor:
    """In place. The kernel divides by four, where an odd edge has fewer pixels."""
    for axis in (2, 3):
        if image.shape[axis] % 2:
            quarters.select(axis, -1).mul_(2)
    return quarters


def energy_backward(
    d_energy: Tensor, _: Tensor | None, image: Tensor, filters: Tensor, boundary: str,
    wanted: Sequence[bool],
) -> list[Tensor]:  # fmt: skip
    call = _Call(image, filters, boundary)
    d_image, d_filters = call.new_image("d_point", wanted[0]), call.new_filters(wanted[1])
    tensors = {"point": image, "filters": filters, "d_filters": d_filters}
    if image.shape[2] % 2 or image.shape[3] % 2:
        d_energy = _doubled_at_odd_edges(d_energy.clone(), image)
    call.run(ENERGY, True, tensors, d_energy, True, False)
    return [d_image, call.summed(d_filters)]
