"""Workers, threads and signals."""

import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import tvlayers
from tvlayers._backends.cpu import runtime

WORKERS = """
import sys
import torch
import tvlayers


class Denoised(torch.utils.data.Dataset):
    def __init__(self):
        self.images = torch.rand(2, 1, 256, 256)
        layers = tvlayers.ROF(iterations=9), tvlayers.InfConv(iterations=2)
        self.layers = torch.nn.Sequential(*layers)

    def __len__(self):
        return 2

    def __getitem__(self, index):
        return self.layers(self.images[index])


if __name__ == "__main__":
    torch.set_num_threads(2)
    data = Denoised()
    expected = torch.stack([data[0], data[1]])
    data.layers(data.images[0].clone().requires_grad_()).sum().backward()
    assert "torch._dynamo" not in sys.modules
    for method, workers in (("fork", 2), ("spawn", 1)):
        loader = torch.utils.data.DataLoader(
            data, num_workers=workers, multiprocessing_context=method, timeout=200
        )
        torch.testing.assert_close(torch.cat(list(loader)), expected)

    def on_two_threads():
        assert torch.get_num_threads() == 2
        assert torch.equal(tvlayers.ROF()(data.images), alone)

    alone = tvlayers.ROF()(data.images)
    child = torch.multiprocessing.get_context("fork").Process(target=on_two_threads, daemon=True)
    child.start()
    child.join(30)
    assert child.exitcode == 0
    print(torch.get_num_threads())
"""


@pytest.mark.thorough
def test_workers_by_fork_and_spawn_after_the_parent_has_solved(run_python):
    assert run_python(WORKERS).strip() == "2"


@pytest.fixture(params=["openmp", "pool"])
def route(request, monkeypatch):
    """Two threads by either route, and a check that a job did use them."""
    if request.param == "pool":
        monkeypatch.setattr(runtime, "_openmp", lambda process: None)
    elif runtime._openmp(0) is None:
        pytest.skip("this torch has no GNU OpenMP")
    dispatch, used, before = runtime.dispatch, set(), torch.get_num_threads()
    monkeypatch.setattr(runtime, "dispatch", lambda *job: (used.add(job[1]), dispatch(*job)))
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)
    assert 2 in used


def result_and_gradient(layer, f):
    f = f.clone().requires_grad_()
    u = layer(f)
    return u, *torch.autograd.grad(u.square().sum(), f)


@pytest.mark.usefixtures("route")
@pytest.mark.parametrize("shape", [(1, 1, 255, 257), (5, 3, 40, 41)])
def test_several_callers_on_several_threads_match_one_thread(shape):
    layer, images = tvlayers.ROF(iterations=9), torch.rand(4, *shape)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda f: result_and_gradient(layer, f), images))
    torch.set_num_threads(1)
    torch.testing.assert_close(found, [result_and_gradient(layer, f) for f in images])


@pytest.mark.usefixtures("route")
def test_the_direct_solver_takes_the_same_threads_and_only_those_it_needs():
    layer, f = tvlayers.ROF(2.0, dims=1, solver="direct"), torch.randn(5, 1, 14_000)
    torch.set_num_threads(4)
    found = layer(f)
    assert torch.equal(found, torch.stack([layer(signal) for signal in f]))


@pytest.mark.usual(1)
def test_threads_race_to_the_first_call(model):
    layer, images = model(iterations=3, dims=1, spacing=[1.0625]), torch.rand(4, 2, 9)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda f: result_and_gradient(layer, f), images))
    plain = layer.replace(backend="torch")
    torch.testing.assert_close(found, [result_and_gradient(plain, f) for f in images])


