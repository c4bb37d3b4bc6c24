"""The layers as functions. Each takes its layer's keywords, and `mask`, `kernel` and `init`."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any, Unpack

import torch
from torch import Tensor

from . import _layers
from ._layers.call import Energy, Recipe, call
from ._layers.options import Keywords
from ._layers.variation import total_variation
from ._layers.weights import PerAxis, Weight

__all__ = ["infconv", "rof", "tgv", "total_variation", "tv2", "tv_hs", "tv_stokes", "tvtv2"]

_SCALARS = frozenset({bool, int, float, str, type(None)})


class _Keywords(Keywords, total=False):
    mask: Tensor | None
    kernel: Tensor | None
    init: _layers.Solution | None


def _apply(
    energy: type[Energy], f: Tensor, weights: dict[str, Any], given: Mapping[str, Any]
) -> Tensor:
    if "learnable" in given:
        raise TypeError(
            "learnable applies to layers; to a function, pass a weight that requires grad"
        )
    keywords = {name: v for name, v in given.items() if name not in ("mask", "kernel", "init")}
    recipe: Recipe | str
    if torch.compiler.is_dynamo_compiling():
        recipe = _spelled(keywords)
    elif torch.compiler.is_compiling():
        recipe = repr(Recipe.of(energy, keywords).keywords)
    elif _SCALARS.issuperset(map(type, keywords.values())):
        recipe = _remembered(energy, **keywords)  # type: ignore[arg-type]  # classes do hash
    else:
        recipe = Recipe.of(energy, keywords)
    mask, kernel, init = given.get("mask"), given.get("kernel"), given.get("init")
    return call(energy, recipe, f, weights, mask, kernel, init, False)


@lru_cache(maxsize=256, typed=True)  # typed, because True == 1 == 1.0 but only one may be valid
def _remembered(energy: type[Energy], /, **keywords: Any) -> Recipe:
    return Recipe.of(energy, keywords)


def _spelled(value: Any) -> str:
    """repr(value), in a form that Dynamo can trace. A number that it made symbolic is pinned."""
    from torch.fx.experimental.symbolic_shapes import guard_scalar  # slow to import

    if isinstance(value, dict):
        return "{" + "".join(f"{name!r}: {_spelled(v)}, " for name, v in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + "".join(f"{_spelled(item)}, " for item in value) + "]"
    return repr(guard_scalar(value) if isinstance(value, int | float) else value)


def rof(f: Tensor, lam: Weight | PerAxis = 0.08, **options: Unpack[_Keywords]) -> Tensor:
    """Minimises ½‖u - f‖² + lam ‖Du‖. See `tvlayers.ROF`."""
    return _apply(_layers.ROF, f, {"lam": lam}, options)


def tv2(f: Tensor, mu: Weight = 0.04, **options: Unpack[_Keywords]) -> Tensor:
    """Minimises ½‖u - f‖² + mu ‖Hu‖. See `tvlayers.TV2`."""
    return _apply(_layers.TV2, f, {"mu": mu}, options)


def tvtv2(
    f: Tensor, lam: Weight = 0.05, mu: Weight = 0.015, **options: Unpack[_Keywords]
) -> Tensor:
    """Minimises ½‖u - f‖² + lam ‖Du‖ + mu ‖Hu‖. See `tvlayers.TVTV2`."""
    return _apply(_layers.TVTV2, f, {"lam": lam, "mu": mu}, options)


def infconv(
    f: Tensor, lam: Weight = 0.08, mu: Weight = 0.12, **options: Unpack[_Keywords]
) -> Tensor:
    """Minimises ½‖c + v - f‖² + lam ‖Dc‖ + mu ‖Hv‖ and returns c + v. See `tvlayers.InfConv`."""
    return _apply(_layers.InfConv, f, {"lam": lam, "mu": mu}, options)


def tgv(f: Tensor, lam: Weight = 0.08, mu: Weight = 0.16, **options: Unpack[_Keywords]) -> Tensor:
    """Minimises ½‖u - f‖² + lam ‖Du - w‖ + mu ‖Ew‖. See `tvlayers.TGV`."""
    return _apply(_layers.TGV, f, {"lam": lam, "mu": mu}, options)


def tv_stokes(
    f: Tensor,
    lam: Weight = 0.12,
    mu: Weight = 0.15,
    eps: float = 0.01,
    **options: Unpack[_Keywords],
) -> Tensor:
    """Minimises the two energies of TV-Stokes in turn. See `tvlayers.TVStokes`."""
    return _apply(_layers.TVStokes, f, {"lam": lam, "mu": mu}, {"eps": eps, **options})


def tv_hs(
    f: Tensor,
    lam: Weight = 0.03,
    s: Weight = 1.0,
    scale: float = 1.0,
    homogeneous: bool = False,
    **options: Unpack[_Keywords],
) -> Tensor:
    """Minimises ½⟨u - f, W(u - f)⟩ + lam ‖Du‖. See `tvlayers.TVHs`."""
    return _apply(
        _layers.TVHs,
        f,
        {"lam": lam, "s": s},
        {"scale": scale, "homogeneous": homogeneous, **options},
    )
