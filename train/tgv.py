"""Total generalised variation: it keeps slopes, where total variation makes stairs."""

from collections.abc import Callable

import torch
from showing import parser_for, psnr, scored, show
from torch import Tensor

import torchpds as pds
from torchpds import fields, linear, prox

GRADIENT = linear.Gradient()


def tgv(y: Tensor, weight: float, layer: pds.UnrolledPDS) -> Tensor:
    """x holds the image u, and a field v that stands for its slope."""
    u, v = linear.Select(0, 3, dim=2), linear.Select(slice(1, 3), 3, dim=2)
    down, across = (linear.Select(i, 2, dim=2) for i in range(2))
    first, second = GRADIENT @ down @ v, GRADIENT @ across @ v
    shear = (across @ first + down @ second) / 2**0.5
    symmetrised = linear.Stack([down @ first, across @ second, shear], dim=2)
    composites = [(prox.L21(weight, 2), GRADIENT @ u - v), (prox.L21(2 * weight, 2), symmetrised)]
    return u(layer(pds.Problem([], composites, [fields.LeastSquares(y, u)]), u.adjoint(y)))


@torch.no_grad()
def main() -> None:
    options = parser_for(__doc__, "tgv", 300).parse_args()
    torch.manual_seed(0)
    line = torch.linspace(-1, 1, 128)
    inside = line.square() + line[:, None].square() < 0.4
    truth = torch.where(inside, 0.6 - 0.55 * line[:, None], 0.4 + 0.35 * line)[None, None]
    noisy, weights = truth + 0.1 * torch.randn_like(truth), (0.07, 0.1, 0.14, 0.2)
    layer = pds.UnrolledPDS(iterations=options.iterations)
    tv = pds.TotalVariationDenoiser(iterations=options.iterations, balance=True)
    methods: dict[str, Callable[[Tensor, float], Tensor]] = {
        "total variation": tv,
        "TGV": lambda y, weight: tgv(y, weight, layer),
    }
    results = {
        name: max((method(noisy, weight) for weight in weights), key=lambda x: psnr(x, truth))
        for name, method in methods.items()
    }
    show(scored({"noisy": noisy} | results, truth), options.out)


if __name__ == "__main__":
    main()
