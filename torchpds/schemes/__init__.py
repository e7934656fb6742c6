"""The coefficient matrices of Algorithm 1. Nodes are numbered from 0."""

from .graphs import complete, graph, ring, sequential, single, star, tree
from .scheme import Scheme

__all__ = ["Scheme", "complete", "graph", "ring", "sequential", "single", "star", "tree"]
