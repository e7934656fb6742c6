import torch
from problems import randn

from torchpds.solving.anderson import Anderson


def test_a_proposal_that_does_worse_is_dropped_for_the_plain_step():
    def averaged(x):  # far from 0 it is nearly a shift, which invites a leap past the solution
        return x - x / (1 + x.square()).sqrt() * torch.tensor([1.0, 0.3])

    point, best, dropped = 5 + randn(1, 2), torch.inf, 0
    anderson = Anderson(point)
    for _ in range(60):
        image = averaged(point)
        move, point = (image - point).norm(), anderson.propose(point, image)
        if move <= best:
            best, plain = move, image
        elif move > 1e-12:
            dropped += 1
            assert torch.equal(point, plain)
    assert dropped and point.norm() < 1e-6
