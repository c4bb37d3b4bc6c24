"""The forms a weight may take, and the checks on its values."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._problem.grid.terms import Form, Grid, axes_of
from .._support import torch_private
from .._support.checks import fitting, in_precision
from .._support.unchecked import is_unchecked
from .options import Options

Weight = float | Sequence[float] | Tensor | np.ndarray
_LIKE_DATA = ("background", "init")  # these may be complex
# The two sides of a call's bounds. No weight can have these names, and exported programs hold them.
SIDES = ("bounds[0]", "bounds[1]")
_SIGNED = ("kernel", "coefficients", "direction", *_LIKE_DATA, *SIDES)


class PerAxis:
    """One weight per spatial axis, for `norm="anisotropic"`.

    Each may be anything a weight may be: a number, one value per channel, or a map. A difference
    along several axes, such as a mixed second one, takes the geometric mean of their weights.

    Example:
        >>> video = torch.rand(3, 8, 16, 16)  # channels, time, height, width
        >>> layer = tvlayers.ROF(tvlayers.PerAxis(0.3, 0.1, 0.1), norm="anisotropic", dims=3)
        >>> layer(video).shape
        torch.Size([3, 8, 16, 16])
    """

    def __init__(self, *weights: Weight) -> None:
        self.weights = weights

    def __iter__(self) -> Iterator[Weight]:
        return iter(self.weights)

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, axis: int) -> Weight:
        return self.weights[axis]

    def __repr__(self) -> str:
        return f"PerAxis({', '.join(map(describe, self.weights))})"


def axis_name(name: str, axis: int) -> str:
    return f"{name}_axis{axis}"


def row_weight_name(name: str, row: Form, grid: Grid) -> str:
    """Name the axes of a PerAxis along which a row takes differences."""
    return " ".join(axis_name(name, axis) for axis in axes_of(row, grid))


def check_per_axis(count: int, options: Options) -> None:
    if options.norm != "anisotropic":
        raise ValueError("PerAxis weights apply only with norm='anisotropic'")
    if count != options.dims:
        raise ValueError(
            f"PerAxis needs one weight for each of the dims={options.dims} spatial axes, "
            f"got {count}"
        )


def weight_named(name: str, weights: Mapping[str, Tensor]) -> Tensor:
    """Several names with spaces between them stand for the geometric mean."""
    if name in weights:
        return weights[name]
    factors = [weights[each] for each in name.split()]
    roots = [x.masked_fill(x == 0, 1.0) ** (1 / len(factors)) * (x != 0) for x in factors]
    return math.prod(roots[1:], start=roots[0])


def spread_axes(weights: Mapping[str, Weight | PerAxis]) -> dict[str, Weight]:
    """Return the weights, with each axis of a PerAxis under a name of its own."""
    flat: dict[str, Weight] = {}
    for name, value in weights.items():
        if isinstance(value, PerAxis):
            if not value.weights:
                raise ValueError(f"{name}=PerAxis() is empty: give one weight per spatial axis")
            flat.update({axis_name(name, axis): each for axis, each in enumerate(value.weights)})
        else:
            flat[name] = value
    return flat


def as_tensor(name: str, value: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Make a tensor of a weight, or of another argument of a call."""
    if isinstance(value, Tensor):
        if value.is_complex() and name in _LIKE_DATA:
            return in_precision(value, dtype).to(device)
        if value.is_complex():
            raise TypeError(f"{name} must be real, got a {value.dtype} tensor")
        if value.dtype == dtype and value.device == device:
            return value
        if value.is_meta and device.type != "meta":
            raise ValueError(
                f"{name} is on the meta device and has no values: "
                "call layer.to_empty(device=...) and load a state dict"
            )
        # In two steps, so that float64 is only ever on the CPU: an Apple GPU has none.
        return value.cpu().to(dtype) if device.type == "cpu" else value.to(dtype).to(device)
    if isinstance(value, (int, float, np.integer, np.floating)) and not isinstance(value, bool):
        number = value.item() if isinstance(value, np.generic) else value
        if torch.compiler.is_compiling():  # a product keeps a changing number symbolic
            return torch.ones((), dtype=dtype, device=device) * number
        if name not in _SIGNED and not 0 <= number <= torch.finfo(dtype).max:
            raise _out_of_range(name, number)
        number = fitting(name, number, dtype)
        return torch.full((), number, dtype=dtype, device=device)  # no copy from the host
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        host = torch.from_numpy(value.astype(float))
        return (host if name in _SIGNED else checked_nonnegative(name, host)).to(dtype).to(device)
    if isinstance(value, (list, tuple)) and value:
        rows = [as_tensor(name, item, dtype, device) for item in value]
        if all(row.shape == rows[0].shape for row in rows):
            return torch.stack(rows)
    raise TypeError(f"{name} must be a number, a sequence of numbers or a tensor, got {value!r}")


def check_values(name: str, value: Tensor, cure: str = "") -> None:
    if value.numel() == 0:
        return
    if value.numel() == 1:
        low = high = value.item()
    else:
        low, high = map(float, value.detach().aminmax())
    if not (low >= 0 and high < math.inf):
        raise _out_of_range(name, high if low >= 0 else low, cure)


def _out_of_range(name: str, bad: float, cure: str = "") -> ValueError:
    if name == "mask":
        cure = "it is the trust in each pixel, and zero where f is unknown"
    cure = cure or "pass a learned or predicted value through softplus or exp"
    return ValueError(f"{name} must be finite and not negative, got {bad:g}; {cure}")


def checked_counts(f: Tensor, options: Options) -> Tensor:
    """Check the data of a data term that takes counts."""
    cure = "pass the counts as they were measured, and what you subtracted as background="
    return checked_nonnegative(f"with fidelity={options.fidelity!r}, f", f, cure)


def checked_nonnegative(name: str, value: Tensor, cure: str = "") -> Tensor:
    """Refuse a value that is negative or not finite.

    Where a look would stall a GPU or a tracer, turn such a value into NaN instead.
    """
    if torch_private.is_readable(value):
        check_values(name, value, cure)
        return value
    if value.is_meta and not torch_private.is_tracing():  # any operation would import the compiler
        return value
    if torch_private.has_values([value]):  # in two launches, which not every exporter knows
        if is_unchecked():
            return value
        signed = torch.threshold(value, -torch.finfo(value.dtype).tiny, math.nan)
        return signed.nan_to_num(math.nan, posinf=math.nan)
    return value.masked_fill((value < 0) | (value == math.inf), math.nan)


def describe(value: Weight | PerAxis) -> str:
    if not isinstance(value, Tensor):
        return repr(value)
    if value.ndim > 1 or value.numel() > 4 or value.is_meta:
        return f"<tensor {tuple(value.shape)}>"
    numbers = ", ".join(f"{number:.4g}" for number in value.reshape(-1).tolist())
    return f"[{numbers}]" if value.ndim else numbers
