"""Runs a layer until its picture stops changing, a few slices or channels at a time.

A layer's default count suits its default weights, but users type any weight and cut holes of any
size. The duality gap is no guide here: it is infinite with holes, and closes slowly for TGV.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._files import FileError
from .._solvers.progress import reporting
from . import report
from .job import Job

FIRST_ROUND = 40
MOST_ITERATIONS = 10_240
# The root-mean-square change over the later half of the iterations, in data that spans 1.
# Sharpened detail and filled holes are guesses, whose own error is far above these.
SETTLED = {"denoise": 1.5e-3, "decompose": 3e-3, "deblur": 5e-3, "inpaint": 1.5e-2}
VALUES_AT_ONCE = 2**22  # a solve needs many times the memory of its data


def settle(
    job: Job,
    layer: Any,
    f: Tensor,
    parts: Sequence[str] = ("u",),
    *,
    mask: Tensor | None = None,
    kernel: Tensor | None = None,
    watched: Tensor | None = None,
) -> list[Tensor]:
    """These parts of the solution. `watched` is 1 at the pixels that count, if not all do."""
    arguments = job.arguments
    sample = (f.shape[-job.dims - 1] if arguments.couple_channels else 1, *f.shape[-job.dims :])

    def pieces_of(tensor: Tensor) -> Sequence[Tensor]:
        samples = tensor.expand(f.shape).reshape(-1, *sample)
        return samples.split(max(1, VALUES_AT_ONCE // samples[0].numel()))

    results = [torch.empty(f.shape, dtype=f.dtype, device=f.device) for _ in parts]
    pieces = pieces_of(f)
    masks, watches = ([None] * len(pieces) if t is None else pieces_of(t) for t in (mask, watched))
    fixed = bool(arguments.iterations and not arguments.tol)
    with report.progress(arguments.quiet, fixed) as meter, reporting(meter.advance):
        for index, piece in enumerate(pieces):
            meter.begin("solving" if len(pieces) == 1 else f"solving {index + 1}/{len(pieces)}")
            solution = _solution(job, layer, piece, masks[index], kernel, watches[index])
            for result, name in zip(results, parts, strict=True):
                pieces_of(result)[index].copy_(getattr(solution, name))
            del solution
    if not all(result.isfinite().all() for result in results):
        raise FileError(job.source, "cannot be solved: its values or the weights are too extreme")
    return results


def _solution(
    job: Job,
    layer: Any,
    f: Tensor,
    mask: Tensor | None,
    kernel: Tensor | None,
    watched: Tensor | None,
) -> Any:
    arguments = job.arguments
    if arguments.iterations or arguments.tol:
        return layer.solve(f, mask=mask, kernel=kernel)

    def after(count: int, init: Any = None) -> Any:
        return layer.replace(iterations=count).solve(f, mask=mask, kernel=kernel, init=init)

    done, solution = FIRST_ROUND, after(FIRST_ROUND)
    splits = arguments.command == "decompose" and solution.cartoon is not None
    while done < MOST_ITERATIONS:
        earlier = solution
        # Bregman's rounds have no warm start.
        solution = after(2 * done) if arguments.bregman else after(done, earlier)
        done *= 2
        change = _change(solution.u - earlier.u, watched, job.dims)
        if splits:
            change = max(change, _change(solution.cartoon - earlier.cartoon, watched, job.dims))
        if not change > SETTLED[arguments.command]:  # a NaN stops too
            return solution
    warnings.warn(
        f"still changing after {done} iterations; set more with --iterations", stacklevel=1
    )
    return solution


def _change(difference: Tensor, watched: Tensor | None, dims: int) -> float:
    """In the slice and channel that changed most."""
    space, squares = tuple(range(-dims, 0)), difference.square_()
    if watched is None:
        return float(squares.mean(space).max().sqrt())
    return float((squares.mul_(watched).sum(space) / watched.sum(space).clamp(min=1)).max().sqrt())
