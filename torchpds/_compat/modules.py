"""Upgrades of pickled objects and of state dicts. Each leaves a current one as it is.

In format 1, a learned weight was start · softplus(raw) / log 2, with `start` held as the bits of a
float64 in an int64 buffer, and a single weight was a scalar. Up to format 2, some weights were
child modules under their public names, such as `radius`.
"""

import gc
import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._support.holder import to_digits
from .._support.migration import PICKLES, STATE_DICTS, StateDict
from .._support.reuse import Reused
from .._support.weights import Weight, WeightProperty, split_value
from ..core.schedule import USUAL, fingerprint_of
from ..denoisers.base import Denoiser
from ..layer import UnrolledPDS
from ..linear import Matrix, Radon
from ..schemes.scheme import FINGERPRINTS

# What torch's optimisers keep as a scalar, whatever the parameter's shape.
_COUNTERS = ("step", "mu_product", "eta", "mu")
_LAYER = {"_depth": "depth", "_starting": "starting", "_compiled": "compiled"}
_NETWORK = {f"_{kind}s": f"{kind}_ranks" for kind in ("node", "composite", "field")}
_NETWORK |= {"_z": "z_ranks", "_fingerprint": "fingerprint"}


def _rename(table: dict[str, Any], names: Mapping[str, str]) -> None:
    """In place, and in order, since optimisers know parameters by their position."""
    for key in list(table):
        table[names.get(key, key)] = table.pop(key)


def _weight_names(term: nn.Module) -> dict[str, str]:
    members = [item for kind in type(term).__mro__ for item in vars(kind).items()]
    return {name: member.child for name, member in members if isinstance(member, WeightProperty)}


def _term(term: nn.Module) -> None:
    for table in (vars(term), vars(term)["_modules"]):
        _rename(table, _weight_names(term))


def _term_state(term: nn.Module, state_dict: StateDict, prefix: str) -> None:
    for old, new in _weight_names(term).items():
        for key in [key for key in state_dict if key.startswith(f"{prefix}{old}.")]:
            state_dict[prefix + new + key.removeprefix(prefix + old)] = state_dict.pop(key)


def _raw_and_scale(raw: Tensor, start: Tensor, prefix: str) -> tuple[Tensor, Tensor]:
    if start.dtype != torch.int64:
        raise RuntimeError(
            f"{prefix}start is from release 0.1.0, and was averaged or cast, which destroyed it; "
            "load each original state dict into a module, and average or cast its new one."
        )
    start, old = start.cpu().view(torch.float64), raw.detach().cpu().double()
    value = torch.where(start == 0, old.abs(), start * nn.functional.softplus(old) / math.log(2))
    return split_value(value, raw.dtype)


def _weight(weight: Weight) -> None:
    if (start := vars(weight)["_buffers"].pop("start", None)) is not None:
        weight.origin = start.view(torch.float64).cpu()
        raw, scale = (v.to(weight.raw.device) for v in _raw_and_scale(weight.raw, start, ""))
        weight.raw.data, weight.raw.grad = raw, None
        weight.register_buffer("scale", scale)
        _accept_scalar_moments(weight.raw)


def _weight_state(weight: Weight, state_dict: StateDict, prefix: str) -> None:
    raw, start, scale = (prefix + name for name in ("raw", "start", "scale"))
    if weight.learn and start in state_dict and raw in state_dict:
        upgraded = _raw_and_scale(state_dict[raw], state_dict.pop(start), prefix)
        state_dict[raw], state_dict[scale] = upgraded
        _accept_scalar_moments(weight.raw)


def _accept_scalar_moments(parameter: Tensor) -> None:
    """Let an optimiser's saved state fit a parameter that was a scalar, and has shape (1,) now.

    A parameter does not know its optimiser, and a hook on all optimisers would touch others'. So at
    its first gradient, it asks the garbage collector which optimiser states have it as a key.
    """

    def reshape(parameter: Tensor) -> None:
        hook.remove()
        for states in gc.get_referrers(parameter):
            state = states.get(parameter) if isinstance(states, defaultdict) else None
            for name, value in state.items() if isinstance(state, dict) else ():
                if isinstance(value, Tensor) and not value.ndim and name not in _COUNTERS:
                    value.unsqueeze_(0)

    if parameter.requires_grad:
        hook = parameter.register_post_accumulate_grad_hook(reshape)


def _layer(layer: UnrolledPDS) -> None:
    _rename(vars(layer), _LAYER)
    for name, default in [("balance", False), ("precondition", False), ("_asked", None)]:
        vars(layer).setdefault(name, default)
    if "depth" not in vars(layer) and layer.scheme is not None:
        varying = layer.per_iteration and layer.fixed is None
        layer.depth = len(layer.raw) if varying else layer.iterations
        layer.starting = [USUAL.logits(layer.scheme.composites)]
        layer.fingerprint = fingerprint_of(layer).to(layer.fingerprint.device)


def _layer_state(layer: UnrolledPDS, state_dict: StateDict, prefix: str) -> None:
    saved = state_dict.get(prefix + "fingerprint")
    if saved is not None and not saved.ndim:  # the number itself, and not its digits
        digits = to_digits(saved.long(), FINGERPRINTS - 1)
        state_dict[prefix + "fingerprint"] = digits.to(layer.fingerprint.dtype)


def _denoiser(denoiser: Denoiser) -> None:
    layer, iterations = denoiser.layer, vars(denoiser).pop("iterations", None)
    if "_iterations" not in vars(denoiser):
        denoiser.iterations = iterations or denoiser.iterations
        if layer is not None and layer.scheme is not None:
            rows = denoiser.starting_fractions(layer.depth)
            layer.starting = [row.logits(layer.scheme.composites) for row in rows]


def _radon(radon: Radon) -> None:
    """It held a sparse matrix and its bound, and its axis faced the middle detector."""
    vars(radon).setdefault("centre", float(radon.detectors // 2))
    for name in ("_geometry", "_norm"):
        vars(radon).pop(name, None)


def _matrix_state(matrix: Matrix, state_dict: StateDict, prefix: str) -> None:
    if matrix.sparse and prefix + "entries" in state_dict:
        entries = state_dict.pop(prefix + "entries").long()
        state_dict[prefix + "pattern"] = to_digits(entries, max(matrix.shape))


PICKLES |= {
    "_support.terms.Term": _term,
    "_support.weights.Weight": _weight,
    "cgh.profiles.Profiles": lambda profiles: profiles.__post_init__(),
    "denoisers.base.Denoiser": _denoiser,
    "distributed.network.Network": lambda network: _rename(network.__dict__, _NETWORK),
    "layer.UnrolledPDS": _layer,
    "linear.differences.Gradient": lambda L: L.__dict__.setdefault("spacing", (1.0,) * L.dims),
    "prox.least_squares.LeastSquares": lambda term: term.__dict__.setdefault("iterations", None),
    "linear.function.Function": lambda function: function.__dict__.setdefault("adjoint_fn", None),
    "linear.matrices.Matrix": lambda m: vars(m)["_non_persistent_buffers_set"].add("entries"),
    "linear.fourier.Fourier": lambda fourier: fourier.__dict__.setdefault("centred", False),
    "linear.radon.Radon": _radon,
    "prox.affine.Affine": lambda affine: affine.__dict__.setdefault("_reused", Reused()),
}
STATE_DICTS |= {
    "_support.terms.Term": _term_state,
    "_support.weights.Weight": _weight_state,
    "layer.UnrolledPDS": _layer_state,
    "linear.matrices.Matrix": _matrix_state,
}
