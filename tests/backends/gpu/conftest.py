"""These tests need no GPU. Where there is one, the comparisons with plain torch also run on it.

- Every model, dimension and option is compared with plain torch in Triton's interpreter.
- The runner in `tests/ptx`, which needs gcc, compares the compiled code in both passes. It records
  every access, and so finds races, faults of bounds or alignment, and divergent barriers. It cannot
  show a fault of NVIDIA's assembler.
- Fake CUDA tensors show that a call stays on one device, and reads nothing to the host.
- The binaries for sm_80, sm_90 and gfx942 must not spill registers, and must fit 48 KiB of shared
  memory. Only a few cases are compiled, unless TVLAYERS_ALL_KERNELS=1 is set for `test_compile.py`.
"""

from functools import cache

import pytest
import torch

from tests.backends.gpu.cases import NEEDS_CUDA
from tests.backends.gpu.driver import Driver
from tvlayers._backends.gpu import jit, plan, residency
from tvlayers._backends.gpu.source import THREADS
from tvlayers._solvers import quality
from tvlayers._solvers.certificate import gap


@pytest.fixture
def short_repair(monkeypatch):
    """Cuts the dual repair to one step, as the interpreter is slow and all steps run one kernel.

    What the methods have cached stays as it is.
    """
    count = gap.polish_count
    monkeypatch.setattr(gap, "polish_count", lambda problem: min(count(problem), 1))
    monkeypatch.setattr(quality, "certifying", cache(quality.certifying.__wrapped__))


@pytest.fixture
def largest_tile(monkeypatch):
    """Sets the most pixels of a tile, and of a plane that one program takes."""

    def limit(pixels):
        monkeypatch.setattr(plan, "_plan_for", cache(plan._plan_for.__wrapped__))
        monkeypatch.setattr(residency, "LARGEST_PATCH", pixels // THREADS)

    return limit


@pytest.fixture
def only_sweeps(largest_tile):
    """Makes small planes take the launches of large ones whose loops have no tile."""
    largest_tile(0)


def _copying(initialise, name_of):
    """Return an `__init__` that copies the attributes of an earlier object of the same name."""
    known = {}

    def quick(self, *arguments):
        if (name := name_of(*arguments)) not in known:
            initialise(self, *arguments)
            known[name] = dict(vars(self))
        vars(self).update(known[name])

    return quick


@pytest.fixture
def interpreter(interpreter, monkeypatch):
    """Spares the interpreter working out the same shapes and promotions for every operation."""
    from triton.language import block_type, tensor
    from triton.language.semantic import TritonSemantic

    def new_tensor(self, handle, kind):
        like_another(self, handle, kind)
        self.handle = handle

    def promoted(self, a, b, *rest, **keywords):
        alike = type(a) is type(b) is tensor and a.type.name == b.type.name and not a.dtype.is_ptr()
        return (a, b) if alike else promote(self, a, b, *rest, **keywords)

    promote = TritonSemantic.binary_op_type_checking_impl
    like_another = _copying(tensor.__init__, lambda handle, kind: kind.name)
    new_block = _copying(block_type.__init__, lambda kind, shape: (kind.name, *map(int, shape)))
    monkeypatch.setattr(tensor, "__init__", new_tensor)
    monkeypatch.setattr(block_type, "__init__", new_block)
    monkeypatch.setattr(TritonSemantic, "binary_op_type_checking_impl", promoted)


@pytest.fixture
def kernels(interpreter, monkeypatch):
    """Collects the source of each kernel that is launched."""
    sources, interpret = [], jit.Kernel.interpret

    def noted(kernel, *arguments):
        sources.append(kernel.source)
        interpret(kernel, *arguments)

    monkeypatch.setattr(jit.Kernel, "interpret", noted)
    return sources


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=NEEDS_CUDA)])
def device(request, triton):
    """Each place where the kernels can run: the interpreter, and a GPU if there is one."""
    if request.param == "cpu":
        request.getfixturevalue("interpreter")
    return torch.device(request.param)


@pytest.fixture
def compile_for(triton, monkeypatch, tmp_path):
    """Sends CPU tensors down the path of a real launch, to a driver that runs nothing."""

    def install(target):
        driver = Driver(target, tmp_path)
        monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
        drivers = triton.runtime.driver  # whose attribute is public in Triton 3.4
        monkeypatch.setattr(drivers, "_active" if "_active" in vars(drivers) else "active", driver)
        monkeypatch.setattr(jit, "interpreting", lambda: True)
        monkeypatch.setattr(jit.Kernel, "interpret", jit.Kernel.launch)
        # As on a GPU. Here the results are whatever was in memory, so no check may look at them.
        monkeypatch.setattr("tvlayers._support.torch_private.is_readable", lambda tensor: False)
        monkeypatch.setattr(jit, "compiles_to_ptx", lambda like: driver.target[0] == "cuda")
        if driver.target[0] == "hip":
            monkeypatch.setattr(jit, "RESIDENT_OPTIONS", {})  # as under torch for ROCm
        return driver

    return install
