"""Operators that are built from others: products, sums, adjoints and stacks."""

from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor, nn

from .._support.checks import Scalar, transformed
from .._support.tensors import (
    broadcastable,
    levelled,
    per_sample,
    real_dtype,
    root,
    squared,
    tensor,
)
from .base import (
    Algebra,
    Band,
    Linear,
    LinearLike,
    Operator,
    Part,
    Response,
    adjoint_at,
    band_of,
    is_entrywise,
    promoted,
)
from .bounds import divides, exact_norm, scaled_sparse_bound, subsampled_bound
from .closed_forms import enlarged
from .physics import as_linear, operator


class Compose(Linear):
    """L x = outer(inner(x)), bounded by the product of their norms. `outer @ inner` is tighter."""

    supports_complex = keeps_precision = True

    def __init__(self, outer: Operator, inner: Operator) -> None:
        super().__init__()
        self.outer, self.inner = operator(outer, "outer"), operator(inner, "inner")

    @property
    def entrywise(self) -> bool:  # type: ignore[override]
        return is_entrywise(self.outer) and is_entrywise(self.inner)

    @property
    def orthonormal_rows(self) -> bool:  # type: ignore[override]
        return as_linear(self.outer).orthonormal_rows and as_linear(self.inner).orthonormal_rows

    def parts(self) -> list[object]:
        return [self.outer, self.inner]

    def multiply(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))

    def transpose(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(y))

    def transpose_at(self, y: Tensor, x: Tensor) -> Tensor:
        return adjoint_at(self.inner, adjoint_at(self.outer, y, self.inner(x.detach())), x)

    def bound(self, x: Tensor) -> Scalar:
        return self.outer.norm(self.inner(x)) * self.inner.norm(x)

    def reads(self, x: Tensor) -> Part | None:
        return as_linear(self.inner).reads(x)

    def band(self, x: Tensor) -> Band | None:
        if (inner := band_of(self.inner, x)) is None and not is_entrywise(self.inner):
            return None
        if is_entrywise(self.outer):
            return inner
        outer = band_of(self.outer, self.inner(x.detach()))
        if inner is None or outer is None:
            return outer
        joined = Band(inner.dim, inner.first + outer.first, inner.last + outer.last)
        return joined if inner.dim == outer.dim else None

    def magnitudes(self, x: Tensor) -> Linear | None:
        if (inner := as_linear(self.inner).magnitudes(x)) is None:
            return None
        outer = as_linear(self.outer).magnitudes(self.inner(x.detach()))
        return None if outer is None else Compose(outer, inner)

    def frequency_response(self, x: Tensor) -> Response | None:
        return _combined(self.inner, self.outer, x, add=False)

    def least_squares(
        self, v: Tensor, target: Scalar, weight: Scalar, step: Scalar
    ) -> Tensor | None:
        if (x := super().least_squares(v, target, weight, step)) is not None:
            return x
        factors = factors_of(self)
        gains = _blur_before_subsampling(factors, v)
        if gains is not None and divides(factors[0].subsampling, v):
            return enlarged(gains, factors[0].subsampling, v, target, weight, step)
        if (inner := factors[-1]).orthonormal_rows:  # the part of v that it does not read stays
            read = inner(v)
            moved = _product(factors[:-1]).least_squares(
                read, target, weight, per_sample(step, read)
            )
            return None if moved is None else v + adjoint_at(inner, moved - read, v)
        if factors[0].entrywise:
            return _masked(factors[0], _product(factors[1:]), v, target, weight, step)
        return None


class Product(Compose):
    """`outer @ inner`. Its bound is exact over each run of factors whose structure shows a norm."""

    def as_matrix(self) -> Tensor | None:
        outer, inner = as_linear(self.outer).as_matrix(), as_linear(self.inner).as_matrix()
        return None if outer is None or inner is None else torch.matmul(*_alike(outer, inner))

    def bound(self, x: Tensor) -> Scalar:
        factors, total = factors_of(self, (Product,)), tensor(1.0, x)
        while factors:
            count, norm = _innermost_run(factors, x)
            factors, run, total = factors[:-count], factors[-count:], total * norm
            x = _product(run)(x) if factors else x
        return total


def factors_of(product: Compose, kinds: Sequence[type] = (Compose, Product)) -> list[Linear]:
    """Outermost first, whatever the brackets. Only parts of exactly these classes are opened."""
    factors = []
    for part in (product.outer, product.inner):
        opens = isinstance(part, Compose) and type(part) in kinds
        factors += factors_of(cast(Compose, part), kinds) if opens else [as_linear(part)]
    return factors


def _product(factors: Sequence[Linear]) -> Linear:
    return factors[0] if len(factors) == 1 else Product(factors[0], _product(factors[1:]))


