"""What a call keeps on its device, and that nothing which it keeps grows without bound."""

import linecache
import weakref
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import tvlayers
from benchmarks import gpu_calls
from benchmarks.gpu_tally import counting
from tests.backends.gpu.cases import HOST_READS
from tvlayers._backends.gpu import jit, tables
from tvlayers._solvers import solver
from tvlayers._solvers.multilevel import levels
from tvlayers._support import constants, torch_private


def forbid_copies(monkeypatch):
    """Take away all the ways in which the package makes a tensor from the host's numbers."""
    monkeypatch.setattr(torch, "randn", None)
    for owner, name in ((torch, "from_numpy"), (torch, "tensor"), (torch.Tensor, "new_tensor")):
        monkeypatch.setattr(owner, name, None)


@pytest.fixture
def side_stream(monkeypatch):
    """Makes every call one on a side stream, in a process that has kept nothing yet."""
    monkeypatch.setattr(constants, "is_on_side_stream", lambda like: True)
    monkeypatch.setattr(constants, "_constants", constants.Recent(0))
    monkeypatch.setattr(constants, "_buffers", constants.Recent(constants.MOST_BYTES))
    monkeypatch.setattr(constants, "_captured_buffers", {})
    monkeypatch.setattr(solver, "_warmed_up", constants.Recent(9))


@pytest.mark.usefixtures("side_stream")
@pytest.mark.parametrize("dtype", [np.int32, np.float32, np.float64])
def test_on_a_side_stream_a_table_is_built_once_and_takes_no_launch(device, monkeypatch, dtype):
    monkeypatch.setattr(constants, "_constants", None)
    monkeypatch.setattr(jit.Launcher, "__call__", None)
    array = (1e6 * np.random.default_rng(0).normal(size=(7, 37))).astype(dtype)
    for build in (array.copy, None):
        found = tables.on_device("key", torch.empty(1, device=device), build)
        np.testing.assert_array_equal(found.cpu().numpy(), array.ravel(), strict=True)


@pytest.mark.usefixtures("side_stream")
@pytest.mark.parametrize("warmed_up", [True, False])
def test_a_capture_keeps_the_host_s_copy_for_good(monkeypatch, warmed_up):
    like = torch.empty(1)
    if warmed_up:
        constants.from_host("key", like, lambda: torch.ones(3))
    monkeypatch.setattr(torch_private, "is_capturing", lambda device: True)
    kept = weakref.ref(constants.from_host("key", like, None if warmed_up else torch.ones(3).clone))
    constants._buffers = None
    assert constants.from_host("key", like, None) is kept() is not None


def test_a_torch_that_cannot_pin_in_a_capture_asks_for_a_warm_up(monkeypatch):
    monkeypatch.setattr(torch_private, "is_capturing", lambda device: True)
    monkeypatch.setattr(constants, "PINS_IN_A_CAPTURE", False)
    with pytest.raises(RuntimeError, match="on a side stream before the capture"):
        constants._pinned(torch.ones(3), SimpleNamespace(is_cuda=True, device="cuda"))


def test_a_steady_call_builds_nothing_on_the_host(triton, monkeypatch):
    f, net = torch.rand(1, 3, 20, 20), tvlayers.nets.pretrained(3)
    net.pilot, net.layer = (x.replace(backend="triton") for x in (net.pilot, net.layer))
    doubling = tvlayers.Operator(lambda x: 2 * x, lambda x: 2 * x)
    nested = tvlayers.InfConv(solver="multigrid", iterations=2, backend="triton")
    rof = tvlayers.ROF(iterations=2, backend="triton")

    def calls():
        with counting(values=False):
            nested(f)
            rof(f, operator=doubling)
            net(f, 0.1)

    calls()
    forbid_copies(monkeypatch)
    calls()


