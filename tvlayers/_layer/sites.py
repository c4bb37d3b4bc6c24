"""Adds a user's transform to the data of a call, with a weight that is laid out on its sites.

Take f of shape (2, 3, C, H, W), and M filters. The transform is given (6, C, H, W), and gives
(6, M, H, W). A weight broadcasts to (2, 3, M, H, W). The solve sees (6, M, H·W, 1), or
(1, 6·M, H·W, 1) if an operator makes one sample of all six images.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .._linops.linear_map import Side
from .._linops.transforms import Transform, modules_of, transform_of, with_one_sample
from .._support.notices import warn
from .._support.tensors import Tensors
from . import shapes
from .options import Options
from .statement import Data
from .weights import checked_nonnegative

_WHOSE = "the transform's result"


def image_side(like: Tensor, shape: Sequence[int], dims: int) -> Side:
    """Describe the images of a solve that are `like` a tensor, and have a `shape` for the user."""
    channels = shape[-dims - 1] if len(shape) > dims else 1
    images = torch.Size([math.prod(shape[: -dims - 1]), channels, *shape[-dims:]])
    return Side(images, like.dtype, like.shape, like.dtype, like.device)


def with_transform(
    data: Data, given: Transform, weights: Tensors, shape: Sequence[int], options: Options
) -> Data:
    """Return the data with the transform and its weight. `shape` is that of the user's result."""
    if not data.image.numel():  # there is nothing to solve, and all that is learned gets a zero
        learned = dict(nn.ModuleList(modules_of(given)).named_parameters())
        return data._replace(weights=weights | learned)
    transform = transform_of(given, image_side(data.image, shape, options.dims))
    sites, batch = transform.codomain, tuple(shape[: -options.dims - 1]) or (1,)
    if options.norm == "isotropic":
        _check_groups(sites, options.dims)
    shaped = {name: _on_sites(name, x, batch, sites, options) for name, x in weights.items()}
    return data._replace(weights=shaped, transform=with_one_sample(given, transform))


def _check_groups(sites: Side, dims: int) -> None:
    """Check that the axis after the batch can hold the entries that share a norm."""
    if len(sites.shape) < 3:
        raise ValueError(
            "norm='isotropic' groups the entries at each site, so it needs a transform that gives "
            f"one tensor of shape (batch, entries, *sites), but this one gives {tuple(sites.shape)}"
        )
    if sites.working_shape[0] != sites.shape[0]:
        raise ValueError("norm='isotropic' needs an operator that keeps the images apart")
    if sites.shape[1] == 1 and len(sites.shape) > dims + 2:
        warn(
            f"norm='isotropic' groups along axis 1 of the transform's result {tuple(sites.shape)}, "
            "which has one entry: put the components there, as torch.cat(components, 1) does"
        )


def _on_sites(
    name: str, weight: Tensor, batch: tuple[int, ...], sites: Side, options: Options
) -> Tensor:
    """Give a weight the working shape of the sites, with ones where it does not vary."""
    images, *per_image = sites.shape
    whole = *batch, *per_image
    weight = with_all_axes(name, weight, batch, per_image)
    weight = shapes.canonical(weight, whole, len(per_image) - 1)
    if len(per_image) == 1:
        weight, per_image = weight.unsqueeze(1), [1, *per_image]
    entries, *places = per_image
    if options.norm == "isotropic" and weight.shape[1] != 1:
        raise ValueError(
            f"{name} may not vary between the entries at a site with norm='isotropic', as they "
            "share one norm: give it an axis of size 1 for them"
        )
    if math.prod(weight.shape[2:]) > 1:
        weight = weight.expand(-1, -1, *places)
    weight = checked_nonnegative(name, weight)
    weight = weight.reshape(*weight.shape[:2], -1, *sites.working_shape[3:])
    if sites.working_shape[0] != images and weight.shape[:2] != (1, 1):
        weight = weight.expand(images, entries, *weight.shape[2:]).flatten(0, 1)[None]
    return weight


def with_all_axes(
    name: str, weight: Tensor, batch: Sequence[int], per_image: Sequence[int]
) -> Tensor:
    """Give a weight the axes of the transform's result, (*batch, *per_image).

    A vector may have one value for each entry, as that of another layer has one per channel.
    """
    entries, *places = per_image
    if weight.shape == (entries,) and entries > 1 and places:
        if places == [entries]:
            raise ValueError(
                f"{name} has {entries} values, and {_WHOSE} as many entries and as many sites: "
                f"give it the shape ({entries}, 1) for the first, or (1, {entries}) for the second"
            )
        weight = weight.reshape(-1, *[1] * len(places))
    return shapes.shape_like(name, weight, (*batch, *per_image), _WHOSE)
