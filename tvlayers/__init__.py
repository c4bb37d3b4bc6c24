"""Total-variation models as differentiable PyTorch layers."""

from typing import TYPE_CHECKING, Any

from ._support import forks, old_paths

if TYPE_CHECKING:
    from . import functional as functional
    from ._public import *  # noqa: F403
    from ._tuning import tune as tune

__version__ = "0.4.0"
__all__ = [  # noqa: F405
    "ROF",
    "TGV",
    "TV2",
    "TVTV2",
    "Analysis",
    "ConvergenceWarning",
    "Grid",
    "InfConv",
    "Layer",
    "Operator",
    "PerAxis",
    "Solution",
    "TVHs",
    "TVStokes",
    "Term",
    "functional",
    "project_ball",
    "tune",
]
_SUBMODULES = ("dask", "deepinv", "functional", "nets", "transforms")

forks.watch()
old_paths.install()


def __getattr__(name: str) -> Any:
    # Lazy, so that `tvlayers --help` answers without importing torch.
    if name in _SUBMODULES:
        return forks.import_whole(f"{__name__}.{name}")
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = forks.import_whole(f"{__name__}.{'_tuning' if name == 'tune' else '_public'}")
    globals()[name] = getattr(home, name)
    return globals()[name]


def __dir__() -> list[str]:
    # The adapters need packages that may be missing, so they show once they are imported.
    return sorted({*__all__, "nets", "__version__", *globals().keys() & _SUBMODULES})
