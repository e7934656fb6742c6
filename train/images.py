"""A small CNN predicts the weight map of total variation, and is trained through the layer."""

import argparse
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import skimage
import torch
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter
from tqdm import trange

import torchpds as pds

TRAINING = [
    "astronaut",
    "brick",
    "chelsea",
    "grass",
    "gravel",
    "immunohistochemistry",
    "moon",
    "rocket",
    "text",
]
UNSEEN = ["camera", "coffee", "coins"]
NOISE, PATCH, BATCH = 0.1, 48, 12


class Adaptive(nn.Module):
    def __init__(self, width: int = 24) -> None:
        super().__init__()
        self.network = nn.Sequential()
        for channels, dilation in [(1, 1), (width, 1), (width, 2), (width, 3), (width, 1)]:
            self.network.extend(
                [nn.Conv2d(channels, width, 3, padding=dilation, dilation=dilation), nn.ReLU()]
            )
        self.network.append(nn.Conv2d(width, 1, 1))
        self.denoiser = pds.TotalVariationDenoiser(iterations=30, learn_weight=False)

    def weights(self, noisy: Tensor) -> Tensor:
        return NOISE * nn.functional.softplus(4 * self.network(4 * noisy - 2))

    def forward(self, noisy: Tensor) -> Tensor:
        return self.denoiser(noisy, self.weights(noisy))


def photograph(name: str, size: int | None = None) -> Tensor:
    image = getattr(skimage.data, name)().astype(np.float32) / 255
    grey = skimage.color.rgb2gray(image) if image.ndim == 3 else image
    return torch.tensor(grey[None, None, :size, :size])


def patch(image: Tensor) -> Tensor:
    top, left, turns = (
        int(torch.randint(n, ())) for n in (*np.subtract(image.shape[2:], PATCH), 4)
    )
    return image[..., top : top + PATCH, left : left + PATCH].rot90(turns, (2, 3))


@torch.no_grad()
def psnr(model: nn.Module, pairs: list[tuple[Tensor, Tensor]]) -> float:
    return float(
        np.mean([-10 * (model(noisy) - clean).square().mean().log10() for noisy, clean in pairs])
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1100, help="of the optimiser")
    parser.add_argument("--size", type=int, help="crop the unseen pictures to this")
    parser.add_argument(
        "--out", type=Path, default=Path(time.strftime("runs/images-%Y%m%d-%H%M%S"))
    )
    options = parser.parse_args()
    torch.manual_seed(0)
    torch.set_flush_denormal(True)
    pictures, model = [photograph(name) for name in TRAINING], Adaptive()
    unseen = [
        (x + NOISE * torch.randn_like(x), x) for x in (photograph(n, options.size) for n in UNSEEN)
    ]
    optimiser = torch.optim.Adam([{"params": part.parameters()} for part in model.children()])
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, [3e-3, 2e-2], options.steps)
    with SummaryWriter(options.out) as writer, pds.watch(model, writer):
        for step in trange(options.steps, mininterval=1):
            clean = torch.cat([patch(pictures[i]) for i in torch.randint(len(pictures), (BATCH,))])
            noisy = clean + NOISE * torch.randn_like(clean)
            loss = (model(noisy) - clean).square().mean() / NOISE**2
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            schedule.step()
            writer.add_scalar("loss/train", loss.item(), step)
    torch.save(model.state_dict(), options.out / "state_dict.pt")

    # The scalar weight has an advantage: it is chosen on the very pictures that score it.
    scalars = [pds.TotalVariationDenoiser(w, 100) for w in np.arange(0.06, 0.111, 0.005)]
    best = max(scalars, key=lambda scalar: psnr(scalar, unseen))
    print(f"best scalar weight, {best.weight:.3f}: {psnr(best, unseen):.2f} dB")
    print(f"predicted map: {psnr(model, unseen):.2f} dB")

    noisy = unseen[0][0]
    with torch.no_grad():
        panels = {
            "noisy": noisy,
            "best scalar weight": best(noisy),
            "predicted map": model(noisy),
            "the map": model.weights(noisy) / (3 * NOISE),
        }
    figure, axes = plt.subplots(1, 4, figsize=(16, 4.3), layout="constrained")
    for plot, (title, image) in zip(axes, panels.items()):
        plot.imshow(image[0, 0].numpy(), cmap="gray", vmin=0, vmax=1)
        plot.set(title=title, xticks=[], yticks=[])
    figure.savefig(options.out / "images.png")
    print("Wrote", options.out / "images.png")


if __name__ == "__main__":
    main()
