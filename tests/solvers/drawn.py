"""Draws signals, images, weights and options, and compares a default call with the truth."""

import warnings
from typing import NamedTuple

import numpy as np
import skimage.data
import torch
from scipy import ndimage

from tests import exact
from tests.cases import layer, times

PROVEN = "ROF", "TV2", "TVTV2", "TVHs"
WITH_AN_UNKNOWN = "TGV", "InfConv"
KEEP_THE_PROOF = "plain", "huber", "bounds", "mask", "direction", "anisotropic", "periodic", "map"
WITHOUT_A_PROOF = "holes", "blur", "l1", "poisson"


class Drawn(NamedTuple):
    model: str
    f: np.ndarray  # of one channel
    call: dict
    options: dict


class Outcome(NamedTuple):
    error: float  # the true relative one
    estimate: float
    bound: float  # `error_bound`, as a relative error
    iterations: int
    warned: bool


def picture(random, shape):
    """Values near [0, 1], with or without noise."""
    x = np.indices(shape) / np.reshape(shape, (-1, *[1] * len(shape)))
    wave = np.sin(np.tensordot(random.uniform(2, 12, len(shape)), x, 1))
    corner = random.integers(0, 100, 2)
    photograph = skimage.data.camera()[corner[0] :: 4, corner[1] :] / 255
    kinds = [
        wave / 2 + 0.5,
        1.0 * (wave > 0.3),
        x[-1] + 0.4 * (wave > 0),
        np.indices(shape).sum(0) % 2 + 0.05 * (x[-1] > 0.4),
        ndimage.uniform_filter(random.normal(0, 2, shape), 3).clip(0),
        1.0 * (random.random(shape) < 0.03),
        photograph[: shape[0], :: 400 // shape[-1]][:, : shape[-1]]
        if len(shape) == 2
        else photograph[50, : shape[0]],
    ]
    noise = random.choice([0, 0.02, 0.1]) * random.normal(size=shape)
    return kinds[random.integers(len(kinds))] + noise


def draw(seed, models, variants):
    random = np.random.default_rng(seed)
    model, variant = random.choice(models), random.choice(variants)
    # The last shape is wide enough for coarser grids.
    shapes = [(random.integers(20, 250),), tuple(random.integers(6, 19, 2)), (3, 90)]
    shape = shapes[random.choice(3, p=[0.3, 0.5, 0.2])]
    f = picture(random, shape)[None]
    call, options = times(model, 10 ** random.uniform(-1.3, 1.7)), {}
    if model in ("TVHs", "TVStokes") or (variant, model) == ("direction", "TV2"):
        variant = "plain"
    if variant == "huber":
        options["huber"] = 10 ** random.uniform(-2.5, -1)
    elif variant == "bounds":
        options["bounds"] = 0.1, 0.8
    elif variant == "mask":
        call["mask"] = 10 ** random.uniform(-1, 0.5, f.shape)
    elif variant == "direction":
        field = random.normal(size=(1, len(shape), *shape))
        call["direction"] = 0.9 * field / np.linalg.norm(field, axis=1, keepdims=True)
    elif variant == "anisotropic":
        options["norm"] = variant
    elif variant == "periodic":
        options["boundary"] = variant
    elif variant == "map":
        call = {name: x * 2 * random.random(f.shape) ** 2 for name, x in call.items()}
    elif variant == "holes":
        call["mask"] = 1.0 * (ndimage.uniform_filter(random.normal(size=f.shape), 3) < 0.1)
    elif variant == "blur":
        call["kernel"] = np.ones([3] * len(shape)) + random.random([3] * len(shape))
        call["kernel"] /= call["kernel"].sum()
    elif variant == "l1":
        call, options["fidelity"] = times(model, 10 ** random.uniform(1, 1.7)), variant
    elif variant == "poisson":
        f, options["fidelity"] = 1.0 * random.poisson(30 * f.clip(0)), variant
    return Drawn(str(model), f, call, options)


def outcome(drawn, dtype=torch.float32, **solving):
    model, f, call, options = drawn
    best = exact.minimise(model, f, **call, **options)[0]
    # ROF on a signal would be solved directly.
    solving = {"solver": "adaptive"} | solving if f.ndim == 2 else solving
    tensors = {name: torch.tensor(x, dtype=dtype) for name, x in call.items()}
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        made = layer(model, dims=f.ndim - 1, **options, **solving)
        found = made.solve(torch.tensor(f, dtype=dtype), **tensors)
    if "mask" in call:  # in a hole, f stands for the nearest value that is known
        f = f[tuple(ndimage.distance_transform_edt(call["mask"] == 0, return_indices=True)[1])]
    change = np.linalg.norm(f - best)
    return Outcome(
        np.linalg.norm(found.u.numpy() - best) / change,
        found.error_estimate.item(),
        found.error_bound.item() * f.size**0.5 / change,
        int(found.iterations),
        bool(said),
    )
