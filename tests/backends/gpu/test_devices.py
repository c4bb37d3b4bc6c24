"""What a solve asks of its device, seen through fake CUDA tensors, which have no values to read."""

from contextlib import contextmanager

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensor, FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import tvlayers
from benchmarks.gpu_tally import counting
from tests.backends.gpu.cases import HOST_READS, IMPLICIT, NEEDS_CUDA, OPTIONS, Case
from tests.cases import MODELS
from tvlayers._backends.gpu import jit, tables
from tvlayers._solvers.solver import Solver
from tvlayers._torch import ops

CASES = [Case(model, 2, {"iterations": 1}) for model in MODELS]
CASES += [Case(model, dims, {"iterations": 1}) for model in ("ROF", "TVHs") for dims in (1, 3)]
CASES += [Case("ROF", 1, {"iterations": None}, shape=(2, 1, 7))]  # the default call
CASES += [Case("ROF", 2, {"iterations": 6}, shape=(1, 1, 65, 65))]  # tiles with halos
# Where there is a GPU, torch fakes only the devices that exist.
FAKED = torch.device("cuda", torch.cuda.device_count() - 1 if torch.cuda.is_available() else 1)


class Watcher(TorchDispatchMode):
    """Notes each operation, also inside the solve's own operators, which fake tensors skip."""

    def __init__(self, pull_back=False):
        super().__init__()
        self.pull_back, self.names, self.devices, self.dtypes = pull_back, [], set(), set()

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        name = operator.overloadpacket.__name__
        if operator.namespace == "tvlayers":
            args = Solver.named(args[0]), *args[1:]
            with self:
                results = getattr(ops, name)(*args)
                if name == "iterate" and self.pull_back:
                    self.backward(*args, results)
        else:
            results = operator(*args, **kwargs or {})
        self.names.append(name)
        for tensor in filter(torch.is_tensor, tree_leaves(results)):
            self.devices.add(tensor.device)
            self.dtypes.add(tensor.dtype)
        return results

    @staticmethod
    def backward(solver, inputs, results):
        """As autograd would call it; its engine does not start for CUDA without a GPU."""
        named = dict(zip((*solver.field_keys, *solver.scalar_keys), results, strict=True))
        names = *ops.saved_keys(solver), *solver.method.finish.outputs
        ops.derivative(solver, [*inputs, *map(named.get, names)], range(len(inputs)), (), ())


@pytest.fixture
def launches(triton, monkeypatch):
    """Instead of launching, notes the current device and those of the arguments."""
    found, current = [], [None]

    @contextmanager
    def select(device):
        current.append(device)
        yield
        current.pop()

    def launch(kernel, programs, *arguments):
        found.append({current[-1], *(x.device for x in arguments if torch.is_tensor(x))})

    def table(key, like, build):
        array = build()
        return like.new_empty(array.size, dtype=getattr(torch, array.dtype.name))

    # A fake tensor has no address, and no values that a table could be copied to.
    monkeypatch.setattr(FakeTensor, "data_ptr", lambda x: x.storage_offset() * x.itemsize)
    monkeypatch.setattr(tables, "on_device", table)
    monkeypatch.setattr(torch.cuda, "device", select)
    monkeypatch.setattr(jit.Kernel, "launch", launch)
    return found


def watch(case, backend, device, dtype=None):
    """Solves with a certificate, and on the meta device also runs autograd."""
    layer, samples = case.layer(backend), case.inputs()
    on_meta = device.type == "meta"

    def moved(tensor):
        empty = torch.empty(tensor.shape, device=device, dtype=dtype or tensor.dtype)
        return empty.requires_grad_(on_meta)

    inputs = {name: moved(tensor) for name, tensor in samples.items()}
    for name, weight in layer._parameters.items():
        layer._parameters[name] = moved(weight)
    with Watcher(pull_back=not on_meta) as watcher:
        u = layer.solve(**inputs).u
        if on_meta:
            u.sum().backward()
    assert not set(watcher.names).intersection(HOST_READS)
    assert watcher.devices == {device}
    return watcher


