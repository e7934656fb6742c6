"""The fused LASSO denoiser on its kernels."""

from torch import Tensor

from .._support.checks import tracing
from ..core.plans import run_schedule
from ..core.steps import StepTable, unpack
from ..kernels import operators
from ..kernels.autograd import differentiable
from ..kernels.signals.windows import in_windows
from .batch import GRAPHS, Batch

# The most points that a backend keeps on chip, in float32.
WINDOWS = {"numba": 1024, "triton": 2048}


def run(
    batch: Batch, steps: Tensor, start: Tensor | None, graph: str, kappa: float, backend: str
) -> Tensor:
    def on_kernel(*tensors: Tensor | None) -> Tensor:
        return kernel(*tensors, graph, kappa, backend)

    inputs = (batch.signal, batch.weight, batch.mu, batch.nu, steps, start, batch.lengths)
    if tracing() and not isinstance(batch.signal.shape[1], int):  # the length may change
        return on_kernel(*inputs)
    iterations, agents = steps.shape[1], steps.shape[2] - 2
    halo = iterations * (1 if graph == "star" else agents)
    window = WINDOWS[backend] * 4 // steps.element_size()
    window = window if window >= 5 * halo + agents else 10 * halo + agents
    if batch.signal.shape[1] <= window * (2 if backend == "numba" else 1):
        return on_kernel(*inputs)
    return in_windows(on_kernel, halo, window, agents, *inputs)


def reference(
    signal: Tensor,
    weight: Tensor,
    mu: Tensor,
    nu: Tensor,
    steps: Tensor,
    start: Tensor | None,
    lengths: Tensor | None,
    graph: str,
    kappa: float,
    backend: str,
) -> Tensor:
    """The kernel's function on the PyTorch path."""
    batch, agents = Batch(signal, weight, mu, nu, lengths).trimmed(), steps.shape[2] - 2
    problem, scheme = batch.problem(agents), GRAPHS[graph](agents + 1, kappa)
    gamma, relaxation, eta = steps.split([1, 1, agents], 2)
    schedule = unpack(StepTable(gamma, eta, relaxation, relaxation), signal)
    x0 = batch.signal if start is None else batch.trim(start, signal.shape[1])
    return run_schedule(problem, scheme, schedule, x0)


kernel = differentiable(operators.denoise, operators.denoise_backward, reference, tensors=7)
