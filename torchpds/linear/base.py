"""The contract of a linear operator, and the simplest operators."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol

import torch
from torch import Tensor

from .._support.checks import Scalar, operand
from .._support.holder import register_value
from .._support.once import once
from .._support.tensors import (
    broadcastable,
    full_precision,
    keeping_dtype,
    matched,
    per_sample,
    plus,
    rows,
    squared,
    tensor,
    widened,
)
from .._support.terms import Term, all_parts
from .closed_forms import Deconvolution, deconvolution, weighted_misfit


class LinearLike(Protocol):
    """What a linear operator must offer. An object of any class will do."""

    def __call__(self, x: Tensor, /) -> Tensor: ...

    def adjoint(self, y: Tensor, /) -> Tensor: ...

    def norm(self, x: Tensor, /) -> Scalar: ...


class PhysicsLike(Protocol):
    """An operator as deepinv writes one. `linear.Physics` makes it a `Linear`."""

    def A(self, x: Tensor, /) -> Tensor: ...

    def A_adjoint(self, y: Tensor, /) -> Tensor: ...


class Response(NamedTuple):
    """The gains of a circular convolution over the last `axes` axes, in the order of `fftn`.

    They broadcast against x. With no axes, the operator is a multiple of the identity.
    """

    gains: Tensor
    axes: int
    real: bool  # whether it maps real inputs to real outputs


class Part(NamedTuple):
    """The only indices along an axis of x that an operator reads."""

    dim: int
    indices: frozenset[int]


class Band(NamedTuple):
    """Along `dim`, entry i of L x depends only on x[i + first], …, x[i + last].

    The other axes keep their sizes, and L mixes nothing across them.
    """

    dim: int
    first: int
    last: int


class Filters(NamedTuple):
    """L x as `Convolution` computes it, on each of the images that x's leading axes hold."""

    kernel: Tensor  # (out, in, *size)
    boundary: str  # "zeros", "circular", "reflect", or "edge", which repeats the last point
    shape: tuple[int, ...]  # of L x, which ends with (out, *extent)


