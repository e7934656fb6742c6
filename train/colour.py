"""Colour total variation: penalties that couple the channels keep their edges together."""

import skimage
import torch
from showing import parser_for, psnr, scored, show

import torchpds as pds
from torchpds import fields, linear, prox

# The gradient of (batch, 3, height, width) is (batch, 3, 2, height, width).
GROUPS = {"each channel alone": (2,), "channels coupled": (1, 2)}


@torch.no_grad()
def main() -> None:
    options = parser_for(__doc__, "colour", 100).parse_args()
    torch.manual_seed(0)
    truth = torch.tensor(skimage.data.astronaut()[20:212, 130:322]).permute(2, 0, 1)[None] / 255
    noisy = truth + 0.15 * torch.randn_like(truth)
    layer, results = pds.UnrolledPDS(iterations=options.iterations), {"noisy": noisy}
    for name, dim in GROUPS.items():
        penalties = [
            (prox.L21(weight, dim), linear.Gradient()) for weight in (0.1, 0.14, 0.2, 0.28)
        ]
        problems = [pds.Problem([], [each], [fields.LeastSquares(noisy)]) for each in penalties]
        results[name] = max((layer(each, noisy) for each in problems), key=lambda x: psnr(x, truth))
    show(scored(results, truth), options.out)


if __name__ == "__main__":
    main()
