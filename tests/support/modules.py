"""Every public module, as a function from a batch of shape (batch, 2, 6) to a tensor."""

import torch
from catalogue import FIELDS, LINEAR, RESOLVENTS
from problems import lasso_problem

import torchpds as pds
from torchpds import prox, schemes


class Unrolled(torch.nn.Module):
    """A user's model, which builds its problem inside `forward`."""

    def __init__(self, scheme=None, **options):
        super().__init__()
        self.nu = torch.nn.Parameter(torch.tensor(0.3))
        self.layer = pds.UnrolledPDS(scheme or schemes.complete(2), 2, **options)

    def forward(self, b):
        return self.layer(lasso_problem(b, 0.05, self.nu), b)


class Images(pds.TotalVariationDenoiser):
    def forward(self, b):
        return super().forward(b[:, None])[:, 0]


def denoiser(**options):
    return pds.FusedLassoDenoiser(0.05, 0.3, 2, per_iteration=True, **options)


LAYERS = {
    "numba": lambda: denoiser(backend="numba"),
    "numba, agents": lambda: denoiser(agents=2, graph="star"),
    "torch": lambda: denoiser(backend="torch"),
    "exact": lambda: denoiser(resolvent="exact"),
    "exact, agents": lambda: denoiser(resolvent="exact", agents=2),
    "images": lambda: Images(iterations=2),
    "unrolled": Unrolled,
    "checkpoint": lambda: Unrolled(gradient="checkpoint", per_iteration=True),
    "ring": lambda: Unrolled(schemes.ring(3, 1, 1, cocoercive=False)),
    "fixed steps": lambda: Unrolled(steps=pds.Steps(torch.tensor(0.1), 0.2, 0.5, 0.3)),
    "learned prox": lambda: prox.L1(0.1, learn=True),
}
OPERATORS = {
    **{f"prox.{name}": lambda make=make: make(0.5) for name, (make, _) in RESOLVENTS.items()},
    **{f"linear.{name}": lambda make=make: make(0.5) for name, make in LINEAR.items()},
    **{f"fields.{name}": lambda make=make: make(0.5) for name, (make, _) in FIELDS.items()},
}
MODULES = LAYERS | OPERATORS


def with_gradients(module, b, call=None):
    """The output, and the gradients of the input and the parameters."""
    b = b.detach().requires_grad_()
    x = (module if call is None else call)(b)
    return x, *torch.autograd.grad(x.sin().sum(), [b, *module.parameters()])
