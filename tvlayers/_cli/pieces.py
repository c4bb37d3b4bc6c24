"""Runs a layer on a few slices or channels at a time."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from . import chunks, footprint, report
from .files import raw
from .files.lazy import Array, Box, blocks, deferred, load, sizes
from .job import Job
from .layers import call_for
from .scaled import Scaled

VALUES_AT_ONCE = 2**22  # more would take more memory, and no less time


def solve_in_pieces(
    job: Job, layer: Any, data: Scaled, parts: Sequence[str] = ("u",), kernel: Tensor | None = None
) -> list[Array]:
    """Return these parts of the solution. Chunks give only u, and refuse a model with others."""
    f, plane = data.f, (data.channels_together(layer), *data.space)
    if math.prod(plane) > (most := footprint.most_values(job, layer, data)):
        return [chunks.solve(job, layer, data, kernel)]
    maps, results = call_for(layer, data), [raw.scratch(f.shape, f.dtype) for _ in parts]
    boxes = blocks(f.shape, min(most, VALUES_AT_ONCE), [1] * (f.ndim - len(plane)) + [*plane])

    def solve(box: Box) -> None:
        def loaded(array: Array) -> Tensor:
            values = data.tensor(load(array, box))
            return values.reshape(-1, min(plane[0], array.shape[-data.dims - 1]), *data.space)

        piece, call = loaded(f), {name: loaded(x) for name, x in maps.items()}
        if parts == ("u",):  # which spares the certificate
            found = [layer(piece, kernel=kernel, **call)]
        else:
            solution = layer.solve(piece, kernel=kernel, **call)
            found = [getattr(solution, name) for name in parts]
        for result, tensor in zip(results, found, strict=True):
            job.check_finite(values := tensor.cpu().numpy())
            result[box] = values.reshape(sizes(box))

    with report.progress("solving", job.arguments.quiet, job.has_fixed_count, len(boxes)) as meter:
        for box in boxes:
            solve(box)
            meter.finish_part()
    return list(map(deferred, results))
