"""Reconstructs complex images from a third of their Fourier lines, with learned filters."""

import argparse
import time
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import torch
from images import TRAINING, UNSEEN, patch, photograph
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter
from tqdm import trange

import torchpds as pds
from torchpds import linear, prox, schemes

NOISE, BATCH, SHARE = 0.02, 3, 1 / 3
UNIT = 0.05  # about the size of the aliasing; the filters work in these units
FOURIER = linear.Fourier(2)


class Scan(NamedTuple):
    image: Tensor
    mask: Tensor
    measured: Tensor

    def zero_filled(self) -> Tensor:
        return FOURIER.adjoint(self.measured)


def scan(magnitude: Tensor) -> Scan:
    """A smooth phase, and noisy lines of the spectrum: all the lowest, and others at random."""
    batch, _, height, width = magnitude.shape
    knots = 0.7 * torch.randn(batch, 1, 1 + height // 48, 1 + width // 48)
    phase = nn.functional.interpolate(knots, (height, width), mode="bicubic")
    image, frequency = torch.polar(magnitude, phase), torch.fft.fftfreq(width).abs()
    chances = torch.where(frequency < 0.05, 1e6, 1 / frequency).expand(batch, -1)
    lines = chances.multinomial(round(SHARE * width))
    mask = torch.zeros(batch, width).scatter(1, lines, 1.0)[:, None, None]
    return Scan(image, mask, mask * (FOURIER(image) + NOISE * torch.randn_like(image)))


class Reconstruction(nn.Module):
    """The denoiser's penalties, with the scanner's data term in place of its own."""

    def __init__(self, iterations: int = 10) -> None:
        super().__init__()
        self.prior = pds.FilterDenoiser(iterations=iterations)
        self.layer = pds.UnrolledPDS(schemes.single(), iterations, per_iteration=True)
        self.layer.reset_parameters(alpha=0.05, gamma=0.3, relaxation=0.95, eta=0.98)

    def problems(self, data: Scan) -> Any:
        fit = prox.LeastSquares(data.measured / UNIT, FOURIER, data.mask)
        return lambda t, x: pds.Problem([fit], [self.prior.composite(t, x)])

    def forward(self, data: Scan) -> Tensor:
        return UNIT * self.layer(self.problems(data), data.zero_filled() / UNIT)


def total_variation(data: Scan, weight: float) -> Tensor:
    fit = prox.LeastSquares(data.measured, FOURIER, data.mask)
    problem = pds.Problem([fit], [(prox.L21(weight, dim=-3), linear.Gradient())])
    return pds.UnrolledPDS(schemes.single(), 200)(problem, data.zero_filled())


def psnr(x: Tensor, data: Scan) -> float:
    return float(-10 * (x - data.image).abs().square().mean((1, 2, 3)).log10().mean())


def train(steps: int, out: Path) -> Reconstruction:
    pictures, model = [photograph(name) for name in TRAINING], Reconstruction()
    optimiser = torch.optim.Adam(model.parameters(), betas=(0.9, 0.99))
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.02, steps + 1, pct_start=0.1)
    with SummaryWriter(out) as writer, pds.watch(model, writer):
        for step in trange(steps, mininterval=1):
            chosen = torch.randint(len(pictures), (BATCH,))
            data = scan(torch.cat([patch(pictures[i]) for i in chosen]))
            errors = (model(data) - data.image).abs().square().mean((1, 2, 3))
            optimiser.zero_grad()
            errors.log().mean().backward()
            nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimiser.step()
            schedule.step()
            writer.add_scalar("psnr/train", -10 * errors.log10().mean().item(), step)
    torch.save(model.state_dict(), out / "state_dict.pt")
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=400, help="of the optimiser")
    parser.add_argument("--size", type=int, default=256, help="crop the unseen pictures to this")
    parser.add_argument("--out", type=Path, default=Path(time.strftime("runs/mri-%Y%m%d-%H%M%S")))
    options = parser.parse_args()
    torch.manual_seed(0)
    torch.set_flush_denormal(True)
    data = scan(torch.cat([photograph(name, options.size) for name in UNSEEN]))
    model = train(options.steps, options.out)
    with torch.no_grad():
        # Total variation has an advantage: its weight is chosen on the very pictures that score it.
        candidates = (total_variation(data, weight) for weight in np.geomspace(0.002, 0.016, 7))
        results = {
            "zero filling": data.zero_filled(),
            "tuned total variation": max(candidates, key=lambda x: psnr(x, data)),
            "learned filters": model(data),
        }
    figure, axes = plt.subplots(1, 4, figsize=(16, 4.3), layout="constrained")
    for plot, (title, x) in zip(axes, [*results.items(), ("truth", data.image)]):
        plot.imshow(x[0, 0].abs().numpy(), cmap="gray", vmin=0, vmax=1)
        plot.set(title=title, xticks=[], yticks=[])
    for title, x in results.items():
        print(f"{title}: {psnr(x, data):.2f} dB")
    figure.savefig(options.out / "mri.png")
    print("Wrote", options.out / "mri.png")


if __name__ == "__main__":
    main()
