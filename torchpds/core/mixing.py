"""Rows of a scheme's matrices times lists of vectors.

The rows of a complete graph are dense, but they share their beginnings or their ends. With running
sums of those, an iteration takes time linear in the number of nodes.
"""

from collections.abc import Mapping, Sequence

from torch import Tensor

from ..schemes.scheme import Row

Vectors = Sequence[Tensor] | Mapping[int, Tensor | None]
Product = tuple[Row, Vectors]


class RowByRow:
    """Of a matrix, in order, while the vectors that its later rows need are still being found."""

    def __init__(self, rows: Sequence[Row], vectors: Vectors) -> None:
        self.rows, self.vectors = rows, vectors
        self.summed: Row = ()
        self.total: list[Product] = []

    def row(self, i: int) -> list[Product]:
        """Products that add up to that of row i."""
        row = self.rows[i]
        if len(row) < 3:
            return [(row, self.vectors)]
        if row[:-1][: len(self.summed)] != self.summed:
            self.summed, self.total = (), []
        total = mix(*self.total, (row[len(self.summed) : -1], self.vectors))
        self.summed, self.total = row[:-1], [] if total is None else [(((0, 1.0),), [total])]
        return [*self.total, (row[-1:], self.vectors)]


def with_tails(x: Sequence[Tensor]) -> list[Tensor]:
    """The vectors, and then for each the sum of those from it on."""
    tails = [x[-1]]
    for vector in x[-2::-1]:
        tails.append(tails[-1] + vector)
    return [*x, *tails[::-1]]


def times(row: Row, vectors: Sequence[Tensor]) -> Tensor:
    """One row of a matrix, which is not zero, times a list of vectors."""
    product = mix((row, vectors))
    assert product is not None
    return product


def mix(*products: Product) -> Tensor | None:
    """A sum of rows times lists of vectors. None stands for zero, as does a missing vector."""
    terms: list[tuple[float, Tensor]] = []
    for row, vectors in products:
        for index, entry in row:
            vector = vectors.get(index) if isinstance(vectors, dict) else vectors[index]
            if terms and terms[-1][1] is vector:
                entry += terms.pop()[0]
            if vector is not None:
                terms.append((entry, vector))
    total = None
    for entry, vector in terms:
        if total is None:
            total = vector if entry == 1 else entry * vector
        else:
            total = total.add(vector, alpha=entry)
    return total
