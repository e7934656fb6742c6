"""Trains the reconstructor on a folder of clean pictures."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from ..core.schedule import Fractions
from ..layer import unroll
from ..linear import Linear
from ..reconstruction.measurements import Measurements
from ..reconstruction.network import Reconstructor, problems, restored
from ..reconstruction.start import first_estimate
from .degradations import MIX, Degradation, log_uniform
from .images import crop, held_out, psnr, turned
from .limit import later_output
from .soap import Soap
from .tasks import Task

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

PLANES = 6  # in a batch: six grey patches, or two in colour
PATCH, SURROUNDINGS, SCORED = 48, 192, 128  # pixels across
RIM, RIM_WEIGHT = 2, 0.15  # of a patch, whose filters wrap round
LIMIT_CHANCE, LIMIT_WEIGHT = 0.5, 0.4  # how often the loss looks past K, and how much that counts
LIMIT_STEPS = Fractions(alpha=0.02, gamma=0.25, relaxation=0.97, eta=0.98)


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
    steps, learning_rate, checkpoint_every = 17_000, 0.006, 500

    def __init__(self, model: Reconstructor, pictures: list[Tensor], seed: int) -> None:
        super().__init__()
        self.model, self.seed = model, seed
        self.pictures, self.held_out = held_out(pictures)

    def optimiser(self) -> torch.optim.Optimizer:
        steps, banks = [self.model.layer.raw], [stage.mixture for stage in self.model.stages]
        rest = [p for p in self.parameters() if all(p is not other for other in steps + banks)]
        groups: list[dict[str, object]] = [
            {"params": rest},
            {"params": steps, "boost": 5.0},
            {"params": banks, "boost": 1.5},
        ]
        return Soap(groups, self.learning_rate)

    def forward(self, step: int, share: slice) -> Tensor:
        random = np.random.default_rng((self.seed, 1, step))
        kind = list(MIX.values())[random.choice(len(MIX), p=[each.share for each in MIX.values()])]
        looks_ahead, size = random.random() < LIMIT_CHANCE, PLANES // (3 if kind.colour else 1)
        # Every process takes a whole batch of its own.
        random = np.random.default_rng((self.seed, 1, step, share.start or 0))
        scenes = torch.stack([self._scene(kind.colour, random) for _ in range(size)])
        clean = torch.stack([crop(scene, PATCH, random) for scene in scenes]).to(self.device)
        case = degraded(clean, kind, random)
        data = Measurements(case.y, case.operator, case.noise)
        start = first_estimate(data, _roughness(scenes.to(self.device), data, random))
        progress, _ = unroll(
            start.planes, self.model.layer, problems(self.model, data, start), None
        )

        weights = torch.nn.functional.pad(
            clean.new_ones([PATCH - 2 * RIM] * 2), [RIM] * 4, value=RIM_WEIGHT
        )
        unit = start.unit * data.scale.reshape(-1, 1, 1, 1)

        def loss(planes: Tensor) -> Tensor:
            """Like mean PSNR, the logarithm keeps hard samples from outweighing the others."""
            errors = (restored(planes, data, start) - clean) / unit
            return ((weights * errors.square()).mean((1, 2, 3)) + 0.2).log().mean()

        total = loss(progress.last.nodes[-1])
        if looks_ahead:
            total = torch.lerp(total, loss(later_output(progress, LIMIT_STEPS)), LIMIT_WEIGHT)
        return total / (share.step or 1)

    def _scene(self, colour: bool, random: Generator) -> Tensor:
        """A part of a picture. Some are enlarged, as many instruments give smooth images."""
        zoom = random.uniform(1.2, 2) if random.random() < 0.12 else 1
        picture = self.pictures[random.integers(len(self.pictures))]
        scene = turned(crop(picture, int(SURROUNDINGS / zoom), random), random)
        if scene.shape[1:] != (SURROUNDINGS, SURROUNDINGS):
            scene = torch.nn.functional.interpolate(
                scene[None], (SURROUNDINGS,) * 2, mode="bicubic"
            )[0]
        if colour:
            return scene.expand(3, -1, -1)
        shares = torch.from_numpy(random.dirichlet([3, 5, 2])).float()
        return (scene * shares[:, None, None]).sum(0, keepdim=True)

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
        return float(np.mean(list(self.scores().values())))

    @torch.no_grad()
    def log(self, writer: "SummaryWriter", step: int) -> None:
        for tag, scores in (
            ("psnr", self.scores()),
            ("psnr after 100 iterations", self.scores(100)),
        ):
            for name, value in scores.items():
                writer.add_scalar(f"{tag}/{name}", value, step)
        for name, case in self.cases().items():
            x = self.model(case.y, case.operator, case.noise)
            shown = torch.stack([case.operator.adjoint(case.y)[0], x[0], case.clean[0]])
            writer.add_images(f"{name}: adjoint, output, clean", shown.clamp(0, 1), step)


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
