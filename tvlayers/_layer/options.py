"""The keywords that every layer and function takes, checked one by one."""

import difflib
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, Literal, TypedDict, get_args, get_origin

import numpy as np
import torch

from .._catalogue import DATA_TERMS
from .._problem.functionals.data_term import DataTerm
from .._problem.functionals.squared import Squared
from .._problem.grid.terms import Grid
from .._support.checks import fitting

# Users' own terms could take these names before a call did, and then the name means their weight.
SHARED_NAMES = ("coefficients", "background")
CALL_ARGUMENTS = ("mask", "kernel", "operator", *SHARED_NAMES, "direction", "init")
HUGE = 1e18  # a count must fit 64 bits
LONGEST = 1e60  # of a spacing and of a ratio of two, whose fourth power must fit float64


class Keywords(TypedDict, total=False):
    """The types of the options, for editors and type checkers. Subclasses add the bounds."""

    dims: int
    boundary: Literal["neumann", "periodic", "free"]
    norm: Literal["isotropic", "anisotropic"]
    couple_channels: bool
    huber: float | None
    spacing: Sequence[float] | None
    fidelity: Literal["l2", "l1", "poisson"]
    kernel_boundary: Literal["periodic", "reflect"]
    mode: Literal["smooth", "sharpen"]
    bregman: int
    solver: Literal["auto", "adaptive", "chambolle", "fista", "pdhg", "admm", "multigrid", "direct"]
    iterations: int | None
    tol: float | None
    backward: Literal["unrolled", "implicit"]
    backward_iterations: int | None
    backward_tol: float | None
    backend: Literal["auto", "torch", "cpu", "numba", "triton"]


class LayerKeywords(Keywords, total=False):
    """What a layer takes beside them.

    Attributes:
        learnable: True to train all the weights, or the names of some. A learned weight stays
            positive under any optimiser step, and `layer.lam` reads its current value.
    """

    bounds: Sequence[float | None] | None
    learnable: bool | str | Sequence[str]


CHOICES: dict[str, Collection[str]] = {
    name: get_args(kind)
    for name, kind in Keywords.__annotations__.items()
    if get_origin(kind) is Literal
} | {"fidelity": DATA_TERMS}


@dataclass(frozen=True)
class Options:
    """The options that the layers share, and their functions too.

    Attributes:
        dims: The number of spatial axes, from 1 to 4. They come last, after the channel axis.
        boundary: "neumann", "periodic", or for models with a Hessian "free".
        norm: "isotropic", or "anisotropic" for an absolute value per component.
        couple_channels: Whether the pointwise norm also runs over the channels.
        huber: Below this length, in the units of f, the pointwise norm turns quadratic.
        spacing: The size of a voxel along each axis.
        fidelity: "l2", "l1" for impulse noise, or "poisson" for counts.
        bounds: (low, high) for a real u. None leaves a side open. A call can give its own, which
            may be tensors.
        kernel_boundary: How a kernel sees past the border: "periodic", or "reflect" for a mirror.
        mode: "smooth" returns the minimiser u, "sharpen" returns 2f - u.
        bregman: How many times to add the residual back to the data and solve again.
        solver: "auto", "adaptive", "multigrid", "pdhg", "admm", "fista", "chambolle", or for 1-D
            ROF "direct".
        iterations: Exactly this many; with `tol`, at most this many. Without either, a solve stops
            when it is within 1% of its minimiser.
        tol: Stop at this relative duality gap, or relative residual if there is no gap, and at an
            estimated relative error of its square root.
        backward: "unrolled" differentiates the iterations that ran, "implicit" the minimiser.
        backward_iterations: Like `iterations`, for the adjoint solve of "implicit".
        backward_tol: Stop the adjoint solve at this relative change of the gradient.
        backend: "auto", "torch", "cpu" or "triton". "numba" is another name for "cpu".
    """

    dims: int = 2
    boundary: str = "neumann"
    norm: str = "isotropic"
    couple_channels: bool = False
    huber: float | None = None
    spacing: tuple[float, ...] | None = None
    fidelity: str = "l2"
    bounds: tuple[float | None, float | None] | None = None
    kernel_boundary: str = "periodic"
    mode: str = "smooth"
    bregman: int = 0
    solver: str = "auto"
    iterations: int | None = None
    tol: float | None = None
    backward: str = "unrolled"
    backward_iterations: int | None = None
    backward_tol: float | None = None
    backend: str = "auto"

    @property
    def grid(self) -> Grid:
        return Grid(self.spacing or (1.0,) * self.dims, self.boundary)

    def changed(self) -> dict[str, Any]:
        """Return the options that differ from their defaults."""
        given = ((field, getattr(self, field.name)) for field in fields(self))
        return {field.name: value for field, value in given if value != field.default}


NAMES = tuple(field.name for field in fields(Options))


def data_term_of(options: Options) -> type[DataTerm]:
    return DATA_TERMS[options.fidelity].kind


