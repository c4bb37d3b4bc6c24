"""What `apply` takes and gives, and what it refuses."""

import io
import pickle
import re
import subprocess
import sys

import dask
import dask.array as da
import h5py
import numpy as np
import pytest
import torch
import zarr

import tvlayers
from tests.chunked import Watched, in_chunks, noisy, photograph
from tvlayers import ROF
from tvlayers.dask import apply

F = noisy(photograph(64))[:, :50]
MASK = 1 + np.random.default_rng(0).random(F.shape)
LAYER = ROF(0.03)


def solved(f, **call):
    return in_chunks(LAYER, f, halo=6, chunks=24, **call)[0]


def in_zarr(x, path):
    return zarr.create_array(path.with_suffix(".zarr"), data=x, chunks=(40, 30))


def mapped(x, path, mode="r"):
    np.save(path.with_suffix(".npy"), x)
    return np.load(path.with_suffix(".npy"), mmap_mode=mode)


def changed_in_memory(x, path):
    array = mapped(0 * x, path, "c")
    array[:] = x
    return array


KINDS = {
    "zarr": in_zarr,
    "dask": lambda x, path: da.from_array(x, (7, 30)),
    "dask of zarr": lambda x, path: da.from_zarr(in_zarr(x, path)).rechunk(16),
    "computed from zarr": lambda x, path: -da.from_zarr(in_zarr(-x, path)),
    "hdf5": lambda x, path: h5py.File(io.BytesIO(), "w").create_dataset("x", data=x),
    "map": mapped,
    "view of a map": lambda x, path: mapped(np.pad(x.T[::-1], 2), path)[-3:1:-1, 2:-2].T,
    "private map": changed_in_memory,
    "swapped bytes": lambda x, path: x.astype(x.dtype.newbyteorder()),
    "tensor": lambda x, path: torch.tensor(x, requires_grad=True),
}


@pytest.mark.usual(3)
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_array_gives_the_same(kind, tmp_path):
    f, mask = F.copy(), MASK.copy()
    found = solved(KINDS[kind](f, tmp_path / "f"), mask=KINDS[kind](mask, tmp_path / "mask"))
    np.testing.assert_array_equal(found, solved(F, mask=MASK), strict=True)
    assert np.array_equal(f, F)
    assert np.array_equal(mask, MASK)


def test_a_computed_array_wraps_round_like_a_stored_one():
    layer = ROF(0.03, boundary="periodic")
    stored, computed = (in_chunks(layer, f, halo=8, chunks=20)[0] for f in (F, da.asarray(F)))
    np.testing.assert_array_equal(computed, stored)


@pytest.mark.usual(2)
@pytest.mark.parametrize(
    ("stored", "result"),
    [
        ("?", "f4"),
        ("u1", "f4"),
        ("i2", "f4"),
        ("u2", "f4"),
        ("f2", "f4"),
        ("i4", "f8"),
        ("g", "f8"),
    ],
)
def test_number_types(stored, result):
    f = (MASK > 1.5).astype(stored)
    lazy = apply(LAYER, f, halo=6, chunks=24)
    assert lazy.dtype == lazy.blocks[0, 0].compute().dtype == result
    np.testing.assert_array_equal(solved(f), solved(f.astype(result)))


def test_it_reads_nothing_with_a_halo_and_a_sample_without():
    f = Watched(noisy(np.zeros(2**16)))
    layer = ROF(0.05, dims=1)
    apply(layer, f, halo=8, chunks=512)
    assert not f.reads
    lazy = apply(layer, f, chunks=512)
    assert 0 < sum(map(np.prod, f.reads)) < f.values.size / 8
    f.reads.clear()
    lazy[600:700].compute()
    assert len(f.reads) == 3  # the chunk, and its two neighbours


def test_the_layer_is_taken_as_it_is_at_the_call():
    layer = ROF(0.03, learnable=True)
    lazy = apply(layer, F, halo=6, chunks=24)
    layer.log_lam.data += 5
    np.testing.assert_allclose(lazy.compute(), solved(F), atol=1e-4)


def test_neither_a_map_nor_the_layers_own_weights_travel_whole(tmp_path):
    f = mapped(np.zeros((1000, 1000), "f4"), tmp_path / "f")
    assert len(pickle.dumps(dict(apply(LAYER, f, halo=4, chunks=500).dask))) < f.nbytes / 100
    graph = apply(ROF(torch.ones(1000, 1000)), f, halo=4, chunks=500).dask
    (shared, *_) = (x for key, x in graph.items() if "layer" in key)
    assert len(pickle.dumps(shared)) < f.nbytes / 100


def test_the_chunks_of_the_result():
    def chunks(f, layer=ROF(dims=3), **keywords):  # noqa: B008
        return apply(layer, f, halo=8, **keywords).chunksize

    stored = np.broadcast_to(np.float32(0), (2, 3, 256, 512, 512))
    assert chunks(stored) == (1, 1, 128, 128, 128)
    assert chunks(stored[..., :8, :, :]) == (1, 1, 8, 512, 512)
    assert chunks(stored[..., :64, :64, :64]) == (2, 3, 64, 64, 64)
    assert chunks(stored, ROF(dims=3, couple_channels=True))[:3] == (1, 3, 88)
    assert chunks(da.zeros((40, 40, 40), chunks=(4, 20, 20))) == (4, 20, 20)
    assert chunks(da.zeros((256, 256, 256), chunks=(1, -1, -1))) == (128, 128, 128)
    assert chunks(stored[0, 0], chunks=(256, 200, -1)) == (256, 200, 512)


