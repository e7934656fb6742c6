"""What TensorBoard shows. `writer` is a `torch.utils.tensorboard.SummaryWriter`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ..core.plans import Problems
from ..core.steps import paper_steps
from ..denoisers import FusedLassoDenoiser
from ..denoisers.batch import Batch, gather
from ..layer import UnrolledPDS
from ..prox.chain import fused_lasso
from ..watching.drawing import Chart, Curve, charts
from ..watching.pages import limits_of, step_names

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from torch.utils.tensorboard import SummaryWriter


@torch.no_grad()
def log_steps(
    writer: "SummaryWriter", layer: UnrolledPDS, problem: Problems, x0: Tensor, step: int
) -> None:
    """Log a layer's learned steps beside their limits, for the first sample of the problem.

    Scalars are means over the iterations, and a picture shows each iteration.
    """
    rows = [(s.alpha, s.gamma, s.relaxation, *s.eta) for s in layer.steps(problem, x0)]
    values = np.array(
        [[torch.as_tensor(value).flatten()[0].item() for value in row] for row in rows]
    )
    iterations = np.arange(len(values))
    limits = limits_of(layer, values, iterations)
    first = problem(0, x0) if callable(problem) else problem
    if not (first[0] if isinstance(first, Sequence) else first).fields:
        limits[:, 1] = np.nan  # no fixed limit bounds γ
    panels = []
    for name, own, limit in zip(step_names(values.shape[1]), values.T, limits.T):
        writer.add_scalar(f"steps/{name}", own.mean(), step)
        if np.isfinite(limit).all():
            writer.add_scalar(f"steps/{name}_limit", limit.mean(), step)
        curve = Curve(iterations + 1, own, limit.tolist())
        panels.append(Chart(f"{name}, and its dotted limit", {"": curve}, logarithmic=True))
    writer.add_image("steps across iterations", charts(panels, 2), step, dataformats="HWC")


@torch.no_grad()
def log_denoiser(
    writer: "SummaryWriter",
    denoiser: FusedLassoDenoiser,
    noisy: Tensor,
    step: int,
    clean: Tensor | None = None,
) -> None:
    """Log a denoiser's penalties and steps, and its fit and convergence on the first signal."""
    for name, value in [("mu", denoiser.mu), ("nu", denoiser.nu)]:
        writer.add_scalar(f"penalties/{name}", torch.as_tensor(value).float().mean().item(), step)
    batch, fitted = gather(noisy.float(), None, denoiser.mu, denoiser.nu, None), denoiser(noisy)
    log_signals(writer, step, noisy=noisy, clean=clean, fitted=fitted)
    if denoiser.layer is None or denoiser.layer.scheme is None:
        return
    batch = Batch(batch.signal[:1], batch.weight[:1], batch.mu[:1], batch.nu[:1], None)
    layer, scheme = denoiser.layer, denoiser.layer.scheme
    problem = batch.problem(denoiser.agents, "auto" if denoiser.resolvent == "exact" else None)
    log_steps(writer, layer, problem, batch.signal, step)
    exact = fused_lasso(batch.signal, batch.weight, batch.mu, batch.nu)

    def errors(layer: UnrolledPDS) -> list[float]:
        distances = (layer.iterates(problem, batch.signal) - exact).flatten(1).norm(dim=1)
        return (distances / exact.norm().clamp_min(1e-12)).tolist()

    iterations, steps = (
        range(1, layer.iterations + 1),
        paper_steps(problem, scheme, batch.signal),
    )
    paper = UnrolledPDS(scheme, layer.iterations, steps=steps)
    figure, (plot,) = canvas(1, 1)
    plot.plot(iterations, errors(layer), label="learned steps")
    plot.plot(iterations, errors(paper), label="the paper's steps")
    plot.set(xlabel="iteration", ylabel="relative distance to the minimiser", ylim=(0, None))
    plot.legend()
    log_figure(writer, "error against iteration", figure, step)


def log_signals(writer: "SummaryWriter", step: int, **signals: Tensor | None) -> None:
    """Draw the first row of each: the first tensor as dots, and the others as lines."""
    figure, (plot,) = canvas(1, 1)
    for i, (name, signal) in enumerate(signals.items()):
        if signal is not None:
            row = signal.reshape(-1, signal.shape[-1])[0].float().numpy(force=True)
            plot.plot(row, "-" if i else ".", color=f"C{i + 1}" if i else "0.7", ms=3, label=name)
    plot.legend()
    log_figure(writer, "signals", figure, step)


def canvas(rows: int, columns: int) -> tuple["Figure", np.ndarray]:
    """A figure that pyplot does not know of, and so does not keep alive."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4.5), dpi=90)
    figure.subplots_adjust(0.1, 0.11, 0.98, 0.93, wspace=0.25, hspace=0.55)
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def log_figure(writer: "SummaryWriter", tag: str, figure: "Figure", step: int) -> None:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    drawing = FigureCanvasAgg(figure)
    drawing.draw()
    writer.add_image(tag, np.asarray(drawing.buffer_rgba())[..., :3], step, dataformats="HWC")
    figure.clear()
