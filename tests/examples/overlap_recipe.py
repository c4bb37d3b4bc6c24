"""The recipe that the manual gave before `tvlayers.dask`. Users have copies, so it must run."""

from pathlib import Path

import dask.array as da
import torch
from dask.distributed import Client

import tvlayers


def in_chunks(layer, volume, halo):
    def solve(chunk):
        with torch.no_grad():  # in each worker: a learnable layer would keep its iterates
            return layer(torch.from_numpy(chunk.astype("float32"))).numpy()

    # At the faces of the volume, the layer's own boundary applies.
    depth = tuple(halo if count > 1 else 0 for count in volume.numblocks)
    result = volume.map_overlap(solve, depth, boundary="none", meta=volume.astype("float32"))
    return result.rechunk(volume.chunksize)  # Zarr needs chunks of one size


if __name__ == "__main__":  # the workers import this file
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None):
        noisy = da.from_zarr("noisy.zarr").rechunk(128)
        in_chunks(tvlayers.ROF(lam=0.1, dims=3), noisy, halo=16).to_zarr("unfinished.zarr")
    Path("unfinished.zarr").rename("clean.zarr")  # Zarr reads missing chunks as zeros


def difference(layer, sample, chunk, halo):
    f = torch.from_numpy(sample.astype("float32"))
    with torch.no_grad():
        whole = layer(f)
    error = torch.from_numpy(in_chunks(layer, da.from_array(sample, chunk), halo).compute()) - whole
    return float(error.norm() / (f - whole).norm()), float(error.abs().max())
