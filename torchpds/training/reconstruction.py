"""Trains the reconstructor on a folder of clean pictures."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from .._support.tensors import per_sample
from .._support.weights import zero_from
from ..layer import unroll
from ..linear import Linear
from ..reconstruction.measurements import Measurements
from ..reconstruction.network import LIMIT_STEPS, Problems, Reconstructor, restored
from ..reconstruction.start import first_estimate
from .degradations import MIX, Degradation, log_uniform
from .images import crop, held_out, psnr, turned
from .limit import later_output
from .soap import Soap
from .tasks import Task

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

PLANES = 6  # in a batch: six grey patches, or two in colour
PATCH, SURROUNDINGS, SCORED = 64, 192, 128  # pixels across
RIM, RIM_WEIGHT = 2, 0.15  # of a patch, whose filters wrap round
LIMIT_EVERY = 10  # in the last quarter of a run, one step in this many trains the limit alone
LATER = (30, 400)  # the range of iterations past K at which its loss looks


class Case(NamedTuple):
    clean: Tensor
    operator: Linear
    noise: Tensor
    y: Tensor


def degraded(clean: Tensor, kind: Degradation, random: Generator) -> Case:
    operator = kind.operator(random, clean.shape)
    noise = torch.from_numpy(log_uniform(random, *kind.noise, len(clean)) / 255).to(clean)
    noise, y = noise.reshape(-1, 1, 1, 1), operator.to(clean.device)(clean)
    return Case(
        clean, operator, noise, y + noise * torch.from_numpy(random.normal(size=y.shape)).to(y)
    )


class Reconstruction(Task):
    """Each step draws one kind of degradation. Some pictures are held out to score by."""

    metric, score_tag = "PSNR in dB", "psnr/held_out"
    steps, learning_rate, checkpoint_every = 21000, 0.0045, 750

    def __init__(self, model: Reconstructor, pictures: list[Tensor], seed: int) -> None:
        super().__init__()
        self.model, self.seed = model, seed
        self.pictures, self.held_out = held_out(pictures)

    def optimiser(self) -> torch.optim.Optimizer:
        model = self.model
        groups: list[dict[str, object]] = [
            {"params": [*model.shared.parameters(), *model.stages.parameters()]},
            {"params": list(model.layer.parameters()), "boost": 3.0},
            {"params": list(model.limit.parameters()), "boost": 10.0},
        ]
        return Soap(groups, self.learning_rate)

    def forward(self, step: int, share: slice) -> Tensor:
        random = np.random.default_rng((self.seed, 1, step))
        kind = list(MIX.values())[random.choice(len(MIX), p=[each.share for each in MIX.values()])]
        for_limit = step % LIMIT_EVERY == 0 and 4 * step >= 3 * self.steps
        # Every process takes a whole batch of its own.
        random = np.random.default_rng((self.seed, 1, step, share.start or 0))
        count = PLANES // (3 if kind.colour else 1)
        scenes = torch.stack(
            [_by_detail(lambda: self._scene(kind, random), 3, random) for _ in range(count)]
        )
        patches = [_by_detail(partial(crop, scene, PATCH, random), 2, random) for scene in scenes]
        clean = torch.stack(patches).to(self.device)
        case = degraded(clean, kind, random)
        data = Measurements(case.y, case.operator, case.noise, case.noise)
        start = first_estimate(data, _roughness(scenes.to(self.device), data, random))

        layer, given = self.model.layer, Problems(self.model, data, start, pull=0.0)
        if for_limit:
            with _frozen(layer, self.model.shared, self.model.stages):
                progress, _ = unroll(start.planes, layer, given, layer.depth)
                planes = later_output(progress, LIMIT_STEPS, int(log_uniform(random, *LATER)[0]))
        else:
            planes = layer(given, start.planes)
        errors = (restored(planes, data, start) - clean) / (
            start.unit * per_sample(data.scale, clean)
        )
        inner = clean.new_ones([PATCH - 2 * RIM] * 2)
        squares = errors.square() * torch.nn.functional.pad(inner, [RIM] * 4, value=RIM_WEIGHT)
        # Like mean PSNR, the logarithm keeps hard samples from outweighing the others.
        loss, processes = (squares.mean((1, 2, 3)) + 0.3).log().mean(), share.step or 1
        return (
            loss if processes == 1 else (loss + sum(map(zero_from, self.parameters()))) / processes
        )

    def _scene(self, kind: Degradation, random: Generator) -> Tensor:
        """A part of a picture. Some are shrunk, for texture, and some enlarged, for smoothness."""
        zoom = random.choice(
            [1, random.uniform(0.55, 0.9), random.uniform(1.2, 2)], p=[0.8, 0.12, 0.08]
        )
        picture = self.pictures[random.integers(len(self.pictures))]
        side = min(int(SURROUNDINGS / zoom), *picture.shape[1:])
        scene = turned(crop(picture, side, random), random)
        if side != SURROUNDINGS:
            size = SURROUNDINGS, SURROUNDINGS
            scene = torch.nn.functional.interpolate(
                scene[None], size, mode="bicubic", antialias=True
            )[0]
        if kind.colour:
            return scene.expand(3, -1, -1)
        shares = torch.from_numpy(random.dirichlet([3, 5, 2])).float()
        grey = (scene * shares[:, None, None]).sum(0, keepdim=True)
        return _retoned(grey, random) if random.random() < kind.retoned else grey

    def cases(self) -> dict[str, Case]:
        """The held-out pictures under a few degradations, the same at every call."""
        random, found = np.random.default_rng(2), {}
        crops = [crop(picture, SCORED, random).expand(3, -1, -1) for picture in self.held_out]
        side = min(min(each.shape[1:]) for each in crops) // 4 * 4
        colour = torch.stack([each[:, :side, :side] for each in crops]).to(self.device)
        for name in (
            "noise",
            "colour noise",
            "blur",
            "shrinking",
            "missing pixels",
            "missing frequencies",
        ):
            clean = colour[::2] if MIX[name].colour else colour.mean(1, keepdim=True)
            found[name] = degraded(clean, MIX[name], random)
        return found

    def scores(self, iterations: int | None = None) -> dict[str, float]:
        return {
            name: psnr(self.model(case.y, case.operator, case.noise, iterations), case.clean)
            .mean()
            .item()
            for name, case in self.cases().items()
        }

    def score(self) -> float:
        return self.curves()[self.score_tag]

    def curves(self) -> dict[str, float]:
        each = {f"psnr/{name}": value for name, value in self.scores().items()}
        return {self.score_tag: float(np.mean(list(each.values()))), **each}

    @torch.no_grad()
    def log(self, writer: "SummaryWriter", step: int) -> None:
        for name, value in self.scores(100).items():
            writer.add_scalar(f"psnr after 100 iterations/{name}", value, step)
        for name, case in self.cases().items():
            x = self.model(case.y, case.operator, case.noise)
            shown = torch.stack([case.operator.adjoint(case.y)[0], x[0], case.clean[0]])
            writer.add_images(f"{name}: adjoint, output, clean", shown.clamp(0, 1), step)


def _by_detail(draw: Callable[[], Tensor], count: int, random: Generator) -> Tensor:
    """One of several draws, with a chance in proportion to its detail. Flat ones teach little."""
    drawn = [draw() for _ in range(count)]
    details = np.array([float(each.diff(dim=1).abs().mean()) + 1e-4 for each in drawn])
    return drawn[random.choice(count, p=details / details.sum())]


def _retoned(grey: Tensor, random: Generator) -> Tensor:
    """Under a curve with steep and flat parts, which gives the edges and faint shades of a scan."""
    levels = np.quantile(grey[..., ::8, ::8], [0, *np.sort(random.random(4)), 1])
    tones = np.cumsum([0, *random.dirichlet([0.4] * 5)])
    return torch.from_numpy(np.interp(grey, levels, tones)).to(grey)


@contextlib.contextmanager
def _frozen(*modules: torch.nn.Module) -> Iterator[None]:
    for module in modules:
        module.requires_grad_(False)
    try:
        yield
    finally:
        for module in modules:
            module.requires_grad_(True)


def _roughness(scenes: Tensor, data: Measurements, random: Generator) -> Tensor:
    """That of a patch's surroundings, since in use it is estimated from a whole picture."""
    planes = data.to_planes(scenes)
    squares = sum(planes.diff(dim=axis).square().mean((2, 3), keepdim=True) for axis in (2, 3))
    doubt = random.normal(0.25, 0.25, (len(planes), 1, 1, 1)) + random.normal(
        0, 0.2, (*planes.shape[:2], 1, 1)
    )
    return (
        squares**0.5 * torch.from_numpy(np.exp(doubt)).to(planes) / data.scale.reshape(-1, 1, 1, 1)
    )
