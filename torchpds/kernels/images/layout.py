"""How an image lies in working memory.

A *slab* is one row of an image, or one plane of a volume. An *area* holds several quantities for
each slab, each in a line of its own with zeros before it, for reads of a neighbour. A quantity
with a component for each axis takes consecutive lines: down the slabs, across the last axis, and
for volumes along the middle one. Entry p of a component is the edge from pixel p to the next.
"""

import math
from typing import Any, NamedTuple

# A state's lines.
X, NODE, DUAL = range(3)
# The data's lines.
IMAGE, DATA_WEIGHT, WEIGHT, D_IMAGE, D_DATA_WEIGHT, D_WEIGHT = range(6)
# The lines of a state's gradient. That of the dual is D_DUAL − L·D_FORCE. After D_DUAL comes one
# more vector, which the adjoint's first pass leaves for its second.
D_X, D_FORCE, D_DUAL = range(3)
STEP_COLUMNS = 3  # γ, λ and η
LINE = 16  # numbers in a cache line


class Tensors(NamedTuple):
    """A call's inputs, or their gradients. Each has a row for each image, or one for all."""

    image: Any
    data_weight: Any
    weight: Any
    steps: Any
    start: Any


class Grid(NamedTuple):
    axes: int
    slabs: int
    size: int  # pixels in a slab
    width: int  # the length of the last axis
    margin: int  # the zeros before a line
    pitch: int  # the distance between two lines
    isotropic: int

    def lines(self, quantities: int, vectors: int) -> int:
        return quantities + vectors * self.axes

    def pixels(self, area: Any, line: int) -> Any:
        """One quantity of an area (images, slabs, lines, pitch), as a view shaped like images."""
        flat = area[:, : self.slabs, line, self.margin : self.margin + self.size]
        return flat if self.axes == 2 else flat.reshape(len(area), self.slabs, -1, self.width)

    def fill(self, data: Any, state: Any, given: Tensors) -> None:
        """Lay the inputs out. Like `pixels`, it takes NumPy arrays or tensors."""
        self.pixels(data, IMAGE)[...] = given.image
        self.pixels(data, DATA_WEIGHT)[...] = given.data_weight
        self.pixels(data, WEIGHT)[...] = given.weight
        self.pixels(state, X)[...] = given.start

    def gradients(self, data: Any, d_state: Any, d_steps: Any) -> Tensors:
        image, data_weight, weight = (
            self.pixels(data, line) for line in (D_IMAGE, D_DATA_WEIGHT, D_WEIGHT)
        )
        return Tensors(image, data_weight, weight, d_steps, self.pixels(d_state, D_X))


def grid_for(shape: tuple[int, ...], isotropic: bool) -> Grid:
    slabs, *rest = shape
    size, width = math.prod(rest), rest[-1]
    margin = _whole_lines(1 if len(rest) == 1 else width)
    pitch = (margin + _whole_lines(size)) | LINE  # an odd number of lines, so that none collide
    return Grid(len(shape), slabs, size, width, margin, pitch, int(isotropic))


def _whole_lines(count: int) -> int:
    return -(-count // LINE) * LINE
