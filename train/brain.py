"""Reconstructs a real multi-coil MRI scan, and scores it on measurements that are held out."""

import numpy as np
import torch
from showing import parser_for, show
from torch import Tensor

import torchpds as pds
from torchpds import fields, linear, prox

FOURIER = linear.Fourier()
CENTRE = 10  # the frequencies up to this are all measured, and give the coils' maps


def main() -> None:
    parser = parser_for(__doc__, "brain", 60)
    parser.add_argument("scan", help=".npy of (coils, height, width), centred; zeros are missing")
    options = parser.parse_args()
    torch.manual_seed(0)
    scan = torch.fft.ifftshift(torch.tensor(np.load(options.scan))[None], (-2, -1))
    down, across = (torch.fft.fftfreq(n, 1 / n).abs() / CENTRE for n in scan.shape[2:])
    window = (1 - down[:, None].square()).relu() * (1 - across.square()).relu()
    blurred = FOURIER.adjoint(window * scan)
    scanner = FOURIER @ linear.Coils(blurred / blurred.norm(dim=1, keepdim=True))

    # A twentieth of the outer measurements chooses the weights, and another gives the score.
    measured, lot = scan.abs().sum(1, keepdim=True) > 0, torch.rand(window.shape) + (window > 0)
    choosing, scoring = measured & (lot < 0.05), measured & (lot >= 0.05) & (lot < 0.1)
    seen = (measured & ~choosing & ~scoring).float()
    start, layer = scanner.adjoint(seen * scan), pds.UnrolledPDS(iterations=options.iterations)

    def misfit(x: Tensor, held_out: Tensor) -> float:
        return float((held_out * (scanner(x) - scan)).norm() / (held_out * scan).norm())

    @torch.no_grad()
    def best(penalty: prox.Prox, operator: linear.Linear) -> Tensor:
        data = fields.LeastSquares(scan, scanner, seen)
        weights = [share * start.abs().max().item() for share in (3e-4, 1e-3, 3e-3, 1e-2)]
        problems = [pds.Problem([], [(prox.Scale(penalty, w), operator)], [data]) for w in weights]
        return min((layer(each, start) for each in problems), key=lambda x: misfit(x, choosing))

    results = {
        "zero filling": start,
        "wavelets": best(prox.L1(), linear.Wavelet("db4", levels=1)),
        "total variation": best(prox.L21(dim=2), linear.Gradient()),
    }
    for name, x in results.items():
        print(f"{name}: error {misfit(x, scoring):.3f}")
    white = results["total variation"].abs().quantile(0.995)
    panels = {name: torch.fft.fftshift(x.abs() / white, (-2, -1)) for name, x in results.items()}
    show(panels, options.out)


if __name__ == "__main__":
    main()
