"""Lets the functions take NumPy arrays, and channels on any axis, as scikit-image's do."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any, TypeVar

import numpy as np
from torch import Tensor
from torch.fx import Proxy

from .._layer.bounds import as_pair
from .._layer.weights import PerAxis
from .._linops.stacks import Stack
from .._support.arrays import from_array
from .._support.checks import not_floating, not_traceable
from .._support.notices import warn

Image = TypeVar("Image", Tensor, np.ndarray)
# Their layout is not the image's. The first two also leave f with other axes than the result.
_OWN_LAYOUT = ("operator", "coefficients", "direction")
_SIDE = "bound"


def needs_translation(f: Any, channel_axis: int | None) -> bool:
    return channel_axis is not None or not isinstance(f, Tensor)


class Translation:
    """Takes an image, and what goes with it, to tensors with their channels before space."""

    def __init__(
        self, name: str, f: Any, channel_axis: Any, dims: int | None, indirect: bool = False
    ) -> None:
        self.is_array = isinstance(f[0] if Stack.is_one(f) else f, np.ndarray)
        if Stack.is_one(f) and indirect:
            f = [_image(name, part) for part in f] if self.is_array else f
        elif isinstance(f, Proxy):
            raise not_traceable()
        elif not isinstance(f, Tensor | np.ndarray):
            raise TypeError(
                f"{name} must be a tensor or a NumPy array, got {type(f).__name__}: use "
                f"numpy.asarray({name})"
            )
        elif isinstance(f, np.ndarray):
            f = _image(name, f)
        if channel_axis is not None:
            if isinstance(channel_axis, bool) or not isinstance(channel_axis, Integral):
                raise TypeError(f"channel_axis must be an integer or None, got {channel_axis!r}")
            if not -f.ndim <= int(channel_axis) < f.ndim:
                raise ValueError(
                    f"channel_axis={channel_axis} is no axis of {name} of shape {tuple(f.shape)}"
                )
        if dims is None:
            dims = _spatial_axes(name, f, channel_axis) if self.is_array and not indirect else 2
        self.dims, self.axis, self.like = dims, channel_axis, f
        if channel_axis is not None and not (isinstance(dims, Integral) and f.ndim > dims):
            raise ValueError(
                f"{name} of shape {tuple(f.shape)} has too few axes for channel_axis and "
                f"dims={dims!r}"
            )
        self.image = self.companion(name, f)

    def companion(self, name: str, x: Any) -> Any:
        """Translate a weight or an argument. With all the image's axes, it has their order too."""
        if isinstance(x, PerAxis):
            return PerAxis(*(self.companion(name, each) for each in x))
        if name == "bounds" and isinstance(pair := as_pair(x), (list, tuple)):
            return tuple(self.companion(_SIDE, each) for each in pair)
        if isinstance(x, np.ndarray) and name != "operator":
            x = _tensor(name, x)
        if self.axis is None or name in _OWN_LAYOUT:
            return x
        if isinstance(x, Tensor) and x.ndim == self.like.ndim:
            return x.movedim(self.axis, -self.dims - 1)
        if name in ("background", _SIDE) and isinstance(x, Tensor | list | tuple):
            x, shape = x if isinstance(x, Tensor) else from_array(x), self.like.shape
            along_space = self.axis % len(shape) < len(shape) - 1 and x.shape == shape[-1:]
            if x.shape == (shape[self.axis],) and not along_space:
                return x.reshape(-1, *[1] * self.dims)
        return x

    def companions(self, given: Mapping[str, Any]) -> dict[str, Any]:
        return {name: self.companion(name, x) for name, x in given.items()}

    def result(self, x: Tensor, like_image: bool = True) -> Any:
        """Return a result in the kind of the input, and if it is an image with its axes too."""
        if like_image and self.axis is not None:
            x = x.movedim(-self.dims - 1, self.axis)
        return x.contiguous().numpy(force=True) if self.is_array else x


def _tensor(name: str, array: np.ndarray) -> Tensor:
    if np.ma.is_masked(array):
        raise TypeError(
            f"{name} is a masked array, whose mask would be lost: pass {name}.filled(0), and to "
            f"fill its holes also mask=~{name}.mask"
        )
    return from_array(array)


def _image(name: str, array: np.ndarray) -> Tensor:
    if array.dtype.kind in "biu":
        raise not_floating(name, array.dtype.name, "astype(float)")
    return _tensor(name, array)


def _spatial_axes(name: str, f: Tensor, channel_axis: int | None) -> int:
    """Count all axes but the channels', and warn of one that looks like theirs."""
    shape, dims = tuple(f.shape), f.ndim - (channel_axis is not None)
    if not 1 <= dims <= 4:
        raise ValueError(
            f"{name} of shape {shape} has {dims} spatial axes, where 1 to 4 are possible: "
            "with dims=, all before the last ones are a batch"
        )
    for axis in (-1, 0) if channel_axis is None and dims > 2 else ():
        if 1 < shape[axis] <= 4 < sorted(shape)[-2]:
            warn(
                f"all axes of an array are taken as space, but {name} of shape {shape} looks as if "
                f"it had channels: pass channel_axis={axis}, or say that it has none with "
                f"dims={dims}"
            )
            break
    return dims
