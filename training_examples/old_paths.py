"""Lets the configs and programs of earlier releases find the modules that have since moved."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

# Up to release 0.3 these were directly in `training_examples`.
_MODULES_BY_PACKAGE = {
    "classification": ("crops", "digits", "frozen_resnet"),
    "common": ("callbacks", "config_files", "errors", "images", "sampling", "task"),
    "dense": ("flow", "generated", "refinement", "scenes", "targets"),
    "reconstruction": ("scans",),
    "restoration": ("denoising", "muon", "photographs", "sure"),
}
_MOVED = {
    f"training_examples.{module}": f"training_examples.{package}.{module}"
    for package, modules in _MODULES_BY_PACKAGE.items()
    for module in modules
}


class _Finder:
    """Makes each old path a second name of the moved module, which is imported only then."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave it to Python."""

    def exec_module(self, module: ModuleType) -> None:
        # An import returns what `sys.modules` holds after this call.
        sys.modules[module.__name__] = import_module(_MOVED[module.__name__])


def install() -> None:
    sys.meta_path.append(_Finder())
