"""The layers as functions. Each takes its layer's keywords, and those of its call.

A NumPy array gives an array. As in scikit-image, all its axes are space but for `channel_axis`,
unless `dims` says otherwise.
"""

from collections.abc import Mapping
from functools import lru_cache
from types import SimpleNamespace
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor

from .._catalogue import MODELS
from .._layer import usage_warnings
from .._layer.bounds import Bounds, holds_tensors
from .._layer.call import ModelName, call
from .._layer.docstrings import complete_function
from .._layer.model import Model, defaults_of, model_for
from .._layer.options import CALL_ARGUMENTS, Keywords
from .._layer.weights import Weight
from .._linops.stacks import in_one_piece
from .._public import ROF, TGV, TV2, TVTV2, InfConv, Layer, PerAxis, Solution, TVHs, TVStokes
from .._support.torch_private import pinned
from ._arrays import Image, Translation, needs_translation
from ._direction import direction_from
from ._variation import total_variation

__all__ = [
    "direction_from",
    "infconv",
    "rof",
    "tgv",
    "total_variation",
    "tv2",
    "tv_hs",
    "tv_stokes",
    "tvtv2",
]

_OF_THE_CALL = (*CALL_ARGUMENTS, "bounds")
_SCALARS = frozenset({bool, int, float, str, type(None)})
_ROF, _TV2, _TVTV2, _INFCONV, _TGV, _STOKES, _HS = (
    SimpleNamespace(**defaults_of(kind)) for kind in (ROF, TV2, TVTV2, InfConv, TGV, TVStokes, TVHs)
)


class _Keywords(Keywords, total=False):
    """What a function takes beside the options of its layer.

    Attributes:
        channel_axis: The axis of f that holds the channels, as in scikit-image.
    """

    channel_axis: int | None
    mask: Tensor | np.ndarray | None
    kernel: Tensor | np.ndarray | None
    operator: Any
    coefficients: Tensor | np.ndarray | None
    background: Tensor | np.ndarray | float | None
    direction: Tensor | np.ndarray | None
    bounds: Bounds | None
    init: Solution | Tensor | np.ndarray | None


def _apply(kind: type[Layer], f: Any, weights: dict[str, Any], options: Mapping[str, Any]) -> Any:
    given = {name: value for name, value in options.items() if name != "channel_axis"}
    if not needs_translation(f, axis := options.get("channel_axis")):
        return _on_tensors(kind, f, weights, given)
    measured = given.get("operator") is not None
    if measured and axis is not None:
        raise ValueError("channel_axis does not apply with an operator, which has its own layout")
    indirect = measured or given.get("coefficients") is not None
    to = Translation("f", f, axis, given.get("dims"), indirect)
    given |= to.companions({n: x for n, x in given.items() if n in _OF_THE_CALL})
    with torch.set_grad_enabled(torch.is_grad_enabled() and not to.is_array):
        u = _on_tensors(kind, to.image, to.companions(weights), given | {"dims": to.dims})
    return to.result(u)


def _on_tensors(
    kind: type[Layer], f: Tensor, weights: dict[str, Any], given: Mapping[str, Any]
) -> Tensor:
    if "learnable" in given:
        raise TypeError(
            "learnable applies to layers; to a function, pass a weight that requires grad"
        )
    # Bounds that are numbers are an option, which is checked once and not in every call.
    of_call = _OF_THE_CALL if holds_tensors(given.get("bounds")) else CALL_ARGUMENTS
    keywords = {name: value for name, value in given.items() if name not in of_call}
    model: Model | ModelName
    if torch.compiler.is_dynamo_compiling():
        model = ModelName(kind._key, _literal(keywords))
    elif _SCALARS.issuperset(map(type, keywords.values())):
        model = _remembered(kind, **keywords)  # type: ignore[arg-type]  # classes do hash
    else:
        model = model_for(kind, keywords)
    arguments = weights | {name: given.get(name) for name in of_call if name != "init"}
    f, arguments = in_one_piece(f, arguments)
    if isinstance(model, Model) and isinstance(f, Tensor) and given.get("operator") is None:
        usage_warnings.weight_per_sample(f, weights, model.options.dims)
    return call(model, f, arguments, given.get("init"))[0]


