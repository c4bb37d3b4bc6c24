"""Where the chunks run, and what they take there."""

import os
import threading
import time
import warnings
import weakref

import dask.array as da
import numpy as np
import pytest
import torch
import zarr
from distributed import Client, LocalCluster

import tvlayers
from tests.chunked import Watched, noisy, photograph
from tvlayers import ROF
from tvlayers.dask import _graph, _solve, apply

F = noisy(photograph())


@pytest.mark.filterwarnings("ignore:with a halo")
@pytest.mark.parametrize("bound", [{"halo": 5}, {"max_halo": 5}], ids=str)
def test_nothing_larger_than_a_chunk_with_its_halo_is_read(bound):
    f = Watched(F)
    apply(ROF(0.3), f, chunks=32, **bound).compute()
    assert np.max(f.reads) == 32 + 2 * 5


def test_no_chunks_pile_up_in_memory(tmp_path, monkeypatch):
    alive, counts, solve = weakref.WeakValueDictionary(), [], _graph._solve

    def noting(*arguments):
        found = solve(*arguments)
        alive[id(found[0])] = found[0]
        counts.append(len(alive))
        return found

    monkeypatch.setattr(_graph, "_solve", noting)
    stored = zarr.create_array(tmp_path / "in.zarr", data=F, chunks=(64, 64))
    lazy = apply(ROF(0.01), da.from_zarr(stored).rechunk(16), halo=4)
    assert not any("zarr" in name for name in lazy.dask.layers)  # each tile reads for itself
    lazy.store(np.empty_like(F))
    assert len(counts) == 64
    assert max(counts) <= 2


@pytest.mark.parametrize(("each", "at_once"), [(4, 1), (2, 2)])
def test_the_threads_of_all_chunks_fit_the_cores(each, at_once, monkeypatch):
    monkeypatch.setattr(_solve, "CPU_COUNT", 4)
    monkeypatch.setattr(torch, "get_num_threads", lambda: each)
    running, counts = set(), []

    class Counting(ROF):
        def forward(self, f):
            running.add(threading.get_ident())
            counts.append(len(running))
            time.sleep(0.005)  # so that other threads get to start
            running.remove(threading.get_ident())
            return f

    apply(Counting(), F, halo=2, chunks=64).compute(scheduler="threads", num_workers=8)
    assert max(counts) <= at_once


def test_threads_give_the_same_result():
    lazy = apply(ROF(0.05), F, halo=6, chunks=48)
    np.testing.assert_array_equal(lazy.compute(scheduler="threads"), lazy.compute())


def test_the_chunks_go_to_the_device_of_the_layer():
    """The meta device stands in for a GPU."""
    devices = set()

    class Noting(ROF):
        def forward(self, f, **call):
            devices.update(x.device.type for x in (f, self.lam, *call.values()))
            return torch.zeros(f.shape)

    apply(Noting().to("meta"), F, halo=2, chunks=64, mask=F > 0).compute()
    assert devices == {"meta"}


@pytest.mark.thorough
def test_a_cluster_survives_the_death_of_a_worker_and_passes_on_warnings(tmp_path):
    zarr.create_array(tmp_path / "in.zarr", data=F, chunks=(32, 32))
    stored, killed = da.from_zarr(tmp_path / "in.zarr"), tmp_path / "killed"

    def fatal_once(block, block_id=None):
        if block_id == (2, 3) and (tmp_path / "armed").exists() and not killed.exists():
            killed.write_text(str(os.getpid()))
            os._exit(1)
        return block

    layer = ROF(0.05)
    expected = apply(layer, stored).compute()
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    with (
        LocalCluster(**options, dashboard_address=None, local_directory=str(tmp_path)) as cluster,
        Client(cluster) as client,
    ):
        processes = client.run(os.getpid).values()
        lazy = apply(layer, stored)
        # It dies with solved chunks and seams in its memory, which then have to be made again.
        (tmp_path / "armed").touch()
        found = lazy.map_blocks(fatal_once, meta=lazy._meta).compute(scheduler=client)
        assert int(killed.read_text()) in processes
        np.testing.assert_array_equal(found, expected)

        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            apply(layer, stored, halo=1).compute(scheduler=client)
            deadline = time.monotonic() + 30  # events arrive apart from the results
            while not any("pass halo=" in str(x.message) for x in said):
                assert time.monotonic() < deadline
                time.sleep(0.1)
        assert tvlayers.ConvergenceWarning in {each.category for each in said}
