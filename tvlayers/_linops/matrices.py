"""Matrices as operators: torch's, NumPy's and SciPy's, and all that has `matvec` and `rmatvec`."""

import math
import warnings
from collections.abc import Callable
from copy import copy, deepcopy
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from .._support.arrays import also_on_arrays, from_array
from .._support.tensors import by_parts
from .layouts import Shape


def is_matrix(given: Any) -> bool:
    return isinstance(given, Tensor | np.ndarray) or any(
        hasattr(given, name) for name in ("tocsr", "rmatvec")
    )


class Matrix(nn.Module):
    """Multiplies flattened images. It is a module so that gradients reach a dense tensor."""

    def __init__(self, matrix: Any, shape: Shape) -> None:
        super().__init__()
        if not is_matrix(matrix):
            raise TypeError(
                "matrix must be a dense or sparse matrix of torch, NumPy or SciPy, or a linear "
                f"operator of SciPy or PyLops, got {type(matrix).__name__}"
            )
        if len(matrix.shape) != 2 or matrix.shape[1] != math.prod(shape):
            raise ValueError(
                f"for images of shape {shape} the matrix needs the shape (rows, "
                f"{math.prod(shape)}), but has {tuple(matrix.shape)}"
            )
        self.shape, self.products = shape, None
        if hasattr(matrix, "rmatvec"):
            self.products = partial(_by_rows, matrix.matvec), partial(_by_rows, matrix.rmatvec)
            self.is_complex = np.dtype(matrix.dtype).kind == "c"
        else:
            self.matrix, self.transposed = _tensors(matrix)
            self.is_complex = self.matrix.is_complex()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Share a sparse matrix, which is constant, and which torch cannot copy."""
        if self.products is None and self.transposed is not None:
            memo |= {id(x): x for x in (self.matrix, self.transposed)}
        twin = memo[id(self)] = copy(self)
        vars(twin).update(deepcopy(vars(self), memo))
        return twin

    @also_on_arrays
    def forward(self, u: Tensor) -> Tensor:
        return self._times(u.flatten(-len(self.shape)), adjoint=False)

    @also_on_arrays
    def adjoint(self, y: Tensor) -> Tensor:
        return self._times(y, adjoint=True).unflatten(-1, self.shape)

    def _times(self, x: Tensor, adjoint: bool) -> Tensor:
        """Multiply the last axis. The result has the precision and the device of x."""
        product = self.products[adjoint] if self.products else partial(self._by_torch, adjoint)
        rows = _inexact(x) if not (x.is_floating_point() or x.is_complex()) else x
        rows = rows.reshape(-1, x.shape[-1])
        if self.is_complex:
            rows = rows.to(torch.promote_types(x.dtype, torch.complex64))
        found = product(rows) if self.is_complex else by_parts(product, rows)
        return found.to(x.device, rows.dtype).reshape(*x.shape[:-1], -1)

    def _by_torch(self, adjoint: bool, rows: Tensor) -> Tensor:
        rows = rows.to(self.matrix.device, self.matrix.dtype)
        if self.transposed is None:
            return (
                (rows.conj() @ self.matrix).conj().resolve_conj()
                if adjoint
                else rows @ self.matrix.T
            )
        return ((self.transposed if adjoint else self.matrix) @ rows.T.contiguous()).T


def _by_rows(product: Callable[[np.ndarray], np.ndarray], rows: Tensor) -> Tensor:
    return torch.stack([from_array(product(row), copy=True) for row in rows.numpy(force=True)])


def _tensors(matrix: Any) -> tuple[Tensor, Tensor | None]:
    """Return the matrix, and if it is sparse also its adjoint, both compressed by rows."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse")  # torch calls that layout a beta
        if hasattr(matrix, "tocsr"):
            rows = matrix.tocsr().sorted_indices()
            rows.sum_duplicates()
            return _compressed(rows), _compressed(rows.T.conj().tocsr())
        tensor = _inexact(matrix if isinstance(matrix, Tensor) else from_array(matrix))
        if tensor.layout is torch.strided:
            return tensor, None
        if tensor.requires_grad:
            raise ValueError("a sparse matrix gets no gradient: detach it, or make it dense")
        entries = tensor.to_sparse_coo().coalesce()
        return entries.to_sparse_csr(), entries.t().conj_physical().coalesce().to_sparse_csr()


def _compressed(rows: Any) -> Tensor:
    starts, columns, values = map(from_array, (rows.indptr, rows.indices, rows.data))
    return torch.sparse_csr_tensor(starts, columns, _inexact(values), rows.shape)


def _inexact(x: Tensor) -> Tensor:
    if x.is_floating_point() or x.is_complex():
        return x.to(torch.promote_types(x.dtype, torch.float32))
    return x.to(torch.float64 if x.is_cpu else torch.float32)