THREADS = """
import os, threading, torch, tvlayers
from tvlayers._backends.cpu import runtime

torch.set_num_threads(6)
rof, large = tvlayers.ROF(iterations=9), torch.rand(1 << 19)
images = [torch.rand(batch, 1, 128, 128) for batch in (2, 3, 5, 4, 6)]
large.sin(), rof(images[-1])
seen = first = set(os.listdir("/proc/self/task"))
for f in images:
    large.sin(), rof(f)
    seen = seen | set(os.listdir("/proc/self/task"))
runtime._openmp = lambda process: None
for f in 3 * images:
    rof(f)
helpers = [each for each in threading.enumerate() if each.name.startswith("tvlayers")]
for each in helpers:
    each.join(0.1)  # those of a pool that was replaced
print(len(seen - first), sum(each.is_alive() for each in helpers))
"""


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_solves_of_many_sizes_keep_to_one_set_of_threads(run_python):
    started, helpers = map(int, run_python(THREADS).split())
    assert started == 0
    assert 0 < helpers <= 5


INTERRUPTED = """
import signal, threading, torch, tvlayers
from tvlayers._backends.cpu import runtime
from tvlayers._support import progress

signal.signal(signal.SIGINT, signal.default_int_handler)
torch.set_num_threads(2)
f = torch.rand(1, 1, 256, 256)
quick = tvlayers.ROF(iterations=9)
expected = quick(f)
for route in ("openmp", "pool"):
    if route == "pool":
        runtime._openmp = lambda process: None
    for options in ({"iterations": 10**9}, {"iterations": 10**9, "tol": 1e-300}):
        try:
            print("solving", flush=True)
            tvlayers.ROF(solver="chambolle", **options)(f.double().requires_grad_())
        except KeyboardInterrupt:
            print(torch.equal(quick(f), expected), flush=True)

def after_the_main_thread():
    threading.main_thread().join()
    print(torch.equal(quick(f), expected), flush=True)

threading.Thread(target=after_the_main_thread).start()
"""


@pytest.mark.thorough
def test_ctrl_c_ends_a_long_solve_and_leaves_the_layer_usable(start_python):
    process = start_python(INTERRUPTED)
    with ThreadPoolExecutor(1) as reader:

        def line():
            return reader.submit(process.stdout.readline).result(timeout=120).strip()

        try:
            for _ in range(4):
                assert line() == "solving"
                time.sleep(0.5)
                process.send_signal(signal.SIGINT)
                assert line() == "True"
            assert line() == "True"  # the pool takes no more work by now
            assert process.wait(60) == 0
        finally:
            process.kill()


def test_pool_waits_for_its_helpers_through_repeated_interrupts(monkeypatch):
    started, finished = threading.Event(), []

    def work(job):
        if threading.current_thread() is threading.main_thread():
            started.wait(60)
            return
        started.set()
        for _ in range(3):
            time.sleep(0.05)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)
        time.sleep(0.05)
        finished.append(job)

    monkeypatch.setattr(runtime, "_openmp", lambda process: None)
    monkeypatch.setattr(runtime, "_callable", lambda address: work)
    before = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            runtime.dispatch("job", 2)
        assert finished == ["job"]
    finally:
        signal.signal(signal.SIGUSR1, before)


FORKS = """
import os, signal, threading, time, torch, tvlayers
from tvlayers._solvers import method

ROF, f = tvlayers.ROF, torch.rand(8, 8)


def child_solves_while_a_thread_is_in(owner, name, **options):
    def slow(*arguments, **keywords):
        if threading.current_thread() is thread and not inside.is_set():
            inside.set()
            time.sleep(0.2)
        return original(*arguments, **keywords)

    inside, original = threading.Event(), getattr(owner, name)
    setattr(owner, name, slow)
    (thread := threading.Thread(target=ROF(**options), args=(f,))).start()
    assert inside.wait(60)
    if not (child := os.fork()):
        signal.alarm(60)
        os._exit(not torch.allclose(ROF(**options)(f).mean(), f.mean()))
    thread.join()
    print(os.waitpid(child, 0)[1])


import llvmlite.binding as llvm

child_solves_while_a_thread_is_in(llvm, "get_host_cpu_name", iterations=2)  # an import
child_solves_while_a_thread_is_in(llvm, "create_mcjit_compiler", iterations=2, solver="fista")
child_solves_while_a_thread_is_in(method, "graph_of", iterations=2, solver="chambolle")
"""


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_fork_while_another_thread_imports_compiles_or_traces(run_python):
    assert run_python(FORKS).split() == ["0"] * 3
