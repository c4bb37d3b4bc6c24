"""A call with `iterations` never makes the host wait, and a capture reads nothing in any call.

The Triton backend runs on CPU tensors here, which stand for a GPU's, and launches nothing.
"""

import traceback
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from functools import cache, partial
from operator import methodcaller
from unittest.mock import patch

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import tvlayers
from benchmarks.gpu_tally import counting
from tests.backends.gpu.cases import IMPLICIT, OPTIONS, Case
from tests.cases import MODELS
from tvlayers._backends.planes import by_groups
from tvlayers._linops.fingerprint import Fingerprint
from tvlayers._solvers import solver
from tvlayers._solvers.multilevel import levels
from tvlayers._support import constants, torch_private

pytestmark = pytest.mark.usefixtures("triton", "short_repair")

# What passes no dispatcher on the CPU, and the operations that bring numbers from the host.
METHODS = "tolist", "cpu", "numpy", "__array__"
OPERATIONS = "lift_fresh", "randn", "_linalg_check_errors"
WAITING = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


class Waits(TorchDispatchMode):
    """Lists where the host would read a GPU's tensor, or build one from its own numbers."""

    def __init__(self):
        super().__init__()
        self.found = []

    def note(self, what):
        frames = [x for x in traceback.extract_stack() if "/tvlayers/_" in x.filename]
        self.found.append((what, *(f"{x.filename}:{x.lineno}" for x in frames[-2:])))

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        name = operator.overloadpacket.__name__
        waits = name in OPERATIONS or not WAITING.isdisjoint(operator.tags)
        if name in ("index", "index_put", "index_put_"):
            waits = any(x is not None and x.dtype == torch.bool for x in args[1])
        if waits:
            self.note(name)
        return operator(*args, **kwargs or {})


@contextmanager
def watching():
    def noting(name, method):
        return lambda *args, **keywords: waits.note(name) or method(*args, **keywords)

    with ExitStack() as stack, Waits() as waits, counting(values=False):
        for name in METHODS:
            stand_in = noting(name, getattr(torch.Tensor, name))
            stack.enter_context(patch.object(torch.Tensor, name, stand_in))
        yield waits.found


def waits_of(call, captured, monkeypatch):
    """Return the waits of a second call, or of a capture that follows a warm-up."""
    monkeypatch.setattr("tvlayers._backends.executor.BLIND_LIMIT", 12)
    monkeypatch.setattr(constants, "is_on_side_stream", lambda like: captured)
    for kept in ("_constants", "_buffers"):
        monkeypatch.setattr(constants, kept, constants.Recent(constants.MOST_BYTES))
    monkeypatch.setattr(solver, "_warmed_up", constants.Recent(9))
    monkeypatch.setattr(levels, "COARSE_ITERATIONS", dict.fromkeys(levels.COARSE_ITERATIONS, 2))
    monkeypatch.setattr(levels, "_kept_levels", cache(levels._levels))
    with counting(values=False), torch_private.as_if_captured() if captured else nullcontext():
        call()
    monkeypatch.setattr(torch_private, "is_capturing", lambda device: captured)
    with watching() as found:
        call()
    return set(found)


def both_passes(layer, f, full=False, **given):
    u = layer.solve(f, **given).u if full else layer(f, **given)
    leaves = (x for x in tree_leaves([f, given, list(layer.parameters())]) if torch.is_tensor(x))
    torch.autograd.grad(u.abs().sum(), [x for x in leaves if x.requires_grad], allow_unused=True)


def counted(case, mode):
    """Return a case with a count of iterations, or as a default call."""
    return replace(case, options=case.options | {"iterations": None if mode == "default" else 2})


MODES = pytest.mark.parametrize("mode", ["eager", "captured", "default"])
REFLECT, LONG = {"kernel_boundary": "reflect"}, (2, 1, 70)
SOLVERS = "pdhg", "admm", "fista", "chambolle", "adaptive", "multigrid"
CASES = [
    *(Case(model, 2, options) for model in MODELS for options in ({}, IMPLICIT)),
    *(Case("ROF", 1, {"solver": x} | y, shape=LONG) for x in SOLVERS for y in ({}, IMPLICIT)),
    *(Case("ROF", 1, {"fidelity": x}, ("mask",), LONG) for x in ("l2", "l1", "poisson")),
    *(Case("TV2", 1, {"boundary": x} | REFLECT, ("kernel",)) for x in ("free", "periodic")),
    *(Case("ROF", 1, {"solver": x} | REFLECT, ("kernel",)) for x in ("auto", "admm", "adaptive")),
    Case("ROF", 1, {"bregman": 1} | REFLECT | IMPLICIT, ("kernel", "mask")),
    Case("ROF", 1, {"bounds": (0, 1)}, ("init", "mask", "lam")),
    Case("ROF", 1, {"mode": "sharpen"}, ("init",)),
    Case("ROF", 1, dtype=torch.float32, shape=LONG),
    *OPTIONS,
]


