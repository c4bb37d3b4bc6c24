"""Converged results to measure errors against, cached on disk."""

import hashlib
import io
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from . import store

SETTLED = 1e-5  # a tenth of the smallest error that is timed
MOST_ITERATIONS = 128_000


def _widened(x: Tensor) -> Tensor:
    return x.to(torch.promote_types(x.dtype, torch.float64))


def relative_distance(u: Tensor, exact: Tensor) -> float:
    exact = _widened(exact)
    return float((u.detach().to(exact).reshape(exact.shape) - exact).norm() / exact.norm())


def converged(
    solve: Callable[[Tensor, int], Tensor], f: Tensor, settled: float = SETTLED
) -> Tensor:
    """Doubles the count of iterations, in float64, until that no longer moves the result."""
    f, count = _widened(f), 125
    earlier = solve(f, count)
    while (count := 2 * count) <= MOST_ITERATIONS:
        later = solve(f, count)
        if relative_distance(earlier, later) <= settled:
            return later
        earlier = later
    raise RuntimeError(f"a reference has not converged after {MOST_ITERATIONS} iterations")


def cached(folder: Path, what: str, f: Tensor, compute: Callable[[], Tensor]) -> Tensor:
    """`what` names everything but `f` that the result depends on."""
    key = hashlib.sha256(f"{what} {tuple(f.shape)}".encode() + f.cpu().numpy().tobytes())
    path = folder / f"{key.hexdigest()[:24]}.npy"
    with suppress(OSError, ValueError, EOFError):
        return torch.from_numpy(np.load(path))
    result, buffer = compute().detach().cpu(), io.BytesIO()
    np.save(buffer, result.numpy())
    store.write(path, buffer.getvalue())
    return result
