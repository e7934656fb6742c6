"""A small model for each form of inner product, and each way in which an operator enters it."""

import torch
from problems import rand, randn

import torchpds as pds
from torchpds import fields, linear, prox
from torchpds.preconditioning import forms

D = linear.Difference


def ring(n):
    return linear.Incidence([(i, (i + step) % n) for i in range(n) for step in (1, 3)], n)


def _banded(b, A, weight):
    bends = linear.Compose(D(), linear.Compose(linear.Diagonal(1 + A[0, 1:].abs()), D()))
    return [prox.Box(-1.0, 1.0)], [(prox.L1(weight), bends)], [fields.LeastSquares(b)]


def _groups(b, A, weight):
    pairs = linear.Stack([D(), linear.Select(slice(1, None), 7)])
    return [], [(prox.L21(weight, dim=1), pairs)], [fields.LeastSquares(b + A[0, 0])]


def _field(b, A, weight):
    smooth = fields.Field(lambda x: (x - b).tanh() + (x - b) / 2, 1.5, cocoercive=True)
    return [], [(prox.L1(weight), linear.Matrix(A))], [smooth]


TERMS = {
    "banded": _banded,
    "banded, no kernel": lambda b, A, w: (
        [],
        [(prox.Huber(w, 0.1 + A[0, 0].square()), D())],
        [fields.LeastSquares(b)],
    ),
    "dense": lambda b, A, w: (
        [prox.Linear(A[1]), prox.L1(0.1)],
        [(prox.Box(upper=w), linear.Matrix(A))],
        [fields.LeastSquares(b)],
    ),
    "dense, a set": lambda b, A, w: (
        [prox.L1(w), prox.HalfSpace(A[0], -w)],
        [],
        [fields.LeastSquares(b), fields.Logistic((b[:, :4] > 0).to(b.dtype), A)],
    ),
    "dense, groups": _groups,
    "dense, a field": _field,
    "sparse": lambda b, A, w: (
        [prox.Box(-1.0, 1.0)],
        [(prox.L1(w), linear.Compose(ring(7), linear.Diagonal(A[0])))],
        [fields.LeastSquares(b)],
    ),
    "normed": lambda b, A, w: (
        [prox.L1(w)],
        [],
        [fields.LeastSquares(b[:, :4], A / 10), fields.LeastSquares(b)],
    ),
    "entrywise": lambda b, A, w: (
        [prox.Simplex(20 * w)],
        [],
        [fields.LeastSquares(b, weight=A[0].square() + 0.1)],
    ),
}


class Program(torch.nn.Module):
    def __init__(self, name, iterations=5, **options):
        super().__init__()
        self.name, self.size = name, forms.MOST_SHARED + 1 if name == "normed" else 7
        self.A = torch.nn.Parameter(randn(4, self.size))
        self.weight = torch.nn.Parameter(0.3 + rand(1) / 10)
        self.layer = pds.UnrolledPDS(iterations=iterations, **options).double()
        with torch.no_grad():
            self.layer.raw += 0.2 * torch.randn_like(self.layer.raw)

    def problem(self, b):
        return pds.Problem(*TERMS[self.name](b, self.A, self.weight))

    def input(self, batch=3):
        return randn(batch, self.size)

    def forward(self, b):
        return self.layer(self.problem(b), b)
