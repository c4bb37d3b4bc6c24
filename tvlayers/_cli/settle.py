"""Runs a layer until its picture stops changing.

A layer's default count suits its default weights. Users type any weight, and cut holes of any
size; and the duality gap is infinite with holes, and closes slowly for some models.
"""

import warnings
from typing import Any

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


def settle(job: Job, layer: Any, f: Tensor, watched: Tensor | None = None, **given: Tensor) -> Any:
    """The solution. `watched` is 1 at the pixels that count, if not all do."""
    arguments = job.arguments
    fixed = bool(arguments.iterations and not arguments.tol)
    with report.progress("solving", arguments.quiet, fixed) as advance, reporting(advance):
        if arguments.iterations or arguments.tol:
            solution = layer.solve(f, **given)
        else:
            solution = _in_rounds(job, layer, f, watched, given)
    if not solution.u.isfinite().all():
        raise FileError(job.source, "cannot be solved: its values or the weights are too extreme")
    return solution


def _in_rounds(
    job: Job, layer: Any, f: Tensor, watched: Tensor | None, given: dict[str, Tensor]
) -> Any:
    done = FIRST_ROUND
    solution = layer.replace(iterations=done).solve(f, **given)
    while done < MOST_ITERATIONS:
        earlier = solution
        if job.arguments.bregman:  # has no warm start
            solution = layer.replace(iterations=2 * done).solve(f, **given)
        else:
            solution = layer.replace(iterations=done).solve(f, init=earlier, **given)
        done *= 2
        change = _change(solution.u - earlier.u, watched, job.dims)
        if job.arguments.command == "decompose" and solution.cartoon is not None:
            change = max(change, _change(solution.cartoon - earlier.cartoon, watched, job.dims))
        if not change > SETTLED[job.arguments.command]:  # a NaN stops too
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
