"""Lets torch.fx record a layer as one call, as it records the modules of torch.nn."""

from collections.abc import Mapping
from typing import Any

from torch import nn
from torch.fx import Proxy

from .._support.checks import not_traceable
from .._support.torch_private import has_call_hooks


def recorded(layer: nn.Module, f: Proxy, arguments: Mapping[str, Any], is_whole: bool) -> Any:
    """Add a call of the layer to the graph of f.

    The tracer has already entered the layer. Unless `forward` `is_whole`, it has recorded a part of
    the call, and the graph would run that twice. The same goes for hooks.
    """
    tracer: Any = f.tracer
    try:
        if is_whole and not has_call_hooks(layer) and (path := tracer.path_of_module(layer)):
            given = {name: x for name, x in arguments.items() if x is not None}
            return tracer.create_proxy("call_module", path, (f,), given)
    except (NameError, NotImplementedError) as error:  # no submodule, or an argument that fx lacks
        raise not_traceable() from error
    raise not_traceable()
