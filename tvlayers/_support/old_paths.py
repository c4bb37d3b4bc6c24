"""Lets the pickles of earlier releases find what they name by a module that has since moved."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType, SimpleNamespace

_GONE = ("tvlayers._layers", "tvlayers._functions")  # with all the modules that were in them
_HOMES = ("tvlayers._public", "tvlayers._layer.options", "tvlayers.functional")


class _Finder:
    """Makes up those modules, each with all the names that a pickle may ask for."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        gone = name in _GONE or name.rpartition(".")[0] in _GONE
        return ModuleSpec(name, self, is_package=True) if gone else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave it to Python."""

    def exec_module(self, module: ModuleType) -> None:
        for home in map(import_module, _HOMES):
            vars(module).update({n: x for n, x in vars(home).items() if not n.startswith("_")})
        vars(module)["Recipe"] = SimpleNamespace  # a layer discards it, and reads its keywords


def install() -> None:
    sys.meta_path.append(_Finder())
