"""The halo, the error and the time of `tvlayers.dask.apply`: `python -m benchmarks.halos`.

It prints the tables of the manual's page on large volumes.
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from typing import Any

import dask
import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from skimage import data

import tvlayers
from tvlayers import ROF, TGV, TV2, TVTV2, InfConv, Layer
from tvlayers._support.accuracy import within_share
from tvlayers.dask._apply import halo_for

REFERENCE_SHARE = 0.15  # of the default call's 1%


def noisy(clean: np.ndarray, sigma: float = 0.1) -> np.ndarray:
    return clean.astype("f4") + sigma * np.random.default_rng(0).standard_normal(clean.shape, "f4")


def waves(shape: tuple[int, ...], width: float) -> np.ndarray:
    field = gaussian_filter(np.random.default_rng(1).standard_normal(shape, "f4"), width)
    return field / np.ptp(field)


def measured(layer: Layer, f: np.ndarray, **keywords: Any) -> tuple[str, float]:
    """Return the halo with the error that it leaves, and the time over that of a whole solve."""
    with warnings.catch_warnings(), within_share(REFERENCE_SHARE):
        warnings.simplefilter("ignore")  # of falling short of that share
        exact = layer(torch.from_numpy(f)).numpy()
    halo = max(halo_for(layer, f, **keywords))  # which also compiles the kernels
    start = time.process_time()
    layer(torch.from_numpy(f))
    middle = time.process_time()
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        u = tvlayers.dask.apply(layer, f, **keywords).compute()
    ratio = (time.process_time() - middle) / (middle - start)
    error = np.sqrt(np.sum((u - exact) ** 2, dtype=float) / np.sum((f - exact) ** 2, dtype=float))
    return f"{halo}: {error:.2%}{', warns' if said else ''}", ratio


def images() -> Iterator[list[str]]:
    layers = ROF(0.1), ROF(0.3), TV2(0.1), TVTV2(0.06, 0.03), InfConv(0.08, 0.12), TGV(0.08, 0.16)
    photograph, smooth = data.camera() / 255, waves((512, 512), 30)
    blobs = waves((512, 512), 12) > 0
    inputs = noisy(photograph), noisy(blobs), noisy(smooth), noisy(photograph, 0)
    for layer in layers:
        yield [f"`{layer}`", *(measured(layer, f, chunks=128, max_halo=64)[0] for f in inputs)]


def volumes() -> Iterator[list[str]]:
    for layer, side in ((ROF(0.1, dims=3), 128), (TGV(0.08, 0.16, dims=3), 96)):
        f = noisy(waves((2 * side, 3 * side, 3 * side), 6) > 0)
        found, ratio = measured(layer, f, chunks=side, max_halo=side // 4)
        yield [f"`{layer}`", "×".join(map(str, f.shape)), f"{side}³", found, f"{ratio:.1f}"]


if __name__ == "__main__":
    tables = {"images": images, "volumes": volumes}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    torch.set_num_threads(1)
    with dask.config.set(scheduler="synchronous"):
        for row in tables[parser.parse_args().table]():
            print("|", " | ".join(row), "|", flush=True)
