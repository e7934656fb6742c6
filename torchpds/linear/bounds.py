"""Bounds on the norms of products and sums, from the structure that they declare."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._support.checks import Scalar
from .._support.spectral import spectral_norm
from .._support.tensors import in_float64, levelled, matched, real_dtype, root, squared, tensor
from .base import Linear, largest
from .closed_forms import aliased
from .matrices import Matrix


def exact_norm(A: Linear, x: Tensor) -> Scalar | None:
    if A.entrywise:
        return largest(A(torch.ones_like(x)).abs(), x)
    if (matrix := A.as_matrix()) is not None:
        return spectral_norm(in_float64(matrix, x))
    if (response := A.frequency_response(x)) is not None:
        return _peak(response.gains.abs(), x)
    return None


def divides(factor: int, x: Tensor) -> bool:
    return not (x.shape[-2] % factor or x.shape[-1] % factor)


def subsampled_bound(sampler: Linear, gains: Tensor, x: Tensor) -> Scalar:
    """Of a blur with those gains, subsampled. It is exact if the factor divides the image.

    Otherwise it is Gershgorin's, on the blur's autocorrelation between the pixels that are kept.
    """
    shares, peak = levelled(gains)
    if divides(sampler.subsampling, x):
        return _peak(peak * root(aliased(squared(shares), sampler.subsampling)), x)
    powers = squared(shares).expand(*shares.shape[:-2], *x.shape[-2:])
    ones = powers.new_ones(1, 1, *x.shape[-2:])
    kept = sampler.transpose_at(sampler(ones), ones)[0, 0]
    overlaps = torch.fft.fft2(torch.fft.ifft2(powers).abs())
    sums = kept * torch.fft.ifft2(overlaps * torch.fft.fft2(kept)).real
    return torch.minimum(*(tensor(_peak(g, x), x) for g in (peak * root(sums), gains.abs())))


def scaled_sparse_bound(factors: Sequence[Linear], product: Linear, x: Tensor) -> Scalar | None:
    """For a sparse matrix between diagonals, the bound that `Matrix` gives their product."""
    mixing = [factor for factor in factors if not factor.entrywise]
    if len(mixing) != 1 or not isinstance(mixing[0], Matrix) or not mixing[0].sparse:
        return None
    L = product.magnitudes(x)
    assert L is not None
    image, roots = L(torch.ones_like(x.real)), []
    for first, back in [(image, L.adjoint), (L.adjoint(torch.ones_like(image)), L.forward)]:
        shares, peak = levelled(first)
        sums = back(matched(shares, x))
        roots.append(root(peak) * root(in_float64(largest(sums, sums), x)))
    return torch.minimum(*roots)


def _peak(gains: Tensor, x: Tensor) -> Scalar:
    """The largest gain, with room for the rounding of the FFT."""
    return largest(gains, x) * (1 + 64 * torch.finfo(real_dtype(x)).eps)
