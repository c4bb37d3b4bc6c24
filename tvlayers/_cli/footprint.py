"""The memory that a solve takes, counted in fields from the structure of its problem."""

import math
from typing import Any

from .._problem.grid.terms import order_of
from .._tuning.choose import most_tried
from .files import memory
from .job import Job
from .scaled import Scaled

# A solve's state has a field for each unknown and for each row of each term. It exists as a
# coarser grid's guess, as a routine's input and output, and twice in the kernels' workspace.
_STATES = 5
_FOR_DATA = 12  # f and u in the command, in the layer and in its units, and a round's first image
_FOR_MASK = 8  # the same copies of it, and the steps that follow from it
_FOR_BLUR = 8  # the data term's dual, and the spectra
_FOR_TRIAL = 80  # bytes per value: the data, the probe and the scores in double precision


def bytes_per_value(job: Job, layer: Any, data: Scaled) -> int:
    problem = layer._model.plain_problem
    rows = sum(len(term.rows) for term in problem.terms)
    fields = _STATES * (len(problem.unknowns) + rows) + _FOR_DATA
    fields += _FOR_MASK * sum(x is not None for x in (data.known, data.background))
    if job.kernel is not None or layer._sobolev:
        fields += _FOR_BLUR
    if data.region is not None or data.profile is not None:  # each dual has a bound per pixel
        fields += rows + len(layer.weight_names)
    return fields * data.f.itemsize


def for_kernels(job: Job, layer: Any, data: Scaled) -> int:
    """Return the bytes of compiled code.

    A blur, or a mask under a term of second order, needs transforms and far longer steps.
    """
    order = max(map(order_of, layer._model.plain_problem.terms))
    is_long = job.kernel is not None or (data.known is not None and order > 1)
    return memory.FOR_KERNELS * (2 if is_long else 1)


def most_values(job: Job, layer: Any, data: Scaled) -> int:
    """Return how many values one call of the layer may take."""
    return memory.left(for_kernels(job, layer, data)) // bytes_per_value(job, layer, data)


def bytes_if_whole(job: Job, layer: Any, data: Scaled) -> int:
    """Return the least that a solve takes without chunks: that of a plane, or coupled channels."""
    values = data.channels_together(layer) * math.prod(data.space)
    return for_kernels(job, layer, data) + values * bytes_per_value(job, layer, data)


def check_tuning(job: Job, layer: Any, sample: Scaled) -> None:
    """Refuse to choose the weights on a sample if those solves would not fit."""
    *stack, channels = sample.f.shape[: -job.dims]
    together, method = sample.channels_together(layer), job.method
    shape = (math.prod(stack) * channels // together, together, *sample.space)
    values = most_tried(shape, None if job.kernel is None else job.kernel.shape, method)
    # To denoise, SURE solves the data and their perturbation in one batch.
    batch = 2 if method == "sure" and job.kernel is None else 1
    solves = values * (batch * bytes_per_value(job, layer, sample) + _FOR_TRIAL)
    held = 4 * sample.f.nbytes  # f, its mask, its σ and the profile
    size = for_kernels(job, layer, sample) + solves + held
    memory.require(size, "to choose its weights", "give a weight")
