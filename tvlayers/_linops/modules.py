"""The modules behind an operator's functions, and calls of those functions with other tensors.

The user's modules are never written to, since another thread may be using them.
"""

import copy
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from types import MethodType
from typing import Any

import torch
from torch import Tensor, nn

from .._support.tensors import savable
from .._support.torch_private import shallow_copy, tensor_tables
from .modes import MappedArguments

UserFunction = Callable[[Any], Any]


class Modules:
    """The modules that some functions are, or are methods of, with all their submodules.

    Attributes:
        tensors: What those held when this object was made, each under a name of its own.
    """

    def __init__(self, functions: Iterable[UserFunction]) -> None:
        owners = owners_of(functions)
        self._modules = list(dict.fromkeys(module for x in owners for module in x.modules()))
        self._places = {
            f"{index}.{key}": (module, kind, key)  # the kind counts parameters, buffers and others
            for index, module in enumerate(self._modules)
            for kind, table in enumerate(tensor_tables(module))
            for key, value in list(table.items())
            if isinstance(value, Tensor)
        }
        self.tensors = {name: savable(self._current(name)) for name in self._places}

    def using(self, tensors: Mapping[str, Tensor], function: UserFunction) -> UserFunction:
        """Return the function as it would be if the modules held these tensors.

        It runs on shallow copies that hold them. A closure may still reach the originals, so their
        tensors are also replaced wherever they enter an operation of torch in this thread.
        """
        changed = {name: x for name, x in tensors.items() if x is not self._current(name)}
        if not changed:
            return function
        # The copy of a module with a finaliser would free what the original still needs.
        copies = {id(x): _copied(x) for x in self._modules if not hasattr(type(x), "__del__")}
        for twin in copies.values():
            for key, child in list(twin._modules.items()):
                if id(child) in copies:
                    twin._modules[key] = copies[id(child)]
        for name, x in changed.items():
            module, kind, key = self._places[name]
            if id(module) in copies:
                tensor_tables(copies[id(module)])[kind][key] = x
        # From the id of each original to its substitute. An original may itself be the substitute
        # for another, as after two buffers were swapped. The copies pass it on, so it has to stay.
        substitutes = set(map(id, tensors.values()))
        replacements = {id(self._current(name)): x for name, x in changed.items()}
        replacements = {key: x for key, x in replacements.items() if key not in substitutes}

        def call(x: Any) -> Any:
            with MappedArguments(lambda tensor: replacements.get(id(tensor), tensor)):
                return _rebound(function, copies)(x)

        return call

    def _current(self, name: str) -> Any:
        module, kind, key = self._places[name]
        table = tensor_tables(module)[kind]
        return table[key] if key in table else None  # noqa: SIM401 (TorchScript's have no `get`)


def owners_of(functions: Iterable[UserFunction]) -> list[nn.Module]:
    """List the modules that some functions are, or are methods of."""
    return list(dict.fromkeys(x for x in map(_owner, functions) if isinstance(x, nn.Module)))


def _owner(function: Any) -> Any:
    while isinstance(function, partial):
        function = function.func
    return getattr(function, "__self__", function)


def _copied(module: nn.Module) -> nn.Module:
    return copy.copy(module) if isinstance(module, torch.jit.ScriptModule) else shallow_copy(module)


def _rebound(function: Any, copies: Mapping[int, nn.Module]) -> Any:
    """Return the function of the copy, if it is a module or a method of one."""
    if isinstance(function, partial):
        return partial(_rebound(function.func, copies), *function.args, **function.keywords)
    if isinstance(function, MethodType):
        return MethodType(function.__func__, _rebound(function.__self__, copies))
    return copies.get(id(function), function)
