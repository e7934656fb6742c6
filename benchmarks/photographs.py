"""Mean PSNR of trained denoisers on a folder of test pictures, with noise that is not clipped.

    python benchmarks/photographs.py TEST MODEL.pt ... [--one-problem TRAIN]

With --one-problem it also trains the same network with a single problem for all iterations.
"""

import argparse
from typing import Any

import torch
from torch import Tensor

import torchpds as pds
from torchpds.cli.memory import keep_freed_memory
from torchpds.training import images, loop


class OneProblem(pds.FilterDenoiser):
    """One bank of filters, and weights from the noisy image. Only the steps differ by iteration."""

    def problems(self, b: Tensor) -> Any:
        return pds.Problem([], [self.composite(0, b)], [pds.fields.LeastSquares(b)])


@torch.no_grad()
def score(model: Any, pictures: list[Tensor], noise: float, iterations: int | None = None) -> float:
    torch.manual_seed(0)
    cleans = [picture.float()[None] for picture in pictures]
    noisy = [x + noise * torch.randn_like(x) for x in cleans]
    scores = [images.psnr(model(y, iterations=iterations), x) for y, x in zip(noisy, cleans)]
    return torch.cat(scores).mean().item()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("test")
    parser.add_argument("models", nargs="*")
    parser.add_argument("--one-problem", metavar="TRAIN")
    parser.add_argument("--noise", type=float, default=25, help="out of 255")
    parser.add_argument("--iterations", type=int, help="to run instead of K")
    options = parser.parse_args()
    keep_freed_memory()
    noise, models = options.noise / 255, {path: pds.load(path) for path in options.models}
    if options.one_problem:
        torch.manual_seed(0)
        models["one problem"] = model = OneProblem(noise)
        loop.fit(images.Filters(model, images.read_folder(options.one_problem), noise, 0), None, {})
    pictures = images.read_folder(options.test)
    for name, denoiser in models.items():
        print(f"{name}: {score(denoiser, pictures, noise, options.iterations):.2f} dB")


if __name__ == "__main__":
    main()
