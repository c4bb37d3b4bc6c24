"""A user's own classes. Stored pickles name them by this module, so it must not move."""

import torch

import tvlayers


class Spots(tvlayers.Layer):
    """Splits u into a cartoon and sparse spots."""

    def __init__(self, edge=0.1, size=0.2, **options):
        super().__init__({"edge": edge, "size": size}, **options)

    @staticmethod
    def terms(grid):
        spots = grid.unknown("spots")
        return [
            tvlayers.Term("edge", grid.gradient(grid.u - spots)),
            tvlayers.Term("size", [spots]),
        ]


class Matrix(torch.nn.Module):
    """Multiplies each image of that shape by a learned matrix."""

    def __init__(self, matrix, shape):
        super().__init__()
        self.matrix, self.shape = torch.nn.Parameter(matrix.clone()), tuple(shape)

    def forward(self, u):
        return u.flatten(1) @ self.matrix.T

    def adjoint(self, y):
        return (y @ self.matrix.conj()).unflatten(1, self.shape)


def filters(channels):
    """Returns three filters whose taps every platform computes alike."""
    bank = torch.nn.Conv2d(channels, 3, 2, bias=False)
    taps = (torch.arange(bank.weight.numel()) * 7 % 11 - 5) / 8
    bank.weight = torch.nn.Parameter(taps.view_as(bank.weight))
    return bank


def graph(nodes):
    """Returns the differences on a path, whose first node is also joined to all the others."""
    edges = [(n, n + 1) for n in range(nodes - 1)] + [(0, n) for n in range(2, nodes)]
    return tvlayers.Operator.from_edges(torch.tensor(edges).T, nodes)