def test_an_empty_array():
    assert apply(LAYER, np.zeros((0, 8, 8), "u1")).compute().shape == (0, 8, 8)
    assert apply(ROF(couple_channels=True), np.zeros((0, 8, 8))).compute().shape == (0, 8, 8)


def test_the_layers_warnings_come_through_but_none_about_the_shape_of_a_tile():
    f = F.copy()
    f[0, 0] = np.nan
    with pytest.warns(UserWarning, match="NaN or infinity"):
        apply(LAYER, f, halo=6, chunks=24).blocks[0, 0].compute()
    in_chunks(ROF(0.01), np.stack([F, F]), halo=4, chunks=(2, 64, 48))
    with pytest.warns(UserWarning, match="channels-last"):
        apply(LAYER, np.zeros((40, 40, 3)), halo=4)


def advice(pattern, array, **call):
    """Return the code that a warning of this call suggests, evaluated on the array."""
    with pytest.warns(UserWarning, match=pattern) as said:
        apply(LAYER, array, halo=12, **call).compute()
    (code,) = {found for each in said for found in re.findall(pattern, str(each.message))}
    return eval(code, {"array": array, "dask": dask, "numpy": np})


@pytest.mark.parametrize("kind", ["zarr", "dask", "map"])
def test_the_advice_of_a_warning_runs_on_the_array_and_loads_nothing(kind, tmp_path):
    f = np.where(MASK > 1.01, F, np.nan)
    mask = advice(r"^array holds NaN.* mask=(.*)", KINDS[kind](f, tmp_path / "f"))
    assert isinstance(mask, da.Array)
    np.testing.assert_array_equal(mask, MASK > 1.01)


def test_the_advice_on_axes_and_kernels_is_for_arrays_too(tmp_path):
    colours = np.dstack([F, 2 * F, 3 * F])
    moved = advice("channels-last.* use (.*)", zarr.create_array(tmp_path / "f", data=colours))
    assert isinstance(moved, da.Array)
    np.testing.assert_array_equal(moved, [F, 2 * F, 3 * F])
    stack = zarr.create_array(tmp_path / "stack", data=np.zeros((1, 50, 192)))
    assert advice(r"tokens.* or use (.*) if", stack).shape == (1, 1, 50, 192)
    kernel = np.outer([1, 4, 1], [1, 4, 1]) / 36
    assert advice(r"index 0.* use (\S+),", F, kernel=np.fft.ifftshift(kernel)) is np.fft.fftshift


@pytest.mark.parametrize(
    ("layer", "f", "keywords", "error", "words"),
    [
        (tvlayers.TVHs(), F, {}, ValueError, "TVHs cannot be solved in chunks"),
        (tvlayers.TVStokes(), F, {}, ValueError, "TVStokes cannot be solved in chunks"),
        (
            tvlayers.Analysis(torch.nn.Identity()),
            F,
            {},
            ValueError,
            "Analysis cannot be solved in chunks",
        ),
        (LAYER, F, {"operator": np.eye(2)}, ValueError, "operator= does not apply"),
        (LAYER, F, {"coefficients": F}, ValueError, "coefficients= does not apply"),
        (LAYER, F, {"init": F}, ValueError, "init= does not apply"),
        (LAYER, F, {"chunks": 0}, ValueError, "chunks must be a positive size"),
        (LAYER, F, {"bounds": (1, 0), "halo": 2}, ValueError, "leave no value"),
        (LAYER, F, {"mu": 1}, TypeError, "not 'mu'"),
        (torch.nn.ReLU(), F, {}, TypeError, "must be a tvlayers layer"),
        (LAYER, "in.zarr", {}, TypeError, "must be a Dask, Zarr or NumPy array, got str"),
        (LAYER, F.astype(str), {}, TypeError, "must hold numbers"),
        (LAYER, np.ma.masked_less(F, 0), {}, TypeError, "masked array"),
        (LAYER, da.asarray(F)[da.asarray(F)[:, 0] > 0], {}, ValueError, "unknown size"),
        (LAYER, F[0], {}, ValueError, "too few axes"),
        (LAYER, F, {"mask": F.T}, ValueError, "does not broadcast"),
        (LAYER, F, {"lam": F[1:]}, ValueError, "lam of shape"),
        (LAYER, F, {"kernel": np.ones(3)}, ValueError, "kernel of shape"),
        (LAYER, F, {"kernel": 3}, TypeError, "kernel must be"),
        (LAYER, F, {"lam": -1, "halo": 2}, ValueError, "not negative"),
        (LAYER, F, {"halo": -1}, ValueError, "must not be negative"),
        (LAYER, F, {"halo": 1.5}, TypeError, "whole number"),
        (LAYER, F, {"max_halo": (1, 2, 3)}, ValueError, "each of the dims=2"),
        (LAYER, F, {"halo": 1, "max_halo": 2}, TypeError, "does not apply with halo="),
    ],
)
def test_bad_input_is_refused_at_the_call(layer, f, keywords, error, words):
    with pytest.raises(error, match=words):
        apply(layer, f, **keywords)


def test_dask_is_imported_late_and_its_absence_is_explained():
    program = (
        "import sys, tvlayers; assert 'dask' not in sys.modules; "
        "sys.modules['dask'] = None; tvlayers.dask"
    )
    said = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr
    assert 'needs Dask: pip install "tvlayers[volumes]"' in said