def has_fixed_count(options: Options) -> bool:
    return bool(options.iterations and not options.tol)


def is_least_squares(options: Options) -> bool:
    return data_term_of(options) is Squared


def parse(given: Mapping[str, Any], others: Sequence[str] = ()) -> Options:
    """Check some keywords. A misspelt name may also have meant one of the caller's `others`."""
    for name in given:
        if name not in NAMES:
            known = [*others, *NAMES]
            close = difflib.get_close_matches(name, known, 1, cutoff=0.7)
            hint = f"did you mean {close[0]!r}?" if close else f"the choices are {listing(known)}"
            raise TypeError(f"unknown option {name!r}: {hint}")
    options = Options(**{name: _checked(name, value) for name, value in given.items()})
    if options.spacing is not None and len(options.spacing) != options.dims:
        raise ValueError(
            f"spacing needs one value for each of the dims={options.dims} spatial axes, "
            f"got {options.spacing}"
        )
    for name in ("backward_iterations", "backward_tol"):
        if given.get(name) is not None and options.backward != "implicit":
            raise ValueError(f'{name} applies only with backward="implicit"')
    if options.bregman and not is_least_squares(options):
        raise ValueError('bregman needs fidelity="l2", whose residual it adds back to the data')
    if options.bounds:
        check_takes_bounds(options)
    high = options.bounds[1] if options.bounds else None
    if data_term_of(options).nonnegative and high is not None and high <= 0:
        raise ValueError(
            f"fidelity={options.fidelity!r} needs room above zero, but bounds={options.bounds}"
        )
    return options


def check_takes_bounds(options: Options) -> None:
    if options.mode == "sharpen":
        raise ValueError("bounds do not apply with mode='sharpen': clamp its result instead")


def _checked(name: str, value: Any) -> Any:
    if name in CHOICES:
        if not isinstance(value, str) or value not in CHOICES[name]:
            raise ValueError(f"{name} must be one of {listing(CHOICES[name])}, got {value!r}")
        return str(value)
    if value is None and getattr(Options, name) is None:
        return None
    if name == "couple_channels":
        return flag(name, value)
    if name == "spacing":
        steps = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(steps, str) or not isinstance(steps, Sequence):
            raise TypeError(f"spacing must be a sequence with one size per axis, got {value!r}")
        return _spacing(tuple(positive("each spacing", step) for step in steps))
    if name == "bounds":
        return _bounds(value)
    if name == "huber" and isinstance(value, Real) and value is not False and value == 0:
        return None
    if name == "huber":
        return positive(name, value)
    if name in ("tol", "backward_tol"):
        return _not_huge(name, positive(name, value))
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    least = 0 if name == "bregman" else 1
    if int(value) < least or (name == "dims" and int(value) > 4):
        allowed = "1, 2, 3 or 4" if name == "dims" else f"at least {least}"
        raise ValueError(f"{name} must be {allowed}, got {value}")
    return _not_huge(name, int(value))


def _not_huge(name: str, value: Any) -> Any:
    if value > HUGE:
        raise ValueError(f"{name} must be {HUGE:g} at most")
    return value


def _spacing(steps: tuple[float, ...]) -> tuple[float, ...]:
    least, most = min(steps, default=1.0), max(steps, default=1.0)
    if not (least >= 1 / LONGEST and most <= LONGEST * min(1, least)):
        raise ValueError(
            f"each spacing must lie between {1 / LONGEST:g} and {LONGEST:g}, and within a factor "
            f"of {LONGEST:g} of the others, got {steps}"
        )
    return steps


def _bounds(value: Any) -> tuple[float | None, float | None] | None:
    sides = value.tolist() if hasattr(value, "tolist") else value
    pair = isinstance(sides, Sequence) and len(sides) == 2
    if not pair or any(isinstance(x, bool) or not isinstance(x, Real | None) for x in sides):
        raise TypeError(f"bounds must be (low, high), each a number or None, got {value!r}")
    low = -math.inf if sides[0] is None else float(sides[0])
    high = math.inf if sides[1] is None else float(sides[1])
    if not (low <= high and low < math.inf and high > -math.inf):
        raise ValueError(f"bounds={value!r} leave no value for u: they need low ≤ high")
    closed = None if math.isinf(low) else low, None if math.isinf(high) else high
    return None if closed == (None, None) else closed


def bounds_in(bounds: Sequence[float | None], dtype: torch.dtype) -> list[float | None]:
    """Return bounds that a type can hold. One that no value of it could pass moves to its end."""
    (low, high), most = bounds, torch.finfo(dtype).max
    return [
        None if low is None else fitting("bounds", max(low, -most), dtype),
        None if high is None else fitting("bounds", min(high, most), dtype),
    ]


def positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {value}")
    return float(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def listing(names: Iterable[str]) -> str:
    return ", ".join(map(repr, names))
