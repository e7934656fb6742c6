"""The total variation prox by scans, which suit a GPU. Weights must be positive.

The running sum of weight·x is a string that stays within ν of the running sum of weight·b, and
touches that bound where x jumps. Keep a sign for each edge, at first 0 for no jump. Each round:

1. Pull the string straight between the jumps. Its slopes are the pieces' heights.
2. Drop every jump whose height contradicts its sign.
3. Where the string leaves the bound, add a jump at each local peak of the excess. Adding one at
   every such edge would take over a hundred rounds on smooth signals.

A round that changes nothing certifies the answer. We have no proof that one comes, hence ROUNDS.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._support.sums import running_sums as running_sums_of

ROUNDS = 100
SLACK = 8  # how many roundings of the running sum do not count as an excess


def running_sums(signal: Tensor, weight: Tensor, nu: Tensor) -> tuple[Tensor, ...]:
    """The mean; then at each of the d + 1 cuts the mass, the centred sum and ν; and the slack."""
    dtype = torch.float32 if signal.is_mps else torch.float64
    signal, weight = signal.to(dtype), weight.to(dtype).expand_as(signal)
    mass = pad(running_sums_of(weight), (1, 0))
    mean = (weight * signal).sum(1, keepdim=True) / mass[:, -1:]
    sums = pad(running_sums_of(weight * (signal - mean)), (1, 0))
    bound = pad(nu.to(dtype).expand(len(signal), signal.shape[1] - 1), (1, 1))
    slack = SLACK * torch.finfo(dtype).eps * sums.abs().amax(1, keepdim=True)
    return mean + 0 * bound.sum(1, keepdim=True), mass, sums, bound, slack


def heights(mass: Tensor, sums: Tensor, bound: Tensor, slack: Tensor) -> tuple[Tensor, Tensor]:
    """Each point's height above the mean, and for each signal whether that is certified."""
    cuts, sign = torch.arange(sums.shape[1], device=sums.device), torch.zeros_like(sums)
    for _ in range(ROUNDS):
        fixed, string = (sign != 0) | (bound == 0), sums + sign * bound
        left = torch.where(fixed, cuts, 0).cummax(1).values[:, :-1]
        right = torch.where(fixed, cuts, len(cuts) - 1).flip(1).cummin(1).values.flip(1)[:, 1:]
        origin, base = string.gather(1, left), mass.gather(1, left)
        x = (string.gather(1, right) - origin) / (mass.gather(1, right) - base)
        dual = pad(origin + x * (mass[:, 1:] - base), (1, 0)) - sums
        excess = torch.where(fixed, 0, dual.abs() - bound)
        peak = (excess > pad(excess[:, :-1], (1, 0))) & (excess >= pad(excess[:, 1:], (0, 1)))
        added, dropped = peak & (excess > slack), sign * pad(x.diff(), (1, 1)) < 0
        changing = (added | dropped).any(1)
        if not changing.any():
            break
        sign = torch.where(added, dual.sign(), sign * ~dropped)
    return x, ~changing
