"""Runs a layer over an array of any size, chunk by chunk, with Dask."""

try:
    import dask.array  # noqa: F401
except ImportError as error:
    raise ModuleNotFoundError(
        'tvlayers.dask needs Dask: pip install "tvlayers[volumes]"', name=error.name
    ) from error

from ._apply import apply

__all__ = ["apply"]
