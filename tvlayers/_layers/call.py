"""One call of a model, from the user's tensors to the user's results.

Under torch.compile and torch.export all of it sits behind one composite operator. Dynamo then
sees a single call, and the stages after it trace straight through to the solve's own operators.
"""

import ast
import math
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._gradients import tracing
from .._gradients.ops import define_composite
from . import prepare
from .minimise import with_bregman
from .model import Model, set_up
from .options import NAMES, Options, listing, parse
from .outcome import Figures, Outcome
from .request import (
    Request,
    canonical,
    check_axes,
    shape_kernel,
    shape_mask,
    shape_weight,
    working_dtype,
)
from .solution import COMMON_FIELDS, Solution
from .weights import PerAxis, Weight, as_tensor, axis_name, spread_axes

_energies: dict[str, type["Energy"]] = {}

# torch.compile caches on disk what an operator decomposed into, under the operator's arguments.
# With this among them, another version of the package does not find those entries.
_REVISION = zlib.crc32(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].glob("_*/*.py")))
)


class Energy:
    """What a layer class says about its model."""

    model: ClassVar[Model]
    weight_names: ClassVar[tuple[str, ...]]
    _constants: ClassVar[Mapping[str, Any]] = {}  # the model's own keywords, each with its check
    _refused: ClassVar[tuple[str, ...]] = ()  # options, "mask" or "kernel"
    _parts: ClassVar[tuple[str, ...]] = ()  # the fields of Solution that it fills
    _takes_per_axis: ClassVar[bool] = False
    _key: ClassVar[str]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # Exported programs hold this name, so it leaves out the package's private modules.
        home = "tvlayers" if cls.__module__.startswith("tvlayers.") else cls.__module__
        cls._key = f"{home}.{cls.__qualname__}"
        _energies[cls._key] = cls

    @classmethod
    def _minimise(cls, request: Request) -> Outcome:
        return with_bregman(cls.model, request)


@dataclass(frozen=True, eq=False)
class Recipe:
    """A model with its checked keywords."""

    energy: type[Energy]
    options: Options
    constants: dict[str, Any]
    origin: str  # what two solves must share for their states to mean the same

    @classmethod
    def of(cls, energy: type[Energy], keywords: Mapping[str, Any]) -> "Recipe":
        own = energy._constants
        others = *energy.weight_names, *own, "learnable", "mask", "kernel", "init"
        options = parse({name: v for name, v in keywords.items() if name not in own}, others)
        refuse(energy, options.changed())
        solver = set_up(energy.model, options, False, False, False, False).solver
        constants = {name: own[name](name, keywords[name]) for name in own}
        origin = f"{energy.__name__}(solver={solver!r}, boundary={options.boundary!r})"
        return cls(energy, options, constants, origin)

    @property
    def keywords(self) -> dict[str, Any]:
        return self.constants | self.options.changed()


def refuse(energy: type[Energy], given: Iterable[str]) -> None:
    for name in given:
        if name in energy._refused:
            taken = [each for each in (*NAMES, "mask", "kernel") if each not in energy._refused]
            raise ValueError(f"{energy.__name__} does not take {name}; it takes {listing(taken)}")


def check_axis_weights(recipe: Recipe, names: Iterable[str]) -> None:
    spread = [name for name in names if "_axis" in name]
    if not spread:
        return
    if not recipe.energy._takes_per_axis or recipe.options.norm != "anisotropic":
        raise ValueError("PerAxis weights apply only to ROF with norm='anisotropic'")
    if spread != [axis_name("lam", axis) for axis in range(recipe.options.dims)]:
        raise ValueError(
            f"PerAxis needs one weight for each of the dims={recipe.options.dims} spatial axes, "
            f"got {len(spread)}"
        )


def call(
    energy: type[Energy],
    recipe: Recipe | str,
    f: Tensor,
    weights: Mapping[str, Weight | PerAxis],
    mask: Tensor | None,
    kernel: Tensor | None,
    init: Solution | None,
    full: bool,
) -> Any:
    """u, or if `full` what `as_solution` takes. While compiling, `recipe` is its keywords' repr."""
    dtype, device = working_dtype(f), f.device
    tensors = spread_axes(weights)
    if mask is not None:
        tensors["mask"] = mask
    if kernel is not None:
        tensors["kernel"] = kernel
    named = {name: as_tensor(name, value, dtype, device) for name, value in tensors.items()}
    warm, origin = [], ""
    if init is not None:
        if not isinstance(init, Solution):
            raise TypeError(f"init must be a Solution from solve(), got {type(init).__name__}")
        if not init._state:
            raise ValueError("init holds no solver's state: it must come from solve()")
        warm, origin = list(init._state), init._origin
        if tracing.has_values(warm):  # autograd cannot save what inference mode made
            warm = [each.clone() if each.is_inference() else each for each in warm]
    if isinstance(recipe, str):
        names, values = " ".join(named), list(named.values())
        results = torch.ops.tvlayers.solve(
            energy._key, recipe, f, names, values, warm, origin, full, _REVISION
        )
    else:
        results = _run(recipe, f, dtype, named, warm, origin, full)
    return results if full else results[0]