@pytest.mark.usual(1)
@pytest.mark.usefixtures("side_stream")
@pytest.mark.parametrize(("solver_name", "width"), [("auto", 60), ("admm", 1)])
def test_a_capture_needs_no_kernel_table_or_transform_beyond_its_warm_up(
    triton, monkeypatch, solver_name, width
):
    def noted(launcher, kernel, *rest):
        met.add(kernel)
        launch(launcher, kernel, *rest)

    def both_passes(values=True):
        met.clear()
        with counting(values) as tally:
            torch.autograd.grad(layer(f), f, f)
        return set(met), set(tally.operations)

    f, met = torch.rand(1, 1, 70, width, requires_grad=True), set()
    layer = tvlayers.ROF(0.0, backend="triton", solver=solver_name)
    launch, fftn = jit.Launcher.__call__, torch.fft.fftn
    monkeypatch.setattr(jit.Launcher, "__call__", noted)
    monkeypatch.setattr(
        torch.fft, "fftn", lambda x, **y: met.add((x.shape, x.dtype)) or fftn(x, **y)
    )
    monkeypatch.setattr("tvlayers._backends.executor.BLIND_LIMIT", 12)
    monkeypatch.setattr("tvlayers._backends.executor.LONGEST_ROUTINE", 20)  # quicker to plan
    monkeypatch.setattr(levels, "COARSE_ITERATIONS", dict.fromkeys(levels.COARSE_ITERATIONS, 8))
    monkeypatch.setattr(levels, "_kept_levels", levels._levels)
    (warm_up, _), (steady, _) = both_passes(), both_passes()
    monkeypatch.setattr(torch_private, "is_capturing", lambda device: True)
    monkeypatch.setattr(constants, "_pinned", None)
    captured, operations = both_passes(values=False)
    assert captured <= warm_up
    assert not captured <= steady
    assert operations.isdisjoint(HOST_READS)


@pytest.mark.usefixtures("side_stream")
@pytest.mark.usual(1)
@pytest.mark.parametrize("backward", ["unrolled", "implicit"])
def test_nor_does_that_of_a_mirrored_blur_which_is_an_operator_there(triton, monkeypatch, backward):
    def both_passes(values):
        met.clear()
        with counting(values):
            torch.autograd.grad(layer(f, kernel=torch.ones(3) / 3), f, f)
        return set(met)

    f, met = torch.rand(1, 1, 30, requires_grad=True), set()
    layer = tvlayers.ROF(dims=1, backend="triton", kernel_boundary="reflect", backward=backward)
    monkeypatch.setattr("tvlayers._backends.executor.BLIND_LIMIT", 30)
    monkeypatch.setattr(jit.Launcher, "__call__", lambda launcher, kernel, *_: met.add(kernel))
    warm_up = both_passes(values=True)
    monkeypatch.setattr(torch_private, "is_capturing", lambda device: True)
    monkeypatch.setattr(constants, "_pinned", None)
    assert set() < both_passes(values=False) <= warm_up


@pytest.mark.usefixtures("side_stream")
def test_the_pretrained_net_reads_and_builds_nothing_in_a_capture(triton, monkeypatch):
    f, net = torch.rand(1, 1, 70, 70), gpu_calls.net("triton")
    with counting(values=False), torch_private.as_if_captured():
        net(f)
    monkeypatch.setattr(torch_private, "is_capturing", lambda device: True)
    forbid_copies(monkeypatch)
    with counting(values=False) as tally:
        net(f)
    assert tally.counts["launches"] > 0
    assert tally.operations.keys().isdisjoint(HOST_READS)


def test_a_capture_takes_a_kept_constant_and_keeps_it_for_good(monkeypatch):
    like = torch.empty(1)
    monkeypatch.setattr(constants, "_captured", {})
    monkeypatch.setattr(constants, "_constants", constants.Recent(constants.MOST_BYTES))
    kept = weakref.ref(constants.constant("key", like, lambda: torch.ones(3)))
    monkeypatch.setattr(torch_private, "is_capturing", lambda device: True)
    assert constants.constant("key", like, None) is kept()
    constants._constants = None
    assert kept() is not None


def test_a_constant_that_would_fill_the_cache_is_not_kept():
    huge = torch.empty(1).expand(constants.MOST_BYTES)
    constants.constant("huge", huge, lambda: huge)
    assert constants.constant("huge", huge, lambda: huge[:1].clone()).shape == (1,)


def test_a_full_cache_forgets_what_was_used_longest_ago():
    recent = constants.Recent(room=5)
    recent.put("a", 1, size=2)
    recent.put("b", 2, size=2)
    recent.get("a")
    recent.put("c", 3, size=2)
    assert [recent.get(key) for key in "abc"] == [1, None, 3]


def test_a_kernel_takes_its_source_with_it(triton):
    kernel = jit.Kernel("def kernel():\n    pass\n")
    file = kernel.function.__code__.co_filename
    assert file in linecache.cache
    del kernel
    assert file not in linecache.cache
