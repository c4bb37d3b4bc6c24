"""What a call keeps on its device, and that nothing which it keeps grows without bound."""

import gc
import linecache

import numpy as np
import pytest
import torch

import tvlayers
from benchmarks.gpu_tally import counting
from tvlayers._backends.gpu import jit, tables
from tvlayers._linops import norm
from tvlayers._solvers import solver
from tvlayers._solvers.driver import Budget
from tvlayers._solvers.executor import Executor
from tvlayers._support import constants


@pytest.mark.parametrize("dtype", [np.int32, np.float32, np.float64])
def test_on_a_side_stream_launches_write_a_table_and_nothing_is_kept(device, monkeypatch, dtype):
    monkeypatch.setattr(constants, "is_on_side_stream", lambda like: True)
    monkeypatch.setattr(constants, "_constants", None)
    array = (1e6 * np.random.default_rng(0).normal(size=(7, 37))).astype(dtype)
    array[0, :4] = -1, 0, 1, 0
    found = tables.on_device("key", torch.empty(1, device=device), lambda: array)
    np.testing.assert_array_equal(found.cpu().numpy(), array.ravel(), strict=True)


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
    monkeypatch.setattr(norm, "probe", None)
    for owner, name in ((torch, "from_numpy"), (torch, "tensor"), (torch.Tensor, "new_tensor")):
        monkeypatch.setattr(owner, name, None)
    calls()


def test_a_warm_up_meets_the_transforms_of_the_capture_s_coarse_grids(triton, monkeypatch):
    def sizes():
        with counting():
            tvlayers.ROF(0.0, solver="admm", backend="triton")(f)
        return {shapes.pop() for _ in range(len(shapes))}

    f, shapes, fftn = torch.rand(1, 1, 70, 5), [], torch.fft.fftn
    monkeypatch.setattr(torch.fft, "fftn", lambda x, **y: shapes.append(x.shape) or fftn(x, **y))
    monkeypatch.setattr(solver, "is_on_side_stream", lambda like: True)
    warm_up, steady = sizes(), sizes()
    monkeypatch.setattr("tvlayers._solvers.executor.BLIND_LIMIT", 12)
    monkeypatch.setattr("tvlayers._support.torch_private.is_capturing", lambda device: True)
    assert steady < sizes() == warm_up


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


def test_a_solver_is_known_while_an_equal_one_lives_or_if_it_was_traced(monkeypatch):
    def made(limit):
        return solver.Solver("method", Executor("cpu"), Budget(limit), None, False)

    first, second, traced = made(1), made(1), made(2)
    key, _ = first.key, second.key
    with monkeypatch.context() as patch:
        patch.setattr(torch.compiler, "is_compiling", lambda: True)
        traced_key = traced.key
    del first, traced
    gc.collect()
    assert solver.Solver.named(key) == second
    del second
    gc.collect()
    assert key not in solver._known
    assert solver.Solver.named(traced_key) == made(2)
