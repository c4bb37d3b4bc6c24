"""A small matrix at each pixel, through which the data term sees the channels of the image."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._ir.expr import Fields
from .keys import Key

COEFFICIENTS = Key("coefficients")  # its channels run through the matrix row by row
LEAST_SQUARE = 1e-8  # of a row's length, beside a typical one, so that steps stay finite


@dataclass(frozen=True)
class Mixing:
    matrix: Fields  # a row per channel of f, and a column per channel of u

    def __call__(self, u: Fields) -> Fields:
        return (self.matrix * u).sum(1)

    def adjoint(self, y: Fields) -> Fields:
        return (self.matrix.T * y).sum(1)


def mix(matrix: Tensor, x: Tensor, adjoint: bool = False) -> Tensor:
    """Apply coefficients of shape (batch, rows, columns, *spatial), or their transpose."""
    return (matrix * x.unsqueeze(1 + adjoint)).sum(2 - adjoint)


def gain_of(matrix: Tensor) -> Tensor:
    """Return a typical singular value of each sample's matrices, or one if they are all zero."""
    size = matrix.flatten(1, 2)
    peak = size.detach().abs().amax(tuple(range(1, size.ndim)), keepdim=True)
    blank = peak == 0
    peak = peak.masked_fill(blank, 1.0)
    square = (size / peak).square().mean(tuple(range(1, size.ndim)), keepdim=True)
    return peak * (square * max(matrix.shape[1:3])).masked_fill(blank, 1.0).sqrt()


def row_bounds(matrix: Tensor) -> Tensor:
    """Return each row's length, times a bound on the norm of the rows at unit length."""
    squares = matrix.square().sum(2, keepdim=True) + LEAST_SQUARE
    unit = matrix * squares.rsqrt()
    gram = torch.stack([(unit * column.unsqueeze(2)).sum(1) for column in unit.unbind(2)], 1)
    # The Frobenius norm of the Gram matrix bounds its largest eigenvalue.
    largest = gram.square().sum((1, 2)).clamp(min=1).sqrt()
    return (squares.squeeze(2) * largest.unsqueeze(1)).sqrt()