class Linear(Term):
    """A linear map on each sample. A subclass writes `multiply`, `transpose` and `bound`.

    If it sets `supports_complex = True`, `transpose` must conjugate. Operators combine as
    `A @ B`, `A + B`, `A - B`, `2 * A`, `mask * A` and `A.H`.

    Attributes:
        entrywise: whether it multiplies each entry by a factor.
        orthonormal_rows: whether L L* is the identity.
        subsampling: n, if it keeps every n-th row and column; otherwise 0.
    """

    entrywise = orthonormal_rows = False
    subsampling = 0
    shortcuts = (
        *Term.shortcuts, "entrywise", "orthonormal_rows", "subsampling", "least_squares",
        "as_matrix", "frequency_response", "reads", "as_filters", "band", "magnitudes",
    )  # fmt: skip

    def forward(self, x: Tensor) -> Tensor:
        """L x."""
        return keeping_dtype(self.multiply, operand(x, "x", self), "x")

    def adjoint(self, y: Tensor) -> Tensor:
        """L* y."""
        return keeping_dtype(self.transpose, operand(y, "y", self), "y")

    def norm(self, x: Tensor) -> Tensor:
        """An upper bound on the norm for inputs shaped like x: one, or one for each sample."""
        return rounded_up(full_precision(self.bound, operand(x, "x", self), "x"), x)

    def multiply(self, x: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define multiply(x).")

    def transpose(self, y: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define transpose(y).")

    def bound(self, x: Tensor) -> Scalar:
        raise NotImplementedError(f"{type(self).__name__} must define bound(x).")

    def transpose_at(self, y: Tensor, x: Tensor) -> Tensor:
        """L* y, where y alone does not show x's shape, or whether x is complex."""
        return self.adjoint(y)

    def least_squares(
        self, v: Tensor, target: Scalar, weight: Scalar, step: Scalar
    ) -> Tensor | None:
        """argminₓ step·½Σ weight·|L x − target|² + ½‖x − v‖² in closed form, or None if unknown."""
        if self.entrywise:
            pull = weighted_misfit(self(v), target, weight)
            gain = weight * squared(self(torch.ones_like(v)))
            return v + step * adjoint_at(self, pull, v) / (1 + step * gain)
        if self.orthonormal_rows:
            pull = weighted_misfit(self(v), target, weight)
            step = per_sample(step, pull)
            return v + adjoint_at(self, step * pull / (1 + step * weight), v)
        spectra = deconvolution_by(self, v, target, weight)
        if spectra is None:
            return None
        return spectra.solved(v, step * broadcastable(weight, "weight", v))

    def as_matrix(self) -> Tensor | None:
        """The dense matrix by which it multiplies the last axis, if it is one."""
        return None

    def frequency_response(self, x: Tensor) -> Response | None:
        """Its gains on inputs shaped like x, if it is a circular convolution of each channel."""
        return None

    def as_filters(self, x: Tensor) -> Filters | None:
        """Its filters, if it is a bank of them. With `L1` or `L21`, a layer then fuses the pair."""
        return None

    def reads(self, x: Tensor) -> Part | None:
        """The part of x that it depends on, if that is not the whole."""
        return None

    def band(self, x: Tensor) -> Band | None:
        """Which entries of x each row reads, if it acts along one axis. See `magnitudes`."""
        return None

    def magnitudes(self, x: Tensor) -> "Linear | None":
        """The operator with the absolute values of its entries, if those are few.

        A layer preconditions an operator that has this, a `band` or `as_matrix`.
        """
        return Diagonal(entries_of(self, x).abs()) if self.entrywise else None

    @property
    def H(self) -> "Linear":
        """The adjoint, as an operator."""
        return Algebra.adjoint(self)

    def __matmul__(self, inner: "Operator") -> "Linear":
        return Algebra.product(self, inner)

    def __rmatmul__(self, outer: "Operator") -> "Linear":
        return Algebra.product(outer, self)

    def __add__(self, other: "Operator") -> "Linear":
        return Algebra.sum(self, other)

    def __sub__(self, other: "Operator") -> "Linear":
        return self + Diagonal(-1.0) @ other

    def __rsub__(self, other: "Operator") -> "Linear":
        return -self + other

    def __neg__(self) -> "Linear":
        return -1.0 * self

    def __rmul__(self, factor: complex | Tensor) -> "Linear":
        if isinstance(factor, complex):
            factor = torch.tensor(factor, dtype=torch.complex128)
        return Diagonal(factor) @ self

    def __mul__(self, factor: complex | Tensor) -> "Linear":
        if isinstance(factor, Linear) or (isinstance(factor, Tensor) and factor.numel() != 1):
            raise TypeError(
                "A * c needs one number. Write mask * A to weight the output, A @ Diagonal(mask) "
                "to weight the input, and A @ B to compose."
            )
        return factor * self

    def __truediv__(self, divisor: float | Tensor) -> "Linear":
        return self * (1 / divisor)

    __radd__ = __add__
    __array_ufunc__ = None  # so that a NumPy number on the left defers to these


Operator = LinearLike | PhysicsLike


class Algebra:
    """What `@`, `+` and `.H` build. Those are operators too, so algebra.py enters them here."""

    product: ClassVar[Callable[[Operator, Operator], Linear]]
    sum: ClassVar[Callable[[Operator, Operator], Linear]]
    adjoint: ClassVar[Callable[[Linear], Linear]]


def adjoint_at(operator: LinearLike, y: Tensor, x: Tensor) -> Tensor:
    """L* y, in the space that x lies in. For a real unknown, that is the real part."""
    if not isinstance(y, Tensor):  # it is spread over processes
        return operator.adjoint(y)
    result = None
    if not isinstance(operator, Linear):
        result = operator.adjoint(y)
    elif y.is_complex() == x.is_complex():
        try:  # which is cheaper
            result = operator.adjoint(y)
        except (ValueError, RuntimeError):
            # A part that subsamples may have guessed the wrong size.
            if not any(getattr(part, "subsampling", 0) for part in all_parts(operator)):
                raise
    if isinstance(operator, Linear) and (result is None or result.shape[1:] != x.shape[1:]):
        result = operator.transpose_at(y, x)
    assert result is not None
    return result.real if result.is_complex() and not x.is_complex() else result


def deconvolution_by(
    operator: Linear, like: Tensor, target: Scalar, weight: Scalar
) -> Deconvolution | None:
    """What all of an operator's least-squares problems share, if it is a circular convolution."""
    response = operator.frequency_response(like)
    if response is None or not (response.real or like.is_complex()):
        return None
    return deconvolution(response.gains, response.axes, like, target, weight)


def is_entrywise(operator: LinearLike | None) -> bool:
    return operator is None or (isinstance(operator, Linear) and operator.entrywise)


def entries_of(operator: Linear, x: Tensor) -> Tensor:
    """The factors of an entrywise operator. They broadcast against x."""
    if type(operator) is Diagonal:
        return tensor(broadcastable(operator.diagonal, "diagonal", x), x)
    return tensor(1.0, x) if type(operator) is Identity else operator(torch.ones_like(x))


def band_of(operator: LinearLike, x: Tensor) -> Band | None:
    """The one that it declares, or that of its matrix. Its `dim` counts from the end."""
    if not isinstance(operator, Linear):
        return None
    if (band := operator.band(x)) is not None:
        return band._replace(dim=band.dim % x.ndim - x.ndim) if band.dim % x.ndim else None
    matrix = operator.as_matrix()
    return None if matrix is None else Band(-1, 1 - matrix.shape[-2], matrix.shape[-1] - 1)


def is_uniform(values: Tensor, like: Tensor) -> bool:
    """Whether they broadcast as one number for each sample of `like`."""
    return all(size == 1 for size in values.shape[values.ndim == like.ndim :])


def promoted(coefficients: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """Both in the precision of x, and both complex if either is."""
    coefficients = matched(coefficients, x)
    if coefficients.dtype == x.dtype:
        return coefficients, x
    dtype = x.dtype if x.is_complex() else coefficients.dtype
    return coefficients.to(dtype), x.to(dtype)


def rounded_up(bound: Scalar, like: Tensor) -> Tensor:
    """A bound as a tensor, where rounding to its dtype cannot have made it too small."""
    like = widened(like)
    return tensor(bound * (1 + 2 * torch.finfo(like.dtype).eps), like)


def largest(values: Scalar, like: Tensor) -> Scalar:
    """The largest of the values that broadcast onto each sample of `like`. None is negative."""
    if not isinstance(values, Tensor):
        return values
    table = rows(values) if values.ndim == like.ndim else values.reshape(1, -1)
    # Zeros tie for the largest by accident, so relu gives them no gradient.
    return table.amax(1).squeeze(0).relu() if table.shape[1] else 0.0


class Identity(Linear):
    """L x = x."""

    supports_complex = keeps_precision = entrywise = orthonormal_rows = True

    def multiply(self, x: Tensor) -> Tensor:
        return x

    def transpose(self, y: Tensor) -> Tensor:
        return y

    def least_squares(self, v: Tensor, target: Scalar, weight: Scalar, step: Scalar) -> Tensor:
        share = once(self, _share, step, broadcastable(weight, "weight", v))
        misfit = broadcastable(target, "target", v) - v
        return plus(v, share, misfit if v.is_complex() else misfit.real)

    def bound(self, x: Tensor) -> Scalar:
        return 1.0

    def frequency_response(self, x: Tensor) -> Response:
        return Response(tensor(1.0, x), 0, True)


def _share(step: Scalar, weight: Scalar) -> Scalar:
    """How much of the way to its target the resolvent of least squares goes."""
    reach = step * weight
    return reach / (1 + reach)


class Diagonal(Linear):
    """L x = diagonal·x, entry by entry, with norm max|diagonal|."""

    supports_complex = keeps_precision = entrywise = True
    diagonal: Scalar

    def __init__(self, diagonal: Scalar) -> None:
        super().__init__()
        register_value(self, "diagonal", diagonal, allow_complex=True)

    def multiply(self, x: Tensor) -> Tensor:
        return broadcastable(self.diagonal, "diagonal", x) * x

    def transpose(self, y: Tensor) -> Tensor:
        diagonal = broadcastable(self.diagonal, "diagonal", y)
        return (diagonal.conj() if isinstance(diagonal, Tensor) else diagonal) * y

    def bound(self, x: Tensor) -> Scalar:
        return largest(tensor(broadcastable(self.diagonal, "diagonal", x), x).abs(), x)

    def frequency_response(self, x: Tensor) -> Response | None:
        gains = tensor(broadcastable(self.diagonal, "diagonal", x), x)
        return Response(gains, 0, not gains.is_complex()) if is_uniform(gains, x) else None
