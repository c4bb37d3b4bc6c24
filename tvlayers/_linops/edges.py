"""The differences along the edges of a graph."""

from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._support.arrays import also_on_arrays, from_array


class EdgeDifferences(nn.Module):
    """Maps the last axis from nodes to edges. It is a module so that a layer's `to` moves it."""

    edges: Tensor
    nodes: int

    def __init__(self, edges: Any, nodes: int) -> None:
        super().__init__()
        count = nodes.item() if isinstance(nodes, Tensor) and nodes.numel() == 1 else nodes
        if isinstance(count, bool) or not isinstance(count, Integral) or count < 1:
            raise ValueError(f"nodes must be the whole number of nodes, got {nodes!r:.80}")
        self.nodes = int(count)
        # Not in the state dict, so that a layer's weight can be loaded for another graph.
        self.register_buffer("edges", _checked(edges, self.nodes), persistent=False)

    @also_on_arrays
    def forward(self, u: Tensor) -> Tensor:
        if u.shape[-1:] != (self.nodes,):
            raise ValueError(f"the graph has {self.nodes} nodes, but u has shape {tuple(u.shape)}")
        tails, heads = self._ends(u)
        return u.gather(-1, heads) - u.gather(-1, tails)

    @also_on_arrays
    def adjoint(self, p: Tensor) -> Tensor:
        (tails, heads), zero = self._ends(p), p.new_zeros(*p.shape[:-1], self.nodes)
        return zero.scatter_add(-1, heads, p) - zero.scatter_add(-1, tails, p)

    def step_factors(self) -> Tensor:
        """Return one over the sum of the degrees at the two ends of each edge.

        Those sums bound the rows of DDᵀ, so by Gershgorin's theorem the rows of D, times the roots
        of these factors, have a norm of one at most. A hub then shortens only its own edges' steps.
        """
        degrees = self.edges.flatten().bincount(minlength=self.nodes)
        return 1 / degrees[self.edges].sum(0).float()

    def _ends(self, x: Tensor) -> list[Tensor]:
        if x.device != self.edges.device:
            raise ValueError(
                f"the edges are on {self.edges.device}, but the data on {x.device}: move the layer"
            )
        return [each.expand(*x.shape[:-1], -1) for each in self.edges]

    def extra_repr(self) -> str:
        return f"edges={self.edges.shape[1]}, nodes={self.nodes}"


def _checked(given: Any, nodes: int) -> Tensor:
    """Return a copy of the edges, so that no later change can get past these checks."""
    try:
        edges = given if isinstance(given, Tensor) else from_array(np.asarray(given))
    except (TypeError, ValueError):
        raise TypeError(f"edges must be an array of shape (2, E), got {given!r:.80}") from None
    if edges.layout is not torch.strided:
        raise TypeError("edges is a sparse matrix: pass its to_sparse_coo().coalesce().indices()")
    if edges.ndim != 2 or len(edges) != 2 or not edges.numel():
        cure = ": transpose it" if edges.shape[1:] == (2,) else ""
        raise ValueError(
            f"edges must have the shape (2, E), with the two nodes of one or more edges in its "
            f"columns, but has {tuple(edges.shape)}{cure}"
        )
    if edges.is_floating_point() or edges.is_complex() or edges.dtype is torch.bool:
        raise TypeError(f"edges must hold the integer indices of nodes, got {edges.dtype}")
    edges = edges.to(torch.int64, copy=True, memory_format=torch.contiguous_format)
    if (outside := ((edges < 0) | (edges >= nodes)).any(0)).any():
        first = int(outside.nonzero()[0])
        raise ValueError(
            f"edge {first} joins the nodes {edges[:, first].tolist()}, but with nodes={nodes} they "
            f"count from 0 to {nodes - 1}"
        )
    return edges