def _innermost_run(factors: Sequence[Linear], x: Tensor) -> tuple[int, Scalar]:
    """The most factors, from the last, whose structure shows a bound together, and that bound."""
    for count in range(len(factors), 1, -1):
        run = factors[-count:]
        if (gains := _blur_before_subsampling(run, x)) is not None:
            return count, subsampled_bound(run[0], gains, x)
        if (exact := exact_norm(_product(run), x)) is not None:
            return count, exact
        if (bound := scaled_sparse_bound(run, _product(run), x)) is not None:
            return count, bound
    return 1, factors[-1].norm(x)


class Sum(Linear):
    """`first + second`."""

    supports_complex = keeps_precision = True

    def __init__(self, first: Operator, second: Operator) -> None:
        super().__init__()
        self.first, self.second = (as_linear(operator(A, "A summand")) for A in (first, second))

    @property
    def entrywise(self) -> bool:  # type: ignore[override]
        return self.first.entrywise and self.second.entrywise

    def parts(self) -> list[object]:
        return [self.first, self.second]

    def multiply(self, x: Tensor) -> Tensor:
        first, second = _same_shapes([self.first(x), self.second(x)], "added")
        return first + second

    def transpose(self, y: Tensor) -> Tensor:
        return self.first.adjoint(y) + self.second.adjoint(y)

    def transpose_at(self, y: Tensor, x: Tensor) -> Tensor:
        return adjoint_at(self.first, y, x) + adjoint_at(self.second, y, x)

    def bound(self, x: Tensor) -> Scalar:
        if (exact := exact_norm(self, x)) is not None:
            return exact
        norms, parts = (
            (self.first.norm(x), self.second.norm(x)),
            _parts([self.first, self.second], x),
        )
        if parts and not parts[0].indices & parts[1].indices:
            shares, peak = levelled(torch.stack(torch.broadcast_tensors(*norms)))
            return peak * root(shares.square().sum(0))
        return norms[0] + norms[1]

    def as_matrix(self) -> Tensor | None:
        first, second = self.first.as_matrix(), self.second.as_matrix()
        return None if first is None or second is None else torch.add(*_alike(first, second))

    def frequency_response(self, x: Tensor) -> Response | None:
        return _combined(self.first, self.second, x, add=True)

    def reads(self, x: Tensor) -> Part | None:
        return _union(_parts([self.first, self.second], x))

    def band(self, x: Tensor) -> Band | None:
        mixing = [band_of(A, x) for A in (self.first, self.second) if not A.entrywise]
        bands = [band for band in mixing if band is not None]
        if not bands or len(bands) < len(mixing) or bands[0].dim != bands[-1].dim:
            return None
        other = bands[1] if len(bands) == 2 else Band(bands[0].dim, 0, 0)
        return Band(other.dim, min(bands[0].first, other.first), max(bands[0].last, other.last))

    def magnitudes(self, x: Tensor) -> Linear | None:
        first, second = self.first.magnitudes(x), self.second.magnitudes(x)
        return None if first is None or second is None else first + second


class Adjoint(Linear):
    """`original.H`."""

    supports_complex = keeps_precision = True

    def __init__(self, original: Linear) -> None:
        super().__init__()
        self.original = original

    @property
    def H(self) -> Linear:
        return self.original

    @property
    def entrywise(self) -> bool:  # type: ignore[override]
        return self.original.entrywise

    def parts(self) -> list[object]:
        return [self.original]

    def multiply(self, x: Tensor) -> Tensor:
        return self.original.adjoint(x)

    def transpose(self, y: Tensor) -> Tensor:
        return self.original(y)

    def bound(self, x: Tensor) -> Scalar:
        return self.original.norm(self(x.detach()))

    def as_matrix(self) -> Tensor | None:
        matrix = self.original.as_matrix()
        return None if matrix is None else matrix.mH

    def frequency_response(self, x: Tensor) -> Response | None:
        response = self.original.frequency_response(x)
        return None if response is None else response._replace(gains=response.gains.conj())

    def band(self, x: Tensor) -> Band | None:
        band = band_of(self.original, self(x.detach()))
        return None if band is None else Band(band.dim, -band.last, -band.first)

    def magnitudes(self, x: Tensor) -> Linear | None:
        original = self.original.magnitudes(self(x.detach()))
        return None if original is None else original.H


Algebra.product, Algebra.sum, Algebra.adjoint = Product, Sum, Adjoint


