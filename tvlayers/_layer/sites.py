"""Adds a user's transform to the data of a call, with a weight that is laid out on its sites."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._linops.measurement import Side
from .._linops.transforms import modules_of, transform_of, with_one_sample
from .._support.tensors import Tensors
from . import shapes
from .options import Options
from .statement import Data
from .weights import guarded


def with_transform(
    data: Data, given: Any, weights: Tensors, shape: Sequence[int], options: Options
) -> Data:
    """Return the data with the transform and its weight. `shape` is that of the user's result."""
    like, dims = data.image, options.dims
    if not like.numel():  # there is nothing to solve, and all that is learned gets a zero gradient
        return data._replace(
            weights=weights | dict(nn.ModuleList(modules_of(given)).named_parameters())
        )
    batch = tuple(shape[: -dims - 1])
    images = torch.Size([math.prod(batch), *(1, *shape)[-dims - 1 :]])
    transform = transform_of(given, Side(images, like.dtype, like.shape, like.dtype, like.device))
    sites = transform.data
    if options.norm == "isotropic" and len(sites.shape) < 3:
        raise ValueError(
            "norm='isotropic' groups the entries at each site, so it needs a transform that gives "
            f"one tensor of shape (batch, entries, *sites), but this one gives {tuple(sites.shape)}"
        )
    if options.norm == "isotropic" and len(like) != images[0]:
        raise ValueError(
            "norm='isotropic' needs images with one batch axis that the operator keeps apart, but "
            f"adjoint(y) has shape {tuple(shape)}"
        )
    shaped = {name: _on_sites(name, x, batch, sites, options) for name, x in weights.items()}
    return data._replace(weights=shaped, transform=with_one_sample(given, transform))


def _on_sites(
    name: str, weight: Tensor, batch: tuple[int, ...], sites: Side, options: Options
) -> Tensor:
    """Give a weight the working shape of the sites, with ones where it does not vary."""
    count, *own = sites.shape
    weight = _with_all_axes(name, weight, batch, own)
    weight = shapes.canonical(weight, (*batch, *own), len(own) - 1)
    weight = weight if own[1:] else weight.unsqueeze(1)  # one entry at each site
    if options.norm == "isotropic" and weight.shape[1] != 1:
        raise ValueError(
            f"{name} may not vary between the entries at a site with norm='isotropic', as they "
            "share one norm: give it an axis of size 1 for them"
        )
    if math.prod(weight.shape[2:]) > 1:
        weight = weight.expand(-1, -1, *(own[1:] or own))
    samples, entries, _, *ones = sites.working_shape
    weight = guarded(name, weight).reshape(*weight.shape[:2], -1, *ones)
    if samples != count and weight.shape[:2] != (1, 1):  # an operator makes one sample of them all
        weight = weight.expand(count, entries // count, *weight.shape[2:]).flatten(0, 1)[None]
    return weight


def _with_all_axes(name: str, weight: Tensor, batch: tuple[int, ...], own: list[int]) -> Tensor:
    """Broadcast a weight to one sample's `own` shape. A vector may also have a value per entry."""
    if weight.shape == (own[0],) and own[0] > 1 and own[1:]:
        per_entry = f"{name}.view(-1{', 1' * len(own[1:])})"
        if own[0] == own[-1]:
            raise ValueError(
                f"{name} has as many values as the transform's result of shape {(*batch, *own)} "
                f"has entries and sites: say which, with {per_entry} or {name}.view(1, -1)"
            )
        weight = weight.reshape(-1, *[1] * len(own[1:]))
    return shapes.shape_like(name, weight, (*(batch or (1,)), *own), "the transform's result")