@contextmanager
def fake_cuda(case):
    """The case, with its layer and samples made beforehand, as both look at values."""
    made = {backend: case.layer(backend) for backend in ("triton", "torch")}
    samples = case.inputs()
    frozen = Case(case.model)
    frozen.layer, frozen.inputs = made.get, lambda: samples
    with FakeTensorMode():
        yield frozen


@pytest.mark.usual(3)
@pytest.mark.parametrize("case", CASES + OPTIONS, ids=str)
@pytest.mark.usefixtures("short_repair")
def test_kernels_stay_on_their_device_and_read_nothing_back(case, launches):
    if case.options.get("solver") == "multigrid":  # whose tables the host works out once
        with counting(values=False):
            case.results("triton")
    with fake_cuda(case) as frozen:
        watcher = watch(frozen, "triton", FAKED)
    assert {"iterate", "certify"} <= set(watcher.names)
    assert launches
    assert all(devices == {FAKED} for devices in launches)


@pytest.mark.usual(1)
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.usefixtures("short_repair")
def test_plain_torch_on_cuda_does_the_same_without_float64(model):
    with fake_cuda(Case(model, 1, {"iterations": 1} | IMPLICIT)) as frozen:
        watcher = watch(frozen, "torch", FAKED, torch.float32)
    assert not watcher.dtypes & {torch.float64, torch.complex128}


@pytest.mark.parametrize("case", [Case("TVHs", 1, given=("kernel",)), OPTIONS[3]], ids=str)
@pytest.mark.usefixtures("short_repair")
def test_so_does_autograd_on_any_other_device(case):
    case = Case(case.model, 1, case.options | {"iterations": 1}, case.given)
    watcher = watch(case, "auto", torch.device("meta"), torch.float32)
    assert not watcher.dtypes & {torch.float64, torch.complex128}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_weights_given_as_numbers_are_made_on_the_device(dtype):
    layer = tvlayers.TVTV2([0.1, 0.2], 0.1, dims=1, iterations=1).to("meta")
    f = torch.empty(1, 2, 9, dtype=dtype, device="meta")
    with Watcher() as watcher:
        layer(f)
        tvlayers.functional.rof(f, [0.1, 0.2], dims=1, iterations=1)
    assert watcher.devices == {f.device}
    assert (torch.float64 in watcher.dtypes) == (dtype == torch.float64)


def test_without_a_look_a_bad_weight_gives_nan_and_any_units_work(monkeypatch):
    f = Case("ROF", shape=(1, 1, 5, 6), dtype=torch.float32).inputs()["f"]
    layer = tvlayers.ROF(0.1, iterations=3, backend="torch")
    expected = layer(f)[0]
    units = torch.tensor([1e-25, 1e25, 0.0, 1.0, 1.0]).view(5, 1, 1, 1)
    lam = torch.tensor([1e-26, 1e24, 0.0, -1e-9, torch.inf]).view(5, 1, 1, 1)
    monkeypatch.setattr("tvlayers._support.torch_private.is_readable", lambda tensor: False)
    u = layer(f * units, lam=lam)
    torch.testing.assert_close(u[:2] / units[:2], expected.expand(2, -1, -1, -1))
    assert not u[2].any()
    assert u[3:].isnan().flatten(1).any(1).all()


def test_with_a_tolerance_the_host_looks_only_now_and_then():
    f = Case("ROF", shape=(1, 1, 12, 12)).inputs()["f"]
    with Watcher() as watcher:
        solution = tvlayers.ROF(0.3, tol=1e-9).solve(f)
    reads = sum(name in HOST_READS for name in watcher.names)
    assert 0 < reads < solution.iterations.item() / 5


@NEEDS_CUDA
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("backward", ["unrolled", "implicit"])
@pytest.mark.parametrize("model", MODELS)
def test_a_cuda_graph_captures_both_passes(triton, model, backward):
    case = Case(model, 2, {"backward": backward}, dtype=torch.float32)
    eager, f = case.layer("auto").cuda(), case.inputs()["f"].cuda().requires_grad_()
    sample = torch.rand_like(f, requires_grad=True)
    graphed = torch.cuda.make_graphed_callables(case.layer("auto").cuda(), (sample,))
    results = [layer(f) for layer in (graphed, eager)]
    torch.testing.assert_close(*[(u, *torch.autograd.grad(u.square().sum(), f)) for u in results])