class Stack(Linear):
    """The operators' outputs, which have one shape, on a new axis `dim`, as in `torch.stack`.

    Its squared bound is the sum of theirs, over the operators that read the same part of x.
    """

    supports_complex = keeps_precision = True

    def __init__(self, operators: Sequence[Operator], dim: int = 1) -> None:
        super().__init__()
        if not isinstance(operators, Sequence) or not operators or dim == 0:
            raise ValueError("Stack needs a list of operators, and a dim other than the batch's.")
        self.members = nn.ModuleList(as_linear(operator(A, "Each of operators")) for A in operators)
        self.dim = dim

    def parts(self) -> list[object]:
        return list(self.members)

    def multiply(self, x: Tensor) -> Tensor:
        return torch.stack(_same_shapes([A(x) for A in self.members], "stacked"), self.dim)

    def transpose(self, y: Tensor) -> Tensor:
        first, *others = (A.adjoint(part) for A, part in self._paired(y))
        return sum(others, first)

    def transpose_at(self, y: Tensor, x: Tensor) -> Tensor:
        first, *others = (adjoint_at(A, part, x) for A, part in self._paired(y))
        return sum(others, first)

    def bound(self, x: Tensor) -> Scalar:
        norms = [A.norm(x) for A in self._operators()]
        shares, peak = levelled(torch.stack(torch.broadcast_tensors(*norms)))
        squares, parts = shares.square(), _parts(self._operators(), x)
        whole = _union(parts)
        if whole is None:
            return peak * root(squares.sum(0))
        readers = {
            tuple(k for k, part in enumerate(parts) if i in part.indices) for i in whole.indices
        }
        return peak * root(
            torch.stack([squares[list(ks)].sum(0) for ks in sorted(readers)]).amax(0)
        )

    def reads(self, x: Tensor) -> Part | None:
        return _union(_parts(self._operators(), x))

    def magnitudes(self, x: Tensor) -> Linear | None:
        declared = [A.magnitudes(x) for A in self._operators()]
        known = [each for each in declared if each is not None]
        return Stack(known, self.dim) if len(known) == len(self.members) else None

    def _operators(self) -> list[Linear]:
        return [A for A in self.members if isinstance(A, Linear)]

    def _paired(self, y: Tensor) -> list[tuple[Linear, Tensor]]:
        if y.shape[self.dim] != len(self.members):
            raise ValueError(
                f"y must have {len(self.members)} entries along dim={self.dim}, one for each "
                f"operator, not shape {tuple(y.shape)}."
            )
        return list(zip(self._operators(), y.unbind(self.dim)))


def _combined(first: LinearLike, second: LinearLike, x: Tensor, add: bool) -> Response | None:
    """The response of a sum, or of `second` after `first`."""
    a = as_linear(first).frequency_response(x)
    b = None if a is None else as_linear(second).frequency_response(x)
    if a is None or b is None or (a.axes and b.axes and a.axes != b.axes):
        return None
    gains = a.gains + b.gains if add else a.gains * b.gains
    return Response(gains, max(a.axes, b.axes), a.real and b.real)


def _blur_before_subsampling(factors: Sequence[Linear], x: Tensor) -> Tensor | None:
    """The blur's gains, if that is what these are."""
    factor = factors[0].subsampling
    response = _product(factors[1:]).frequency_response(x) if factor else None
    if response is None or response.axes != 2 or not (response.real or x.is_complex()):
        return None
    return response.gains


def _masked(
    mask: Linear, inner: Linear, v: Tensor, target: Scalar, weight: Scalar, step: Scalar
) -> Tensor | None:
    """Least squares for mask·inner, as that of `inner` with another weight and target."""
    read = inner(v.detach())
    scalar = mask.frequency_response(read)
    factors = mask(torch.ones_like(read)) if scalar is None else scalar.gains
    power = squared(factors)
    pull = factors.conj() * broadcastable(target, "target", read)
    zero = power < torch.finfo(power.dtype).tiny ** 0.5
    if factors.requires_grad or transformed():  # a factor of 0 still has a gradient
        v = v + step * adjoint_at(inner, (weight * pull * zero).expand_as(read), v)
    target = torch.where(zero, 0, pull / torch.where(zero, 1, power))
    return inner.least_squares(v, target, broadcastable(weight, "weight", read) * power, step)


def _parts(operators: Sequence[Linear], x: Tensor) -> list[Part]:
    """What each operator reads, if all read parts of one axis; otherwise nothing."""
    parts = [part for A in operators if (part := A.reads(x)) is not None]
    return parts if len(parts) == len(operators) and len({p.dim for p in parts}) == 1 else []


def _union(parts: Sequence[Part]) -> Part | None:
    indices = frozenset(index for part in parts for index in part.indices)
    return Part(parts[0].dim, indices) if parts else None


def _alike(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    return promoted(a, b) if real_dtype(b) == torch.float64 else promoted(b, a)[::-1]


def _same_shapes(outputs: list[Tensor], verb: str) -> list[Tensor]:
    if any(output.shape != outputs[0].shape for output in outputs):
        raise ValueError(
            f"Operators whose outputs have shapes {[tuple(y.shape) for y in outputs]} cannot be "
            f"{verb}; give each a composite of its own."
        )
    return outputs
