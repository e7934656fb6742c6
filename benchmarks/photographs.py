"""Mean PSNR of trained denoisers on a folder of test pictures, with noise that is not clipped.

python benchmarks/photographs.py TEST MODEL.pt ...
"""

import argparse
from typing import Any

import torch
from torch import Tensor

import torchpds as pds
from torchpds.cli.memory import keep_freed_memory
from torchpds.training import images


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
    parser.add_argument("--noise", type=float, default=25, help="out of 255")
    parser.add_argument("--iterations", type=int, help="to run instead of K")
    options = parser.parse_args()
    keep_freed_memory()
    noise, models = options.noise / 255, {path: pds.load(path) for path in options.models}
    pictures = images.read_folder(options.test)
    for name, denoiser in models.items():
        print(f"{name}: {score(denoiser, pictures, noise, options.iterations):.2f} dB")


if __name__ == "__main__":
    main()
