"""Sparse-view CT: a learned primal-dual network that trains on random ellipses, or a real scan."""

from pathlib import Path

import numpy as np
import real_scan
import skimage
import torch
from showing import parser_for, psnr, scored, show
from torch import Tensor, nn
from tqdm import trange

import torchpds as pds
from torchpds import fields, linear, prox

NOISE = 0.002  # times the side of the image, which is the longest ray's sum
GRADIENT = linear.Gradient()


class Network(nn.Module):
    """It learns filters, a penalty for each iteration that relaxes at edges, and the steps."""

    def __init__(self, scanner: linear.Radon, depth: int) -> None:
        super().__init__()
        kernels = 0.02 * torch.randn(6, 1, 3, 3)
        kernels[:2, 0, 1, 1], kernels[0, 0, 2, 1], kernels[1, 0, 1, 2] = -1, 1, 1
        self.scanner, self.kernels = scanner, nn.Parameter(kernels)
        self.logs = nn.Parameter(torch.tensor([0.5, 1.0]).repeat(depth, 1))
        self.layer = pds.UnrolledPDS(iterations=depth, per_iteration=True)

    def forward(self, y: Tensor) -> Tensor:
        filters = linear.Convolution(self.kernels - self.kernels.mean((2, 3), keepdim=True))

        def problem(t: int, x: Tensor) -> pds.Problem:
            strength, sensitivity = self.logs[t].exp()
            edges = (filters(x).square().sum(1, keepdim=True) + 1e-6).sqrt()
            return tomography(
                y, self.scanner, prox.L21(strength / (1 + sensitivity * edges), 1), filters
            )

        return self.layer(problem, first_guess(y, self.scanner))


def tomography(
    y: Tensor, scanner: linear.Radon, penalty: prox.Prox, L: linear.Linear
) -> pds.Problem:
    return pds.Problem([prox.Nonnegative()], [(penalty, L)], [fields.LeastSquares(y, scanner)])


def first_guess(y: Tensor, scanner: linear.Radon) -> Tensor:
    return prox.LeastSquares(y, scanner, iterations=10)(0 * scanner.adjoint(y), 1.0)


def measured(image: Tensor, scanner: linear.Radon) -> Tensor:
    y = scanner(image)
    return y + NOISE * scanner.size * torch.randn_like(y)


def ellipses(size: int) -> Tensor:
    """A head-like ring, with ellipses of all contrasts inside, and edges a pixel wide."""
    place = torch.stack(torch.meshgrid(*[torch.linspace(-1, 1, size)] * 2, indexing="ij"), -1)
    radius = (place / (0.7 + 0.25 * torch.rand(2))).norm(dim=-1)
    image = 0.4 + (0.2 + 0.4 * torch.rand(())) * (radius > 0.85 + 0.1 * torch.rand(()))
    for _ in range(15):
        inside = ((place - 0.4 * torch.randn(2)) @ (6 * torch.randn(2, 2))).norm(dim=-1) < 1
        image = image + 0.3 * torch.randn(()) * torch.rand(()) * inside
    smooth = skimage.filters.gaussian((image.clamp(0, 1) * (radius < 1)).numpy(), 0.7)
    return torch.tensor(smooth)[None, None]


def train(network: Network, steps: int) -> None:
    slow, fast = [network.kernels], [network.logs, *network.layer.parameters()]
    optimiser = torch.optim.Adam([{"params": slow}, {"params": fast}])
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, [0.005, 0.06], steps + 1)
    for _ in trange(steps, mininterval=5):
        truth = ellipses(network.scanner.size)
        optimiser.zero_grad()
        (network(measured(truth, network.scanner)) - truth).square().mean().log().backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
        schedule.step()


def main() -> None:
    parser = parser_for(__doc__, "ct", 20)
    parser.add_argument("--slice", help=".npy in Hounsfield units, to score besides a phantom")
    parser.add_argument("--scan", type=Path, help=".npz of counts, white, dark and degrees")
    parser.add_argument("--centre", type=float, help="of a scan's axis; by default it is found")
    parser.add_argument("--binning", type=int, default=1, help="a scan's detectors to a pixel")
    parser.add_argument("--size", type=int, help="by default 128, or 448 / binning for a scan")
    parser.add_argument("--views", type=int, help="by default 24, or 31 of a scan's")
    parser.add_argument("--steps", type=int, default=300, help="of the optimiser")
    options = parser.parse_args()
    if options.scan:
        if not 1 <= options.binning <= real_scan.AIR:
            parser.error(f"--binning must be from 1 to {real_scan.AIR}, the detectors that see air")
        size, views = options.size or 448 // options.binning, options.views or 31
        return real_scan.reconstruct(
            options.scan, size, views, options.centre, options.binning, options.out
        )
    options.size, options.views = options.size or 128, options.views or 24
    torch.manual_seed(0)
    scanner = linear.Radon(torch.arange(options.views) * 180 / options.views, options.size)
    network = Network(scanner, options.iterations)
    train(network, options.steps)
    images = {options.out: skimage.data.shepp_logan_phantom()}
    if options.slice:
        images[options.out.with_stem("slice")] = (np.load(options.slice) + 1024) / 2500
    network.requires_grad_(False)
    for out, image in images.items():
        truth = torch.tensor(skimage.transform.resize(image, [options.size] * 2)).float()[
            None, None
        ]
        y = measured(truth, scanner)
        results = {"least squares": (start := first_guess(y, scanner))}
        problems = [tomography(y, scanner, prox.L21(w, 2), GRADIENT) for w in (0.25, 0.5, 1, 2, 4)]
        for count in (options.iterations, 10 * options.iterations):
            candidates = [pds.UnrolledPDS(iterations=count)(each, start) for each in problems]
            results[f"TV, K = {count}"] = candidates[
                np.argmax([psnr(x, truth) for x in candidates])
            ]
        show(scored(results | {f"learned, K = {options.iterations}": network(y)}, truth), out)


if __name__ == "__main__":
    main()