def as_solution(recipe: Recipe, results: Sequence[Tensor]) -> Solution:
    names = *COMMON_FIELDS, *recipe.energy._parts
    fields = dict(zip(names, results[: len(names)], strict=True))
    return Solution(**fields, _state=tuple(results[len(names) :]), _origin=recipe.origin)


def _run(
    recipe: Recipe,
    f: Tensor,
    dtype: torch.dtype,
    tensors: dict[str, Tensor],
    warm: Sequence[Tensor],
    origin: str,
    full: bool,
) -> list[Tensor]:
    """[u], or if `full` the fields of Solution in order, with only the model's parts."""
    energy, options, shape = recipe.energy, recipe.options, f.shape
    dims = options.dims
    check_axes(f, dims)
    check_axis_weights(recipe, tensors)
    refuse(energy, tensors)
    mask, kernel = tensors.pop("mask", None), tensors.pop("kernel", None)
    if warm and origin != recipe.origin:
        raise ValueError(f"init must come from {recipe.origin}, but comes from {origin}")
    if options.mode == "sharpen" and (mask is not None or kernel is not None):
        raise ValueError("mode='sharpen' does not apply with a mask or a kernel")
    if warm and options.bregman:
        raise ValueError("init does not apply with bregman, whose rounds each have other data")
    weights = {name: shape_weight(name, w, shape, options) for name, w in tensors.items()}
    mask = None if mask is None else shape_mask(mask, shape, dims)
    kernel = None if kernel is None else shape_kernel(kernel, shape, dims)
    data = canonical(f if f.dtype is dtype else f.to(dtype), shape, dims)

    if f.numel() == 0:
        given = [each for each in (*weights.values(), mask, kernel) if each is not None]
        outcome = _nothing(energy, data, given, dims)
    else:
        filled, trust = (data, None) if mask is None else prepare.fill_holes(data, mask)
        request = Request(options, recipe.constants, filled, weights, trust, kernel, warm, full)
        outcome = energy._minimise(request)
    u = outcome.u if options.mode == "smooth" else 2 * data - outcome.u

    def restored(image: Tensor) -> Tensor:
        if len(shape) != dims + 2:
            image = image.reshape(*shape[: len(shape) - dims], *image.shape[2:])
        return image if f.dtype is dtype else image.to(f.dtype)

    if not full:
        return [restored(u)]
    assert outcome.figures is not None
    figures, residual = outcome.figures, data - u
    if mask is not None:
        residual = residual.masked_fill((mask == 0) & ~data.isfinite(), 0.0)
    if f.dtype != u.dtype:
        rounding = (u.to(f.dtype) - u).detach().flatten(1).square().mean(1).sqrt()
        figures = figures._replace(error_bound=figures.error_bound + rounding)
    return [
        restored(u),
        restored(residual),
        *(figure.reshape(shape[: max(0, len(shape) - dims - 1)]) for figure in figures),
        *(restored(outcome.parts[name]) for name in energy._parts),
        *outcome.state,
    ]


def _nothing(energy: type[Energy], f: Tensor, weights: Sequence[Tensor], dims: int) -> Outcome:
    """The outcome for an empty f. The weights get zero gradients, which DDP waits for."""
    u = f + 0 * sum(weight.sum() for weight in weights)
    vectors = torch.stack([u] * dims, 2)
    parts = {name: vectors if name in ("slope", "normal") else u for name in energy._parts}
    zero = f.new_zeros(f.shape[:1])
    return Outcome(u, parts, Figures(zero, zero, zero, zero.long(), zero < math.inf), [zero])


@lru_cache(maxsize=512)
def _recipe(key: str, keywords: str) -> Recipe:
    return Recipe.of(_energies[key], ast.literal_eval(keywords))


def _solve(
    key: str,
    keywords: str,
    f: Tensor,
    names: str,
    tensors: list[Tensor],
    warm: list[Tensor],
    origin: str,
    full: bool,
    revision: int,
) -> list[Tensor]:
    named = dict(zip(names.split(), tensors, strict=True))
    return _run(_recipe(key, keywords), f, working_dtype(f), named, warm, origin, full)


define_composite(
    "solve(str model, str keywords, Tensor f, str names, Tensor[] tensors, Tensor[] warm,"
    " str origin, bool full, int revision) -> Tensor[]",
    _solve,
)