@lru_cache(maxsize=256, typed=True)  # typed, because True == 1 == 1.0 but only one may be valid
def _remembered(kind: type[Layer], /, **keywords: Any) -> Model:
    return model_for(kind, keywords)


def _literal(value: Any) -> str:
    """Write repr(value) in a form that Dynamo can trace. A number that it made symbolic is pinned.

    The Dynamo of torch 2.8 cannot trace a union of types.
    """
    if isinstance(value, dict):
        return "{" + "".join(f"{name!r}: {_literal(v)}, " for name, v in value.items()) + "}"
    if isinstance(value, (list, tuple)):
        return "[" + "".join(f"{_literal(item)}, " for item in value) + "]"
    return repr(pinned(value) if isinstance(value, (int, float)) else value)


def rof(f: Image, lam: Weight | PerAxis = _ROF.lam, **options: Unpack[_Keywords]) -> Image:
    """Minimises ½‖u - f‖² + lam ‖Du‖. See `tvlayers.ROF`."""
    return _apply(ROF, f, {"lam": lam}, options)


def tv2(f: Image, mu: Weight | PerAxis = _TV2.mu, **options: Unpack[_Keywords]) -> Image:
    """Minimises ½‖u - f‖² + mu ‖Hu‖. See `tvlayers.TV2`."""
    return _apply(TV2, f, {"mu": mu}, options)


def tvtv2(
    f: Image,
    lam: Weight | PerAxis = _TVTV2.lam,
    mu: Weight | PerAxis = _TVTV2.mu,
    **options: Unpack[_Keywords],
) -> Image:
    """Minimises ½‖u - f‖² + lam ‖Du‖ + mu ‖Hu‖. See `tvlayers.TVTV2`."""
    return _apply(TVTV2, f, {"lam": lam, "mu": mu}, options)


def infconv(
    f: Image,
    lam: Weight | PerAxis = _INFCONV.lam,
    mu: Weight | PerAxis = _INFCONV.mu,
    **options: Unpack[_Keywords],
) -> Image:
    """Minimises ½‖c + v - f‖² + lam ‖Dc‖ + mu ‖Hv‖ and returns c + v. See `tvlayers.InfConv`."""
    return _apply(InfConv, f, {"lam": lam, "mu": mu}, options)


def tgv(
    f: Image,
    lam: Weight | PerAxis = _TGV.lam,
    mu: Weight | PerAxis = _TGV.mu,
    **options: Unpack[_Keywords],
) -> Image:
    """Minimises ½‖u - f‖² + lam ‖Du - w‖ + mu ‖Ew‖. See `tvlayers.TGV`."""
    return _apply(TGV, f, {"lam": lam, "mu": mu}, options)


def tv_stokes(
    f: Image,
    lam: Weight = _STOKES.lam,
    mu: Weight = _STOKES.mu,
    eps: float = _STOKES.eps,
    **options: Unpack[_Keywords],
) -> Image:
    """Minimises the two energies of TV-Stokes in turn. See `tvlayers.TVStokes`."""
    return _apply(TVStokes, f, {"lam": lam, "mu": mu}, {"eps": eps, **options})


def tv_hs(
    f: Image,
    lam: Weight | PerAxis = _HS.lam,
    s: Weight = _HS.s,
    scale: float = _HS.scale,
    homogeneous: bool = _HS.homogeneous,
    **options: Unpack[_Keywords],
) -> Image:
    """Minimises ½⟨u - f, W(u - f)⟩ + lam ‖Du‖. See `tvlayers.TVHs`."""
    return _apply(
        TVHs,
        f,
        {"lam": lam, "s": s},
        {"scale": scale, "homogeneous": homogeneous, **options},
    )


for _name in __all__:
    if _entry := MODELS.get(_name.replace("_", "-")):
        complete_function(globals()[_name], _entry.kind, _Keywords)


def __dir__() -> list[str]:
    return __all__
