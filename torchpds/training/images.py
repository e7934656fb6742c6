"""Learning to denoise from a folder of clean pictures."""

import logging
import zlib
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ..core.schedule import Fractions
from ..denoisers import FilterDenoiser, TotalVariationDenoiser
from ..denoisers.filters import fast_problems
from ..layer import unroll
from ..pictures import photographs
from .limit import later_output
from .tasks import Task

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

BATCH, PATCH = 8, 40
RIM = 2  # pixels round a patch that the loss leaves out, as filters there reach past its edge
HELD_OUT, HELD_OUT_SIZE = 10, 180  # the most pictures that give the score, and their crop
LIMIT_STEPS = Fractions(alpha=0.02, gamma=0.15, relaxation=0.97, eta=0.98)
LATER = 24  # iterations past K, at which the loss looks too
LUMA = (0.299, 0.587, 0.114)


def read_folder(folder: str, colour: bool = False, least: int = PATCH) -> list[Tensor]:
    """The pictures in a folder and below it, each (channels, height, width) and in [0, 1].

    They are grey unless `colour` is asked for, and mirrored out to at least `least` pixels across.
    """
    if not Path(folder).is_dir():
        raise ValueError(f"{folder} is no folder; give --data a folder of pictures.")
    files = [path for path in sorted(Path(folder).rglob("*")) if not path.is_dir()]
    files = [path for path in files if "/." not in "/" + path.relative_to(folder).as_posix()]
    pictures, log = [], logging.getLogger(__name__)
    for path in files:
        if path.suffix.lower() in photographs.FORMATS:
            try:
                pictures.append(_picture(path, colour, least))
            except (ValueError, OSError) as error:
                log.warning("Leaving out a file: %s", error)
    if others := [path.name for path in files if path.suffix.lower() not in photographs.FORMATS]:
        listed = ", ".join(others[:10]) + ", …" * (len(others) > 10)
        log.warning("Leaving out %d files that are not named as pictures: %s", len(others), listed)
    if len(pictures) < 2:
        raise ValueError(
            f"{folder} has {len(pictures)} readable pictures; add more, as one is held out."
        )
    return pictures


def _picture(path: Path, colour: bool, least: int) -> Tensor:
    photograph = photographs.read(path)
    pixels = photograph.pixels[..., : photograph.colours]
    if pixels.dtype.kind == "f" and not abs(pixels - 0.5).max() <= 1:
        raise ValueError(f"{path} has floats that are not about 0 to 1; rescale it.")
    shares = np.array(LUMA if photograph.colours == 3 else (1,), np.float32) / photograph.white
    planes = np.moveaxis(pixels, 2, 0) / photograph.white if colour else (pixels @ shares)[None]
    margins = [(0, 0), *((0, max(least - size, 0)) for size in planes.shape[1:])]
    return torch.from_numpy(np.pad(planes, margins, "symmetric")).half()  # finer than any noise


def held_out(pictures: list[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
    """The pictures to train on, and those to score by."""
    stride = max(10, -(-len(pictures) // HELD_OUT))
    return [picture for i, picture in enumerate(pictures) if i % stride], pictures[::stride]


def checksum(pictures: list[Tensor]) -> int:
    return zlib.crc32(
        np.array([zlib.crc32(p.contiguous().numpy().tobytes()) for p in pictures]).tobytes()
    )


def psnr(x: Tensor, clean: Tensor) -> Tensor:
    """In dB, for each image, with a peak of 1."""
    return -10 * (x - clean).square().mean((-3, -2, -1)).log10()


class Images(Task):
    """Learn to remove Gaussian noise, on random patches. Some pictures are held out to score by."""

    metric, score_tag = "PSNR in dB", "psnr/held_out"
    steps, learning_rate, checkpoint_every = 200, 0.05, 100

    def __init__(
        self,
        model: FilterDenoiser | TotalVariationDenoiser,
        pictures: list[Tensor],
        noise: float,
        seed: int,
    ) -> None:
        super().__init__()
        self.model, self.noise, self.seed = model, noise, seed
        self.pictures, scored = held_out(pictures)
        random = np.random.default_rng((seed, 2))
        crops = [crop(picture, HELD_OUT_SIZE, random)[None] for picture in scored]
        self.held_out = [(self._noisy(clean, random), clean) for clean in crops]

    def restore(self, noisy: Tensor) -> list[tuple[float, Tensor]]:
        """The outputs that the loss is on, each after its share."""
        return [(1.0, self.model(noisy))]

    def forward(self, step: int, share: slice) -> Tensor:
        random = np.random.default_rng((self.seed, 1, step))
        chosen = random.integers(len(self.pictures), size=BATCH)
        clean = torch.stack([turned(crop(self.pictures[i], PATCH, random), random) for i in chosen])
        noisy = self._noisy(clean, random)[share].to(self.device)
        loss = noisy.new_zeros(())
        for weight, x in self.restore(noisy):
            errors = ((x - clean[share].to(self.device)) / self.noise)[..., RIM:-RIM, RIM:-RIM]
            # Like mean PSNR, the logarithm keeps smooth pictures from being outweighed.
            loss = loss + weight * (errors.square().mean((1, 2, 3)) + 0.02).log().sum() / BATCH
        return loss

    def score(self) -> float:
        scores = [psnr(self.model(x.to(self.device)).cpu(), clean) for x, clean in self.held_out]
        return torch.cat(scores).mean().item()

    def example(self) -> Tensor:
        return self.held_out[0][0].to(self.device)

    @torch.no_grad()
    def log(self, writer: "SummaryWriter", step: int) -> None:
        noisy, clean = (image.to(self.device) for image in self.held_out[0])
        shown = torch.cat([noisy, self.model(noisy), clean])
        writer.add_images("noisy, output, clean", shown.clamp(0, 1), step)

    def _noisy(self, clean: Tensor, random: np.random.Generator) -> Tensor:
        return clean + self.noise * torch.from_numpy(
            random.standard_normal(clean.shape, np.float32)
        )


class Filters(Images):
    """`Images`, for a `FilterDenoiser`. `limit` is the share of the loss that lies well past K."""

    limit = 0.3

    steps, learning_rate, checkpoint_every = 4400, 0.02, 200

    def restore(self, noisy: Tensor) -> list[tuple[float, Tensor]]:
        b = self.model.encode(noisy)
        progress, _ = unroll(b, self.model.layer, fast_problems(self.model, b), None)
        outputs = [(1 - self.limit, progress.last.nodes[-1])]
        outputs += [(self.limit, later_output(progress, LIMIT_STEPS, LATER))] if self.limit else []
        return [(share, x * self.model.noise + 0.5) for share, x in outputs]


def crop(picture: Tensor, size: int, random: np.random.Generator) -> Tensor:
    top, left = (random.integers(max(extent - size, 0) + 1) for extent in picture.shape[1:])
    return picture[:, top : top + size, left : left + size].float()


def turned(patch: Tensor, random: np.random.Generator) -> Tensor:
    patch = patch.rot90(int(random.integers(4)), (1, 2))
    return patch.flip(2) if random.integers(2) else patch
