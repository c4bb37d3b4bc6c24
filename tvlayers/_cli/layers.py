"""From the options to a layer, and from its weights back to the user's units."""

from functools import partial, reduce
from operator import mul
from typing import Any

import numpy as np

from .._catalogue import MODELS
from .files.lazy import Array
from .job import Job
from .scaled import Scaled


def default_layer(job: Job) -> Any:
    """Return the model with its default weights, and the options that `with_data` does not set."""
    arguments = job.arguments
    names = ("s", "bregman", "iterations", "tol")
    options = {name: value for name in names if (value := getattr(arguments, name)) is not None}
    return MODELS[arguments.model].kind(
        dims=job.dims, spacing=job.spacing, couple_channels=arguments.couple_channels, **options
    )


def with_data(layer: Any, job: Job, data: Scaled) -> Any:
    """Return the layer with the user's data term and bounds, which not every model takes."""
    options: dict[str, Any] = {}
    if job.arguments.fidelity != "l2":
        options["fidelity"] = job.arguments.fidelity
    if job.arguments.bounds:
        options["bounds"] = [(side - data.offset) / data.unit for side in job.arguments.bounds]
    return layer.replace(**options)


def weights_of(layer: Any) -> dict[str, float]:
    return {name: float(getattr(layer, name)) for name in layer.weight_names}


def call_for(layer: Any, data: Scaled) -> dict[str, Array]:
    """Return the layer's arguments that have a value per pixel.

    The regulariser counts only in the data's `region`, so that nothing acts across a gap.
    """
    given = {"mask": data.known, "background": data.background}
    call = {name: x for name, x in given.items() if x is not None}
    maps = [x for x in (data.region, data.profile) if x is not None]
    if layer.options.couple_channels:
        maps = [data.over_channels(partial(np.max, axis=-1, keepdims=True), x) for x in maps]
    if maps:
        call |= {name: weight * reduce(mul, maps) for name, weight in weights_of(layer).items()}
    return call


def is_identity(layer: Any) -> bool:
    """Tell whether weights of zero leave no regulariser at all."""
    weights = weights_of(layer)
    return not any(weights.values()) or not all(weights[name] for name in layer._switched_off_by)


def with_strength(layer: Any, strength: float) -> Any:
    """Return the layer with `strength` as its first weight, and any other in proportion."""
    weights = weights_of(layer)
    factor = strength / next(iter(weights.values()))
    return layer.replace(**{name: value * factor for name, value in weights.items()})


def with_given_weights(layer: Any, job: Job, data: Scaled) -> Any | None:
    """Return the layer with the user's weights, or None. One left out keeps its usual ratio."""
    defaults = weights_of(layer)
    given = {
        name: value / _to_user(layer, data)
        for name in defaults
        if (value := getattr(job.arguments, name)) is not None
    }
    if not given:
        return None
    factor = next(value / defaults[name] for name, value in given.items())
    return layer.replace(**{name: value * factor for name, value in defaults.items()} | given)


def describe(layer: Any, job: Job, data: Scaled) -> str:
    """Return the options that would give this layer again."""
    weights = (f"--{name} {v * _to_user(layer, data):.4g}" for name, v in weights_of(layer).items())
    return f"--model {job.arguments.model} {' '.join(weights)}{stated_spacing(job)}"


def stated_spacing(job: Job) -> str:
    """Return the --spacing for the result's line, if it came from the file."""
    if job.spacing is None or job.arguments.spacing:
        return ""
    return f" --spacing {','.join(f'{size:g}' for size in job.spacing)}"


def weights_have_unit(layer: Any) -> bool:
    """Tell whether the weights scale with the data. They do not if the whole energy does."""
    return layer._model.plain_problem.data.degree == 2


def _to_user(layer: Any, data: Scaled) -> float:
    return data.to_user if weights_have_unit(layer) else 1.0
