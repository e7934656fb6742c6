"""Every public module, as a function from a batch of shape (batch, 2, 6) to a tensor."""

import torch
from catalogue import FIELDS, LINEAR, RESOLVENTS
from problems import lasso_problem

import torchpds as pds
from torchpds import fields, linear, prox, schemes


class Unrolled(torch.nn.Module):
    """A user's model, which builds its problem inside `forward`."""

    def __init__(self, scheme=None, **options):
        super().__init__()
        self.nu = torch.nn.Parameter(torch.tensor([0.3]))
        scheme = scheme or (None if options.get("balance") else schemes.complete(2))
        self.layer = pds.UnrolledPDS(scheme, 3 if options.get("balance") else 2, **options)

    def reset_parameters(self):
        torch.nn.init.constant_(self.nu, 0.3)

    def forward(self, b):
        return self.layer(lasso_problem(b, 0.05, self.nu), b)


class Images(pds.TotalVariationDenoiser):
    def forward(self, b):
        return super().forward(b[:, None])[:, 0]


class Filters(pds.FilterDenoiser):
    def forward(self, b):
        return super().forward(b[:, None])[:, 0]


class Reconstructing(pds.Reconstructor):
    def forward(self, b):
        return super().forward(b[:, None], noise=0.5)[:, 0]


class Graph(pds.GraphDenoiser):
    """Each sample is a ring of six nodes with two channels."""

    def forward(self, b):
        nodes = torch.arange(6 * b.shape[0], device=b.device)
        ends = torch.stack([nodes, nodes // 6 * 6 + (nodes + 1) % 6])
        return super().forward(b.mT.flatten(0, 1), ends).unflatten(0, (-1, 6)).mT


class Changing(Unrolled):
    """A problem for each iteration, which follows the iterate, and a loss on every iterate."""

    def forward(self, b):
        def problem(t, x):
            operator = linear.Compose(linear.Difference(), linear.Diagonal(1.0 + t))
            penalty = prox.L1(self.nu / (1 + x.diff().square()))
            return pds.Problem([prox.L1(0.05)], [(penalty, operator)], [fields.LeastSquares(b)])

        return self.layer.iterates(problem, b).transpose(0, 1)


def denoiser(**options):
    return pds.FusedLassoDenoiser(0.05, 0.3, 2, per_iteration=True, **options)


LAYERS = {
    "numba": lambda: denoiser(backend="numba"),
    "numba, agents": lambda: denoiser(agents=2, graph="star"),
    "torch": lambda: denoiser(backend="torch"),
    "exact": lambda: denoiser(resolvent="exact"),
    "exact, agents": lambda: denoiser(resolvent="exact", agents=2),
    "images": lambda: Images(iterations=2),
    "images, torch": lambda: Images(iterations=3, per_iteration=True, backend="torch"),
    "lines": lambda: Images(0.3, 2, False, resolvent="exact"),
    "filters": lambda: Filters(1.0, 2),
    "graph": lambda: Graph(0.3, 2, 0.5, True, per_iteration=True),
    "reconstructor": lambda: Reconstructing(1),
    "unrolled": Unrolled,
    "changing": lambda: Changing(per_iteration=True),
    "changing, checkpoint": lambda: Changing(gradient="checkpoint"),
    "checkpoint": lambda: Unrolled(gradient="checkpoint", per_iteration=True),
    "balanced": lambda: Unrolled(balance=True, per_iteration=True),
    "balanced, changing, checkpoint": lambda: Changing(balance=True, gradient="checkpoint"),
    "balanced images": lambda: Images(iterations=3, balance=True),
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
STOPS_ON_THE_DATA = "prox.LeastSquares iterated"
TRACEABLE = [name for name in MODULES if name != STOPS_ON_THE_DATA]


def with_gradients(module, b, call=None):
    """The output, and the gradients of the input and the parameters."""
    b = b.detach().requires_grad_()
    x = (module if call is None else call)(b)
    return x, *torch.autograd.grad(x.real.sin().sum(), [b, *module.parameters()])
