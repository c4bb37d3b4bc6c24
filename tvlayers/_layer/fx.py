"""Lets torch.fx record a layer as one call, as it records the modules of torch.nn."""

from collections.abc import Mapping
from typing import Any

from torch import nn
from torch.fx import Proxy

from .._support.checks import not_traceable
from .._support.torch_private import has_call_hooks


def recorded(layer: nn.Module, f: Proxy, arguments: Mapping[str, Any], overrides: bool) -> Any:
    """Add a call of the layer to the graph of f.

    The tracer has already entered the layer. If that has hooks, or a subclass `overrides` its
    `forward`, their work is in the graph by now, and a call of the whole layer would repeat it.
    """
    tracer: Any = f.tracer
    try:
        if not (overrides or has_call_hooks(layer)) and (path := tracer.path_of_module(layer)):
            given = {name: x for name, x in arguments.items() if x is not None}
            return tracer.create_proxy("call_module", path, (f,), given)
    except (NameError, NotImplementedError) as error:  # no submodule, or an argument that fx lacks
        raise not_traceable() from error
    raise not_traceable()
