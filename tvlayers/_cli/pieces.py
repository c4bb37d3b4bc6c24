"""Runs a layer on a few slices or channels at a time."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from .._support.progress import reporting
from . import report
from .files import FileError
from .job import Job
from .layers import weights_of
from .scaled import Scaled

VALUES_AT_ONCE = 2**22  # a solve needs many times the memory of its data


def solve_in_pieces(
    job: Job, layer: Any, data: Scaled, parts: Sequence[str] = ("u",), kernel: Tensor | None = None
) -> list[Tensor]:
    """These parts of the solution.

    The regulariser counts only in the data's `region`, so that nothing acts across a gap.
    """
    arguments, f = job.arguments, data.f
    sample = (f.shape[-job.dims - 1] if arguments.couple_channels else 1, *f.shape[-job.dims :])

    def pieces_of(tensor: Tensor) -> Sequence[Tensor]:
        samples = tensor.expand(f.shape).reshape(-1, *sample)
        return samples.split(max(1, VALUES_AT_ONCE // samples[0].numel()))

    results = [torch.empty(f.shape, dtype=f.dtype, device=f.device) for _ in parts]
    pieces = pieces_of(f)
    given = {"mask": data.known, "background": data.background}
    per_piece = {name: pieces_of(x) for name, x in given.items() if x is not None}
    regions = None if data.region is None else pieces_of(data.region)
    profiles = None if data.profile is None else pieces_of(data.profile)
    with report.progress(arguments.quiet, job.has_fixed_count) as meter, reporting(meter.advance):
        for index, piece in enumerate(pieces):
            meter.begin("solving" if len(pieces) == 1 else f"solving {index + 1}/{len(pieces)}")
            call = {"kernel": kernel} | {name: x[index] for name, x in per_piece.items()}
            if maps := [x[index].amax(1, keepdim=True) for x in (regions, profiles) if x]:
                factor = reduce(torch.mul, maps)
                call |= {name: w * factor for name, w in weights_of(layer).items()}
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
