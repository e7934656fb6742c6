"""The times of uneven series, which may be padded."""

import torch
from torch import Tensor, nn

from .._support.checks import first_failure, guarded
from .._support.tensors import in_float64, widened


def gaps_between(times: Tensor) -> Tensor:
    """A row for each series, or one for all. A gap that touches the padding is 0."""
    if isinstance(times, nn.Parameter):
        raise TypeError("To learn the times, give times + 0, and build the operator in forward.")
    given = torch.as_tensor(times)
    if given.ndim not in (1, 2) or given.is_complex() or not given.shape[-1]:
        raise ValueError(
            f"times must be real, and (points,) or (batch, points), not {tuple(given.shape)}."
        )
    t = torch.atleast_2d(widened(given) if given.is_floating_point() else given.long())
    known = t.isfinite()
    t = torch.where(known, t, 0)
    gaps, both = t.diff(), known[:, 1:] & known[:, :-1]
    rising = both & (gaps > 0)
    behind = rising.cumsum(1)
    inside = (behind > 0) & (behind < rising.sum(1, keepdim=True))
    fine = rising | (~inside & (~both | (gaps == 0) | ((t[:, 1:] == 0) & (behind > 0))))
    fine = fine | (~inside & (t[:, 1:] == 0) & (t[:, :1] == t[:, :-1]))  # a series of one point
    gaps = torch.where(rising, gaps, 0)
    return guarded(
        gaps if gaps.is_floating_point() else in_float64(gaps, gaps),
        fine,
        "times must increase; sort each series, and merge points of equal time. Pad with NaN, "
        "with 0, or with the last time. If your times are large, give them in float64.",
        lambda: first_failure(fine, "series"),
    )


def divisions(gaps: Tensor, order: int) -> list[Tensor]:
    """The factors after each of so many differences. The last of several only masks the padding."""
    spans, whole, factors = gaps, gaps != 0, []
    for k in range(1, order + 1):
        if k > 1:
            spans, whole = spans[:, :-1] + gaps[:, k - 1 :], whole[:, :-1] & whole[:, 1:]
        factors.append(whole.to(gaps) if 1 < k == order else whole * k / spans.where(whole, 1))
    return factors
