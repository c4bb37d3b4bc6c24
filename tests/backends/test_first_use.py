"""On a platform where the CPU kernels have never run, each is checked at its first use."""

import subprocess
import sys

import pytest
import torch

import tvlayers
from tvlayers import _backends
from tvlayers._backends import checked
from tvlayers._backends.cpu import direct, engine
from tvlayers._support.constants import Recent

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(autouse=True)
def _unproven(monkeypatch):
    monkeypatch.setattr(_backends, "PROVEN_CPU", False)
    monkeypatch.setattr(checked, "_verdicts", Recent(99))
    monkeypatch.setattr(direct, "PROVEN_CPU", False)
    for cached in (_backends.runner, direct._kernel):
        cached.cache_clear()
    yield
    _backends.runner.cache_clear()


@pytest.mark.usual(1)
@pytest.mark.parametrize("options", [{}, {"fidelity": "poisson", "couple_channels": True}])
def test_sound_kernels_pass(options):
    f, made = torch.rand(5, 9, 8, requires_grad=True), tvlayers.InfConv(iterations=3, **options)
    solution = made.solve(f)
    solution.u.square().sum().backward()
    assert len(checked._verdicts) > 5
    torch.testing.assert_close(solution.u, made.replace(backend="torch")(f))


@pytest.mark.parametrize("options", [{}, {"couple_channels": True, "backward": "implicit"}])
def test_a_backward_step_that_reads_saved_values_passes(options):
    f, made = torch.rand(2, 9, 8), tvlayers.ROF(huber=0.05, learnable=True, iterations=4, **options)
    found, expected = (
        torch.autograd.grad(each(f).square().sum(), each.log_lam)
        for each in (made, made.replace(backend="torch"))
    )
    torch.testing.assert_close(found, expected)


def test_a_pretrained_net_has_its_gradient():
    f = torch.rand(1, 1, 12, 12, requires_grad=True)
    tvlayers.nets.pretrained()(f, 0.1).sum().backward()
    assert f.grad.mean().item() == pytest.approx(1, abs=0.05)  # as it keeps the mean


def test_a_wrong_kernel_warns_and_gives_way_to_plain_torch(monkeypatch):
    run, f = engine.run, torch.rand(9, 8)
    monkeypatch.setattr(engine, "run", lambda *x: {n: y + 0.1 for n, y in run(*x).items()})
    with pytest.warns(RuntimeWarning, match="a CPU kernel of tvlayers differs"):
        u = tvlayers.ROF(iterations=3)(f)
    torch.testing.assert_close(u, tvlayers.ROF(iterations=3, backend="torch")(f))


def test_a_wrong_direct_solver_is_refused(monkeypatch):
    monkeypatch.setattr(direct, "_run", lambda kernel, f, weight, threads: 0 * f)
    with pytest.raises(RuntimeError, match="wrong on this platform"):
        tvlayers.ROF(dims=1)(torch.rand(9))


FORK = """
import os, signal, threading, time, torch, tvlayers
import llvmlite.binding as llvm
from tvlayers import _backends


def slow():
    inside.set()
    time.sleep(0.5)
    return cpu_name()


_backends.PROVEN_CPU, inside, cpu_name = False, threading.Event(), llvm.get_host_cpu_name
llvm.get_host_cpu_name = slow  # which the engine calls while it is imported
rof, f = tvlayers.ROF(iterations=2), torch.rand(8, 8)
threading.Thread(target=rof, args=(f,)).start()
assert inside.wait(60)
if not (child := os.fork()):
    signal.alarm(30)
    os._exit(not torch.allclose(rof(f).mean(), f.mean()))
print(os.waitpid(child, 0)[1])
"""


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_fork_while_another_thread_imports_the_engine():
    done = subprocess.run([sys.executable, "-c", FORK], capture_output=True, text=True, timeout=200)
    assert done.stdout.split() == ["0"], done.stderr
