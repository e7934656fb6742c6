"""The Hessian of a blur, on the strips along an image's four borders.

No convolution is close to it there, as some patterns are hardly measured and others twice. But it
does not change along a border, so each frequency along one leaves a small matrix across the strip.
Adding their inverses to a preconditioner is an additive Schwarz method.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..linear import Blur
from ..linear.closed_forms import from_spectrum, spectrum

LONGEST = 64  # taps; the strips of a longer kernel get no deeper
# Patterns that are smooth along a border reach furthest from it, so their strip is deeper.
DEEP = 5  # its depth, in kernels
SMOOTH = 1.7  # its highest frequency, in cycles a kernel


class Strips(NamedTuple):
    """Along the top and the bottom, or along the two sides if they are `transposed`.

    Attributes:
        hessians: (batch, planes, strips, frequencies, depth, depth).
        lowest: the first of those frequencies.
        length: that of the Fourier transform along them.
    """

    hessians: Tensor
    lowest: int
    length: int
    transposed: bool

    def inverse(self, factor: Tensor, penalty: Tensor) -> Callable[[Tensor, Tensor], None]:
        """Of factor·(the Hessian) + a circular convolution with the kernel `penalty`.

        It adds its product with some planes to a total, in place.
        """
        count, depth = self.hessians.shape[3:5]
        band = slice(self.lowest, self.lowest + count)
        places = torch.arange(depth, device=penalty.device)
        across = spectrum(self._turned(penalty), 1).mT[..., None, band, places[:, None] - places]
        lower = torch.linalg.cholesky_ex(factor[..., None, None] * self.hessians + across).L

        def add(total: Tensor, planes: Tensor) -> None:
            total, planes = self._turned(total), self._turned(planes)
            ends = _ends(planes.shape[2], depth)
            strips = torch.stack([planes[:, :, end] for end in ends], 2)
            values = spectrum(strips, 1, [self.length]).mT[..., band, :, None]
            values = torch.linalg.solve_triangular(lower, values, upper=False)
            values = torch.linalg.solve_triangular(lower.mH, values, upper=True)
            values = functional.pad(values[..., 0].mT, (self.lowest, 0))
            strips = from_spectrum(values, [self.length], planes)[..., : planes.shape[3]]
            for end, strip in zip(ends, strips.unbind(2)):
                total[:, :, end].add_(strip)

        return add

    def weighted(self, weight: Tensor, floor: Tensor) -> "Strips":
        """With weight·(the Hessian) + floor in its place."""
        identity = torch.eye(self.hessians.shape[-1], dtype=floor.dtype, device=floor.device)
        hessians = weight[..., None, None] * self.hessians + floor[..., None, None] * identity
        return self._replace(hessians=hessians)

    def _turned(self, x: Tensor) -> Tensor:
        return x.mT if self.transposed else x


def strips_of(kernel: Tensor, boundary: str, like: Tensor, grid: tuple[int, int]) -> list[Strips]:
    """For a kernel (batch, planes, rows, columns), and images like that one on a larger grid."""
    found = []
    for transposed, turned in (False, kernel), (True, kernel.mT):
        height, length = like.shape[2 + transposed], grid[not transposed]
        gains, taps = spectrum(turned, 1, [length]).mT, min(turned.shape[2], LONGEST)
        cut = int(SMOOTH * length / taps) + 1
        for lowest, stop, depth in (0, cut, DEEP * taps), (cut, None, taps):
            if lowest < gains.shape[2]:
                hessians = _hessians(gains[:, :, lowest:stop], boundary, height, depth)
                found.append(Strips(hessians, lowest, length, transposed))
    return found


def _hessians(kernels: Tensor, boundary: str, height: int, depth: int) -> Tensor:
    """Across a strip, each frequency has one of the kernels (batch, planes, frequencies, taps)."""
    taps = kernels.shape[3]
    depth = depth if 3 * depth < 2 * height else height  # one strip then costs less than two
    rows = min(height, depth + taps)  # so that a strip does not feel the opposite border
    blur = Blur(kernels.flatten(0, 2)[None, :, :, None], boundary)
    impulses = torch.eye(rows, dtype=kernels.dtype, device=kernels.device)
    ends = _ends(rows, depth)
    columns = (impulses[:, end].expand(1, blur.kernel.shape[1], -1, -1) for end in ends)
    blocks = [blur.adjoint(blur(each))[0, :, end] for each, end in zip(columns, ends)]
    return torch.stack([block.unflatten(0, kernels.shape[:3]) for block in blocks], 2)


def _ends(height: int, depth: int) -> list[slice]:
    """The rows of each strip. One will do if it spans the image."""
    return [slice(first, first + depth) for first in sorted({0, height - depth})]
