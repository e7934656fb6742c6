"""A problem that is shared out among ranks."""

import torch
from problems import full_problem

import torchpds as pds
from torchpds import prox

NAMES = ["complete", "sequential", "star", "tree", "ring", "reflecting ring", "subgraph"]


def learnable_problem(scheme):
    """The whole problem, with a penalty to learn and a target for each place."""
    torch.manual_seed(1)
    whole = full_problem(scheme, size=13)
    composites = [(prox.L1(0.2, learn=True).double(), L) for _, L in whole.composites]
    for field in whole.fields:
        field.target.requires_grad_()
    return pds.Problem(whole.resolvents, composites, whole.fields)


def share_of(whole, network):
    places = network.nodes, network.composites, network.fields
    terms = whole.resolvents, whole.composites, whole.fields
    return pds.Problem(*([part[i] for i in held] for part, held in zip(terms, places)))


def leaves(problem):
    return [*(B.strength.raw for B, _ in problem.composites), *(C.target for C in problem.fields)]
