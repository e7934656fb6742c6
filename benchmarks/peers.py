"""The peers, each set up to denoise by the fused LASSO as a careful user would."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

import torchpds as pds

MU, NU, POINTS = 0.01, 5.0, 990


def adjoint(u: Tensor) -> Tensor:
    return -nn.functional.pad(u, (1, 1)).diff()


def one_step(b: Tensor, x: Tensor, u: Tensor, steps: Tensor, penalties: Tensor) -> Any:
    """Algorithm 1 for one agent, simplified by hand, with relocation folded into the state."""
    (tau, relaxation, eta), (mu, nu) = steps, penalties
    v = x - tau * (x - b + adjoint(u))
    node = v - v.clamp(-tau * mu, tau * mu)
    move = 2 * relaxation * (node - x)
    u = u + relaxation * ((u + eta * node.diff()).clamp(-nu, nu) - u) + eta * move.diff()
    return node, x + move, u


class General(nn.Module):
    """`UnrolledPDS`, with no kernel. Like deepinv's, it learns ν and each iteration's steps."""

    def __init__(self, iterations: int, share: float = 0.08) -> None:
        super().__init__()
        self.nu = nn.Parameter(torch.tensor(NU))
        self.layer = pds.UnrolledPDS(pds.schemes.complete(2), iterations, per_iteration=True)
        self.layer.reset_parameters(gamma=share)

    def problem(self, b: Tensor) -> pds.Problem:
        fusion = pds.prox.L1(self.nu.abs()), pds.linear.Difference()
        return pds.Problem([pds.prox.L1(MU)], [fusion], [pds.fields.LeastSquares(b)])

    def forward(self, b: Tensor) -> Tensor:
        return self.layer(self.problem(b), b)


class Plain(nn.Module):
    """Twenty lines of PyTorch. It starts at our steps, and spends nothing on keeping them safe."""

    def __init__(self, ours: General, compiled: bool = False) -> None:
        super().__init__()
        b = torch.zeros(1, POINTS)
        gamma, eta, relaxation, _ = ours.layer.steps(ours.problem(b), b)[0]
        steps = torch.tensor([2 * gamma, relaxation, eta[0]])
        self.steps = nn.Parameter(steps.repeat(ours.layer.iterations, 1))
        self.penalties = nn.Parameter(torch.tensor([MU, NU]))
        self.step = torch.compile(one_step, dynamic=False) if compiled else one_step

    def forward(self, b: Tensor) -> Tensor:
        x, u = b.clone(), torch.zeros_like(b[:, 1:]).requires_grad_(b.requires_grad)
        for steps in self.steps:
            node, x, u = self.step(b, x, u, steps, self.penalties)
        return node


def deepinv_pdcp(iterations: int, device: str, step: float = 0.05) -> Callable[[Tensor], Tensor]:
    """Unfolded Chambolle–Pock with steps learned by iteration, and a closed-form data prox."""
    import deepinv

    class Data(deepinv.optim.DataFidelity):
        def prox(self, x: Tensor, y: Tensor, physics: Any, gamma: Tensor, **_: Any) -> Tensor:
            v, threshold = (x + gamma * y) / (1 + gamma), gamma * MU / (1 + gamma)
            return v - v.clamp(-threshold, threshold)

    model = deepinv.optim.PDCP(
        K=torch.diff,
        K_adjoint=adjoint,
        data_fidelity=Data(),
        prior=deepinv.optim.L1Prior(),
        lambda_reg=NU,
        stepsize=[step] * iterations,
        stepsize_dual=[0.249 / step] * iterations,
        max_iter=iterations,
        g_first=True,
        custom_init=lambda y, physics: {"est": (y, y, torch.zeros_like(y[:, 1:]))},
        unfold=True,
        trainable_params=["lambda", "stepsize", "stepsize_dual"],
    ).to(device)
    model.has_cost = model.fixed_point.iterator.has_cost = False  # no objective at each iteration
    physics = deepinv.physics.Denoising()
    return lambda b: model(b, physics)


def cvxpy_layer(points: int, **solver_args: float) -> Callable[[Tensor], Tensor]:
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    x, b = cp.Variable(points), cp.Parameter(points)
    objective = cp.sum_squares(x - b) / 2 + MU * cp.norm1(x) + NU * cp.norm1(cp.diff(x))
    layer = CvxpyLayer(cp.Problem(cp.Minimize(objective)), parameters=[b], variables=[x])
    return lambda signals: layer(signals, solver_args=solver_args)[0]


def condat(b: Tensor) -> Tensor:
    """The total variation prox alone, with no gradient."""
    import condat_tv

    return torch.from_numpy(condat_tv.tv_denoise_matrix(b.numpy(force=True), NU))
