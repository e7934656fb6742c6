"""Tests, on random inputs, what the guarantees assume of a problem's terms."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ._support.checks import Scalar, floating
from ._support.tensors import full_precision, in_float64, matched, per_sample, real_rows
from .core.problem import Problem
from .core.validation import check_start
from .fields.base import FieldLike
from .linear.base import Linear, LinearLike, adjoint_at, band_of
from .prox.base import ResolventLike
from .prox.data_term import DataTerm

Map = Callable[[Tensor], Tensor]
STEPS = (0.1, 1.0, 10.0)
SEARCH = 12  # power iterations from each starting point
NORM_SEARCH = 100


def verify(problem: Problem | Sequence[Problem], x0: Tensor) -> None:
    """Test what the terms of a problem, or of a list of them, are asserted to be.

    Linear operators must be linear, with the right adjoint and a norm within their bound,
    and keep to the band and the magnitudes that they declare.
    Resolvents must be firmly nonexpansive, and belong to one map at every step. Fields must be
    monotone, as Lipschitz as they say, and cocoercive if they say so. No term may mix samples.

    The inputs are random, round x0 and at several scales, so a pass is evidence and no proof.
    torch's own generator is left as it was.

    Raises:
        ValueError: naming the first term that fails, and how.
    """
    problems = problem if isinstance(problem, list | tuple) else [problem]
    if not all(isinstance(each, Problem) for each in problems):
        raise TypeError("problem must be a Problem, or a list of them; call a function for one.")
    check_start(floating(x0, "x0", allow_complex=True))
    if not x0.numel():
        raise ValueError("x0 is empty, so there is nothing to test on; pass a real batch.")
    devices = [x0.device] if x0.is_cuda else []
    with torch.no_grad(), torch.random.fork_rng(devices):
        for t, each in enumerate(problems):
            prefix = "" if each is problem else f"problem[{t}]."
            full_precision(_verify, x0.detach(), "x0", each, prefix)


def _verify(x0: Tensor, problem: Problem, prefix: str) -> None:
    trial = _Trial(x0)
    for i, resolvent in enumerate(problem.resolvents):
        with _naming(f"{prefix}resolvents[{i}]", resolvent):
            trial.resolvent(resolvent, x0)
    for k, (resolvent, operator) in enumerate(problem.composites):
        with _naming(f"The operator of {prefix}composites[{k}]", operator):
            trial.linear(operator, x0)
        with _naming(f"The resolvent of {prefix}composites[{k}]", resolvent):
            trial.resolvent(resolvent, operator(x0))
    for j, field in enumerate(problem.fields):
        with _naming(f"{prefix}fields[{j}]", field):
            trial.field(field, x0)


class _Failure(Exception):
    pass


@contextlib.contextmanager
def _naming(place: str, term: object) -> Iterator[None]:
    try:
        yield
    except _Failure as failure:
        raise ValueError(f"{place}, a {type(term).__name__}, {failure}.") from None


class _Secant(NamedTuple):
    """A move of the input, the change of the output, and how much of that may be rounding."""

    move: Tensor
    change: Tensor
    slack: Tensor


class _Trial:
    def __init__(self, x0: Tensor) -> None:
        self.generator = torch.Generator().manual_seed(0)
        single = x0.dtype in (torch.float32, torch.complex64)
        # A GPU may convolve float32 with ten bits of precision.
        self.tolerance = (3e-3 if x0.is_cuda else 5e-5) if single else 1e-6

    def linear(self, operator: LinearLike, x0: Tensor) -> None:
        self._samples_apart(operator, x0)
        bound = in_float64(operator.norm(x0), x0).reshape(-1)
        for x in self._points(x0):
            other = _resized(self._noise(x), _length(x))
            image, other_image = operator(x), operator(other)
            _expect(
                _length(operator(2 * x - 3 * other) - 2 * image + 3 * other_image),
                10 * self.tolerance * (_length(image) + _length(other_image)),
                "is not linear; remove its bias or nonlinearity, and put an offset in prox.Shift",
            )
        x, y = self._noise(x0), self._noise(operator(x0))
        for _ in range(NORM_SEARCH):
            image, back = operator(x), adjoint_at(operator, y, x)
            if back.shape != x.shape:
                raise _Failure(f"has an adjoint of shape {tuple(back.shape)}; it must be x's")
            _expect(
                (_dot(image, y) - _dot(x, back)).abs(),
                self.tolerance * (_length(image) * _length(y) + _length(x) * _length(back)),
                "has a wrong adjoint, as ⟨Lx, y⟩ ≠ ⟨x, L*y⟩; correct it, or leave it to autograd",
            )
            gain = _length(image) / _length(x).clamp_min(1e-300)
            complaint = f"has a norm of at least {gain.max():.4g}, above its bound; raise that"
            _expect(gain, bound * (1 + self.tolerance), complaint)
            y = _resized(image, 1.0)
            x = _resized(adjoint_at(operator, y, x), 1.0)
        if isinstance(operator, Linear):
            self._structure(operator, self._noise(x0))

    def _structure(self, operator: Linear, x: Tensor) -> None:
        """What a preconditioned layer relies on."""
        image = operator(x)
        slack = self.tolerance * _length(image)
        if (magnitudes := operator.magnitudes(x)) is not None:
            excess = (image.abs() - magnitudes(x.abs())).relu()
            _expect(_length(excess), slack, "has entries beyond its magnitudes; raise those")
        if (band := band_of(operator, x)) is not None:
            lines, n = x.movedim(band.dim, -1), x.shape[band.dim]
            places = torch.arange(max(n, image.shape[band.dim]), device=x.device)
            for j in {0, n // 2, n - 1}:
                column = operator((lines * (places[:n] == j)).movedim(-1, band.dim))
                offsets = j - places[: column.shape[band.dim]]
                stray = column.movedim(band.dim, -1) * (
                    (offsets < band.first) | (offsets > band.last)
                )
                _expect(_length(stray), slack, "has entries outside its band; widen that")

    def resolvent(self, resolvent: ResolventLike, v0: Tensor) -> None:
        self._operators_within(resolvent, v0)
        self._samples_apart(lambda v: resolvent(v, 1.0), v0)
        for step in STEPS:
            at_step = functools.partial(_resolve, resolvent, step)
            for move, change, slack in self._secants(at_step, v0, lambda d, c: 2 * c - d, 1.0):
                _expect(
                    _length(2 * change - move),
                    _length(move) + 2 * slack,
                    f"is not firmly nonexpansive at a step of {step:g}, so it is no resolvent; to "
                    "learn one that is, use prox.Spline",
                )
        for step in STEPS:
            for v in self._points(v0):
                x = resolvent(v, step)
                _expect(
                    _length(resolvent((v + x) / 2, step / 2) - x),
                    10 * self.tolerance * (_length(v) + _length(x)),
                    "belongs to different maps at different steps; scale its penalty by `step`",
                )

    def field(self, field: FieldLike, x0: Tensor) -> None:
        self._operators_within(field, x0)
        self._samples_apart(field, x0)
        bound = in_float64(field.lipschitz(x0), x0).reshape(-1)
        inverse = per_sample(matched(1 / (bound + (bound == 0)), x0), x0)
        # The first search turns towards steep directions, and the second towards flat ones.
        for follow in (lambda d, c: c, lambda d, c: d - inverse * c):
            for move, change, slack in self._secants(field, x0, follow, bound):
                distance = _length(move)
                _expect(
                    -_dot(move, change),
                    slack * distance,
                    "is not monotone; if it is a gradient, its function must be convex",
                )
                slope = (_length(change) / distance).nan_to_num(0, 0, 0).max()
                complaint = f"has a slope of {slope:.4g}, above its Lipschitz bound; raise that"
                _expect(_length(change), bound * distance + slack, complaint)
                if field.cocoercive:
                    _expect(
                        _length(2 * inverse * change - move) * bound,
                        bound * distance + 2 * slack,
                        "is not cocoercive; pass cocoercive=False, or raise its Lipschitz bound",
                    )

    def _operators_within(self, term: object, x: Tensor) -> None:
        """A data term's own operator, whose faults are clearer in its own words."""
        if isinstance(term, DataTerm) and term.operator is not None:
            try:
                self.linear(term.operator, x)
            except _Failure as failure:
                raise _Failure(f"has an operator that {failure}") from None

    def _samples_apart(self, function: Map, like: Tensor) -> None:
        x = self._noise(like)
        before, after = function(x), function(torch.cat([3 * self._noise(x)[:1], x[1:]]))
        _expect(
            _length(after - before)[1:],
            10 * self.tolerance * _length(before)[1:],
            "mixes the samples of a batch, or is random; make it a function of each sample alone",
        )

    def _secants(
        self, function: Map, x0: Tensor, follow: Callable[[Tensor, Tensor], Tensor], bound: Scalar
    ) -> Iterator[_Secant]:
        """Long and short secants, each in the direction that `follow` makes of the last one."""
        for x in self._points(x0):
            value = function(x)
            for share in (1.0, 0.03):
                direction = self._noise(x)
                for _ in range(SEARCH):
                    other = x + _resized(direction, share * _length(x))
                    other_value = function(other)
                    move, change = other - x, other_value - value
                    size = _length(value) + _length(other_value) + bound * _length(x)
                    yield _Secant(move, change, self.tolerance * size)
                    direction = follow(move, change)

    def _points(self, x0: Tensor) -> Iterator[Tensor]:
        x0 = torch.where(x0.isfinite(), x0, 0)
        size = float(x0.abs().max()) or 1.0
        yield x0 + 0.1 * size * self._noise(x0)
        for scale in (1e-2, 0.3, 3.0, 1e2):
            yield scale * size * self._noise(x0)
        yield self._noise(x0)

    def _noise(self, like: Tensor) -> Tensor:
        noise = torch.randn(like.shape, generator=self.generator, dtype=like.dtype, device="cpu")
        return noise.to(like.device)


def _resolve(resolvent: ResolventLike, step: float, v: Tensor) -> Tensor:
    return resolvent(v, step)


def _expect(value: Tensor, limit: Tensor, complaint: str) -> None:
    if not value.isfinite().all():
        raise _Failure("gives values that are not finite; check its data, and its domain")
    if (value > limit).any():
        raise _Failure(complaint)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    product = in_float64(a, a).conj() * in_float64(b, b)
    return real_rows(product.real).sum(1)


def _length(x: Tensor) -> Tensor:
    return _dot(x, x).sqrt()


def _resized(x: Tensor, length: Scalar) -> Tensor:
    now = _length(x)
    return x * per_sample(matched(length / (now + (now == 0)), x), x)
