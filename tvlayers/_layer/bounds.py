"""The bounds of a call, which take the place of the layer's: their forms, and their checks."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .._problem.functionals.box import HIGH, LOW, Box
from .._support import torch_private
from .._support.tensors import Tensors
from .._support.unchecked import is_unchecked
from .options import Options, bounds_in, data_term_of
from .weights import SIDES, as_tensor

Bounds: TypeAlias = Sequence[float | Tensor | np.ndarray | None] | Tensor | np.ndarray
Sides: TypeAlias = tuple[Tensor | None, ...]  # low and high; None is an open side

# Among the tensors of a call, it stands for two open sides. Exported programs hold this name.
UNBOUNDED = "_unbounded"


def box_of(sides: Sequence[object] | None) -> Box | None:
    """Return the constraint that has the sides which are not None."""
    low, high = sides or (None, None)
    if low is None and high is None:
        return None
    return Box(None if low is None else LOW, None if high is None else HIGH)


def as_pair(bounds: Any) -> Any:
    """Split an array or a tensor that holds both sides. Anything else stays as it is."""
    if not isinstance(bounds, (Tensor, np.ndarray)) or bounds.shape[:1] != (2,):
        return bounds
    are_constant = isinstance(bounds, np.ndarray) or (
        torch_private.is_readable(bounds) and not torch_private.is_differentiated(bounds)
    )
    return bounds.tolist() if are_constant and bounds.ndim == 1 else (bounds[0], bounds[1])


def holds_tensors(bounds: Any) -> bool:
    sides = as_pair(bounds)
    return isinstance(sides, Sequence) and any(isinstance(x, (Tensor, np.ndarray)) for x in sides)


def as_tensors(bounds: Any, dtype: torch.dtype, device: torch.device) -> Tensors:
    """Name the sides that are not open. Numbers mean what they mean in the option."""
    sides = as_pair(bounds)
    if not (isinstance(sides, Sequence) and len(sides) == 2 and all(map(_is_side, sides))):
        raise TypeError(
            f"bounds must be (low, high), each a number, a tensor or None, got {bounds!r}"
        )
    # A product gives a float, and unlike float() keeps a number symbolic under torch.compile.
    low: Any = sides[0] * 1.0 if isinstance(sides[0], Real) else -math.inf
    high: Any = sides[1] * 1.0 if isinstance(sides[1], Real) else math.inf
    if not (low <= high and low < math.inf and high > -math.inf):
        raise _no_value(low, high)
    numbers = [None if low == -math.inf else low, None if high == math.inf else high]
    if not torch.compiler.is_dynamo_compiling():  # which would pin a changing number
        numbers = bounds_in([None if x is None else float(x) for x in numbers], dtype)
    found = {}
    for name, side, number in zip(SIDES, sides, numbers, strict=True):
        if isinstance(side, Tensor) and side.is_complex():
            raise TypeError(f"bounds must be real, got a {side.dtype} tensor")
        if (value := side if isinstance(side, (Tensor, np.ndarray)) else number) is not None:
            found[name] = as_tensor(name, value, dtype, device)
    return found or {UNBOUNDED: torch.empty(0, dtype=dtype, device=device)}


def _is_side(side: Any) -> bool:
    if isinstance(side, np.ndarray):
        return side.dtype.kind in "biuf"
    return side is None or (isinstance(side, (Tensor, Real)) and not isinstance(side, bool))


def _no_value(low: float, high: float, where: str = "") -> ValueError:
    return ValueError(
        f"bounds leave no value for u{where}: they need low ≤ high, with a finite number between "
        f"them, got low={float(low):g} and high={float(high):g}"
    )


def checked_sides(sides: Sides, options: Options) -> Sides:
    """Refuse bounds that leave no value. If they cannot be read, as on a GPU, make them NaN."""
    low, high = sides
    given = [side for side in sides if side is not None]
    if not given or is_unchecked():
        return sides
    largest = torch.finfo(given[0].dtype).max
    finite_low = -largest if low is None else low.detach().clamp(min=-largest)
    fits = finite_low <= (largest if high is None else high.detach().clamp(max=largest))
    assert isinstance(fits, Tensor)
    readable = all(map(torch_private.is_readable, given))
    if readable and not fits.all():
        pairs = zip(sides, (-math.inf, math.inf), strict=True)
        first_fault = [end if x is None else x.expand_as(fits)[~fits][0].item() for x, end in pairs]
        raise _no_value(
            first_fault[0], first_fault[1], " at some pixels" if fits.numel() > 1 else ""
        )
    if high is not None and data_term_of(options).nonnegative:
        # Some pixels may be fixed at zero, as those outside an object are.
        has_room = (high >= 0) & (high.amax(tuple(range(1, high.ndim)), keepdim=True) > 0)
        if readable and not has_room.all():
            raise ValueError(
                f"fidelity={options.fidelity!r} needs room above zero, but the high side of bounds "
                "is negative, or zero in all of a sample"
            )
        fits = fits & has_room
    if readable:
        return sides
    # A NaN in one side is enough, as `within` passes it on to the result.
    marked = given[-1].where(fits, math.nan)
    return (marked, None) if high is None else (low, marked)


def within(u: Tensor, sides: Sides) -> Tensor:
    """Undo any rounding past a bound. The derivatives stay those of the solve, also at a tie."""
    low, high = sides
    if low is None and high is None:
        return u
    inside = u.detach() if low is None else u.detach().maximum(low.detach())
    inside = inside if high is None else inside.minimum(high.detach())
    return inside + (u - u.detach())