@pytest.mark.usual(4)
@MODES
@pytest.mark.parametrize("case", CASES, ids=str)
def test_neither_pass_waits(case, mode, monkeypatch):
    layer = counted(case, mode).layer("triton")
    inputs = {name: x.requires_grad_() for name, x in case.inputs().items()}
    call = partial(both_passes, layer, full=True, **inputs)
    assert not waits_of(call, mode != "eager", monkeypatch)


@pytest.mark.usual(1)
@MODES
@pytest.mark.parametrize("options", [{}, {"fidelity": "poisson"} | IMPLICIT], ids=str)
def test_nor_do_the_bounds_of_a_call(options, mode, monkeypatch):
    case = counted(Case("ROF", 1, options, shape=LONG), mode)
    bounds = 0.1, (1 + torch.rand(70).double()).requires_grad_()
    call = partial(both_passes, case.layer("triton"), case.inputs()["f"], full=True, bounds=bounds)
    assert not waits_of(call, mode != "eager", monkeypatch)


def test_multigrid_knows_the_way_back_without_a_look(monkeypatch):
    layer = tvlayers.ROF(dims=1, solver="multigrid", iterations=2, backend="triton")
    call = partial(both_passes, layer, torch.rand(2, 1, 12, requires_grad=True))
    assert not waits_of(call, False, monkeypatch)


@pytest.mark.usual(2)
@MODES
@pytest.mark.parametrize("resumed", [False, True])
def test_nor_does_a_mirrored_kernel_that_is_not_learned(mode, resumed, monkeypatch):
    case = counted(Case("ROF", 1, {"solver": "adaptive"} | REFLECT), mode)
    f, given = case.inputs()["f"].requires_grad_(), {"kernel": torch.ones(3).double() / 3}
    given["init"] = case.layer("cpu").solve(f, **given) if resumed else None
    call = partial(both_passes, case.layer("triton"), f, **given)
    assert not waits_of(call, mode != "eager", monkeypatch)


def test_without_a_look_a_kernel_that_does_not_fit_its_start_gives_nan(monkeypatch):
    layer = tvlayers.ROF(dims=1, solver="adaptive", iterations=2, **REFLECT)
    f, even, skew = torch.rand(9), torch.ones(3) / 3, torch.arange(3) / 3
    start = layer.solve(f, kernel=even)
    expected = layer(f, kernel=even, init=start)
    monkeypatch.setattr(torch_private, "is_readable", lambda tensor: False)
    torch.testing.assert_close(layer(f, kernel=even, init=start), expected)
    assert layer(f, kernel=skew, init=start).isnan().all()


@pytest.mark.usual(1)
@MODES
@pytest.mark.parametrize("backward", ["unrolled", "implicit"])
@pytest.mark.parametrize("fidelity", ["l2", "poisson"])
def test_an_operator_waits_only_for_its_checks(mode, backward, fidelity, monkeypatch):
    if mode == "eager":
        monkeypatch.setattr(Fingerprint, "verify", lambda *_: None)
    case = counted(Case("ROF", 1, {"backward": backward, "fidelity": fidelity}), mode)
    operator = tvlayers.Operator(lambda x: 2 * x, lambda x: 2 * x)
    y = case.inputs()["f"].requires_grad_()
    call = partial(both_passes, case.layer("triton"), y, full=True, operator=operator)
    assert not waits_of(call, mode != "eager", monkeypatch)


@pytest.mark.thorough
@MODES
def test_a_transform_waits_only_for_its_checks(mode, monkeypatch):
    if mode == "eager":
        monkeypatch.setattr(Fingerprint, "verify", lambda *_: None)
    layer = tvlayers.Analysis(torch.nn.Conv1d(1, 3, 3, bias=False), iterations=2, backend="triton")
    call = partial(both_passes, layer, torch.rand(2, 1, 9, requires_grad=True), full=True)
    assert not waits_of(call, mode != "eager", monkeypatch)


def test_planes_with_one_label_cost_one_read():
    with watching() as found:
        by_groups(lambda label, tensors: tensors, torch.ones(2, 3, 1), {}, False)
    assert [what for what, *_ in found] == ["tolist"]


@pytest.mark.parametrize(
    "wait",
    [
        *(float, bool, np.asarray, torch.nonzero, torch.unique),
        *(methodcaller(name) for name in ("item", "tolist", "cpu", "numpy")),
        lambda x: x.equal(x),
        lambda x: x[x > 0],
        lambda x: x.index_put((x > 0,), x),
        lambda x: x.new_tensor([1.0]),
        lambda x: torch.from_numpy(np.ones(1)),
    ],
)
def test_a_wait_would_be_seen(wait):
    with watching() as found:
        wait(torch.ones(1))
    assert found
