"""The bodies of the denoiser's operators: allocate the results, and pick the backend."""

from importlib import import_module
from typing import Any

from torch import Tensor

from .operators import like_inputs, like_signal
from .plan import describe

BACKENDS = {"numba": "torchpds.kernels.cpu", "triton": "torchpds.kernels.gpu"}


def forward(*inputs: Any) -> Tensor:
    result = like_signal(*inputs)
    if result.numel():
        import_module(BACKENDS[inputs[-1]]).run(describe(*inputs[:-1]), (result,))
    return result


def backward(gradient: Tensor, *inputs: Any) -> tuple[Tensor, ...]:
    results = like_inputs(gradient, *inputs)
    if not gradient.numel():
        return tuple(result.zero_() for result in results)
    out = (gradient.to(inputs[0].dtype).contiguous(), *results)
    import_module(BACKENDS[inputs[-1]]).run(describe(*inputs[:-1]), out)
    return results
