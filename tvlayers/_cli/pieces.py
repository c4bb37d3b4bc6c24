"""Runs a layer on a few slices or channels at a time."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._support.progress import reporting
from . import report
from .files import FileError
from .job import Job
from .layers import weights_of

VALUES_AT_ONCE = 2**22  # a solve needs many times the memory of its data


def solve_in_pieces(
    job: Job,
    layer: Any,
    f: Tensor,
    parts: Sequence[str] = ("u",),
    *,
    mask: Tensor | None = None,
    kernel: Tensor | None = None,
    region: Tensor | None = None,
) -> list[Tensor]:
    """These parts of the solution.

    The regulariser counts only where `region` is 1, so that nothing acts across the rest.
    """
    arguments = job.arguments
    sample = (f.shape[-job.dims - 1] if arguments.couple_channels else 1, *f.shape[-job.dims :])

    def pieces_of(tensor: Tensor) -> Sequence[Tensor]:
        samples = tensor.expand(f.shape).reshape(-1, *sample)
        return samples.split(max(1, VALUES_AT_ONCE // samples[0].numel()))

    results = [torch.empty(f.shape, dtype=f.dtype, device=f.device) for _ in parts]
    pieces = pieces_of(f)
    masks = [None] * len(pieces) if mask is None else pieces_of(mask)
    regions = None if region is None else pieces_of(region)
    fixed = bool(arguments.iterations and not arguments.tol)
    with report.progress(arguments.quiet, fixed) as meter, reporting(meter.advance):
        for index, piece in enumerate(pieces):
            meter.begin("solving" if len(pieces) == 1 else f"solving {index + 1}/{len(pieces)}")
            call = {"mask": masks[index], "kernel": kernel}
            if regions is not None:
                inside = regions[index].amax(1, keepdim=True)
                call |= {name: weight * inside for name, weight in weights_of(layer).items()}
            if parts == ("u",):  # which spares the certificate
                pieces_of(results[0])[index].copy_(layer(piece, **call))
                continue
            solution = layer.solve(piece, **call)
            for result, name in zip(results, parts, strict=True):
                pieces_of(result)[index].copy_(getattr(solution, name))
            del solution
    if not all(result.isfinite().all() for result in results):
        raise FileError(job.source, "cannot be solved: its values or the weights are too extreme")
    return results
