"""A linear operator, as a user gives it."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .._support.arrays import from_array
from . import preconditioners
from .derived import DerivedAdjoint
from .edges import EdgeDifferences
from .matrices import Matrix, is_matrix


@dataclass(frozen=True, eq=False)
class Operator:
    """A linear map from images to measurements, for `layer(y, operator=A)` or `Analysis(A)`.

    Gradients reach the parameters and buffers of an `nn.Module`, if the two functions are modules
    or methods of one. The functions may work on tensors or on NumPy arrays.

    Args:
        forward: From a batch of images to a batch of measurements. Or an operator of deepinv or
            mrpro, which brings its adjoint along.
        adjoint: Its adjoint. The layer's result has the shape and type of `adjoint(y)`. Without
            it, autograd derives it from `forward` and `shape`.
        norm: The largest singular value, or a bound on it. Without it, every call spends ten
            iterations on an estimate.
        preconditioner: A positive factor on the dual step of each measurement, such as the density
            compensation of MRI. "row_sums" stands for one over `forward` of an image of ones, which
            suits tomography. It changes the iterates, and never the minimiser.
        shape: The shape of one image. With it, the functions may also be written for one image.
        dtype: The type of the images. A derived adjoint gives real ones unless this is complex.
        exact: False accepts an adjoint that is only close to the true one, and corrects its scale.
            Pixels that it never reaches count as unmeasured.

    Example:
        >>> A = tvlayers.Operator(lambda u: u.sum(-1), shape=(1, 4))
        >>> tvlayers.ROF(0.1, dims=1)(torch.tensor([[2.0]]), operator=A)
        tensor([[[0.5000, 0.5000, 0.5000, 0.5000]]])
    """

    forward: Callable[[Any], Any]
    adjoint: Callable[[Any], Any] = None  # type: ignore[assignment]  # only until it is derived
    norm: float | None = None
    preconditioner: Any = None
    _: KW_ONLY
    shape: Sequence[int] | None = None
    dtype: torch.dtype | None = None
    exact: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.exact, bool):
            raise TypeError(f"exact must be True or False, got {self.exact!r}")
        vars(self).update(
            norm=None if self.norm is None else _norm(self.norm),
            preconditioner=preconditioners.checked(self.preconditioner),
            shape=None if self.shape is None else _shape(self.shape),
            dtype=None if self.dtype is None else _dtype(self.dtype),
        )
        if is_matrix(self.forward) and self.adjoint is None:
            raise TypeError("forward is a matrix: use Operator.from_matrix(matrix, shape)")
        if self.adjoint is None:
            vars(self)["forward"], vars(self)["adjoint"] = self._completed()
        for name in ("forward", "adjoint"):
            if not callable(function := getattr(self, name)):
                raise TypeError(f"{name} must be a function, got {type(function).__name__}")

    def _completed(self) -> tuple[Any, Any]:
        if pair := functions_of(self.forward):
            return pair
        if self.shape is None:
            raise TypeError("give the adjoint too, or shape= of one image to have it derived")
        if not self.exact:
            raise ValueError("exact=False applies only to an adjoint that you give")
        return self.forward, DerivedAdjoint(self.forward, tuple(self.shape), self.dtype)

    @classmethod
    def from_matrix(cls, matrix: Any, shape: Sequence[int], **options: Any) -> Self:
        """The operator that multiplies each flattened image by a matrix. y is (..., rows).

        Args:
            matrix: A dense or sparse matrix of torch, NumPy or SciPy, a SciPy `LinearOperator` or
                a PyLops operator. The product runs on its device, and in its precision.
            shape: The shape of one image, whose pixels in row-major order are the columns.
            **options: `norm`, `preconditioner`, `dtype` or `exact`.
        """
        product = Matrix(matrix, _shape(shape))
        return cls(product, product.adjoint, shape=shape, **options)

    @classmethod
    def from_edges(cls, edges: Any, nodes: int) -> Self:
        """The differences along a graph's edges: u[..., edges[1]] - u[..., edges[0]].

        With `Analysis` it gives total variation on the graph, for data of shape (..., C, nodes).

        Args:
            edges: An integer tensor or array of shape (2, E), like PyG's `edge_index`, with one
                edge at least. An edge that is listed in both directions counts twice.
            nodes: The number of nodes.

        Example:
            >>> D = tvlayers.Operator.from_edges([[0, 1, 2], [1, 2, 0]], nodes=3)
            >>> tvlayers.Analysis(D, lam=0.1)(torch.tensor([0.0, 0.0, 1.0])).round(decimals=2)
            tensor([0.1000, 0.1000, 0.8000])
        """
        differences = EdgeDifferences(edges, nodes)
        factors = differences.step_factors()
        return cls(
            differences, differences.adjoint, preconditioner=factors, shape=(differences.nodes,)
        )


def functions_of(given: Any) -> tuple[Any, Any] | None:
    """Return the two functions of another library's operator, if it is one."""
    if hasattr(given, "A_adjoint"):  # deepinv, whose own call would add noise
        return given.A, given.A_adjoint
    forward = given if callable(given) else getattr(given, "forward", None)
    if forward is not None and callable(adjoint := getattr(given, "adjoint", None)):
        return forward, adjoint
    return None


def _dtype(given: Any) -> torch.dtype:
    dtype = given
    with suppress(TypeError):  # it is no type of NumPy's
        dtype = from_array(np.empty(0, given)).dtype
    if not (isinstance(dtype, torch.dtype) and (dtype.is_floating_point or dtype.is_complex)):
        raise TypeError(f"dtype must be a floating-point or complex type, got {given!r}")
    return dtype


def _norm(norm: Any) -> float:
    number = isinstance(norm, Real) or (isinstance(norm, Tensor) and norm.numel() == 1)
    if not (number and not isinstance(norm, bool) and 0 < float(norm) < math.inf):
        raise ValueError(f"norm must be a positive, finite number, got {norm!r}")
    return float(norm)


def _shape(shape: Any) -> tuple[int, ...]:
    sizes: Any = shape.tolist() if isinstance(shape, np.ndarray) else shape
    sizes = [sizes] if isinstance(sizes, Integral) else sizes
    whole = isinstance(sizes, Sequence) and all(isinstance(n, Integral) for n in sizes)
    if not (whole and sizes and min(sizes) > 0):
        raise ValueError(f"shape must be the sizes of one image, as (1, 64, 64), got {shape!r}")
    return tuple(map(int, sizes))
