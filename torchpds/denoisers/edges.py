"""From PyTorch Geometric's lists to edges that each count once."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._support.checks import can_raise, nonnegative, readable, require
from .._support.tensors import matched


class Graph(NamedTuple):
    """`ends` is (2, edges). A loop or a repeat is left out, or has a weight of zero."""

    ends: Tensor
    weight: Tensor
    nodes: int

    def at_nodes(self, values: Tensor) -> Tensor:
        """Each node's sum of one value for each of its edges."""
        return values.new_zeros(self.nodes).index_add(0, self.ends.flatten(), values.repeat(2))


def graph_of(
    x: Tensor, edge_index: Tensor, edge_weight: Tensor | None, batch: Tensor | None
) -> Graph:
    """The weights of one direction add up, and those of the two directions are averaged."""
    nodes = x.shape[0]
    ends, weight = _checked_ends(edge_index, x), x.new_ones(edge_index.shape[1])
    inside = ((ends >= 0) & (ends < nodes)).all(0)
    require(inside, "edge_index must hold rows of x, from 0 to their number less one.")
    if edge_weight is not None:
        weight = matched(torch.as_tensor(nonnegative(edge_weight, "edge_weight")), x)
        if weight.shape not in (ends.shape[1:], (ends.shape[1], 1)):
            raise ValueError(
                f"edge_weight has shape {tuple(weight.shape)}; give one number for each of the "
                f"{ends.shape[1]} columns of edge_index."
            )
        weight = weight.flatten()
    if not can_raise(ends):
        ends, weight = ends * inside, torch.where(inside, weight, torch.nan)
    if batch is not None:
        if batch.shape != (nodes,):
            raise ValueError(f"batch must name each node's graph, not have shape {batch.shape}.")
        require(
            batch[ends[0]] == batch[ends[1]],
            "An edge joins two graphs of the batch; offset each graph's edge_index by the "
            "number of nodes before it.",
        )
    return _merged(ends, weight, nodes)


def _checked_ends(edge_index: object, x: Tensor) -> Tensor:
    if not isinstance(edge_index, Tensor) or edge_index.layout != torch.strided:
        raise TypeError(
            "edge_index must be a dense tensor of shape (2, edges); for a sparse adjacency matrix "
            "A, give A.indices(), and A.values() as edge_weight."
        )
    integers = not (edge_index.is_floating_point() or edge_index.dtype == torch.bool)
    if edge_index.ndim != 2 or edge_index.shape[0] != 2 or not (integers or not edge_index.numel()):
        raise ValueError(
            f"edge_index must be integers of shape (2, edges), not {edge_index.dtype} of shape "
            f"{tuple(edge_index.shape)}; transpose a list of pairs with .T."
        )
    return torch.stack([edge_index[0], edge_index[1]]).to(x.device, torch.int64)


def _merged(ends: Tensor, weight: Tensor, nodes: int) -> Graph:
    """The first listing of each pair gets all its weight. No shape depends on a value."""
    low, high, forwards = (
        torch.minimum(*ends.unbind()),
        torch.maximum(*ends.unbind()),
        ends[0] < ends[1],
    )
    keys, order = (low * nodes + high).sort()
    first = keys != torch.cat([keys.new_full((1,), -1), keys])[:-1]
    pair, forwards = first.cumsum(0) - 1, forwards[order].to(weight.dtype)
    total, ahead, behind = (
        torch.zeros_like(weight).index_add(0, pair, v)[pair]
        for v in (weight[order], forwards, 1 - forwards)
    )
    ends = torch.stack([low[order], high[order]])
    counts, weight = first & (ends[0] != ends[1]), total / (ahead.sign() + behind.sign())
    if ends.is_cpu and readable(ends):
        return Graph(ends[:, counts], weight[counts], nodes)
    return Graph(ends, torch.where(counts, weight, 0), nodes)
