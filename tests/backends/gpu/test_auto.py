"""Which backend "auto" takes, and the check that it makes of each kernel."""

import subprocess
import sys

import pytest
import torch

from tests.backends.gpu.cases import OPTIONS, Case, assert_same
from tests.cases import MODELS
from tvlayers import _backends
from tvlayers._backends import checked, choose
from tvlayers._backends.gpu import engine, jit
from tvlayers._backends.gpu.emit import emit
from tvlayers._layer import minimise

CUDA = torch.device("cuda")
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture
def trials(device, monkeypatch):
    """Makes "auto" choose as on CUDA, with nothing checked yet. Collects the errors it measures."""
    errors, measure = [], checked.disagreement

    def noted(*arguments):
        errors.append(measure(*arguments))
        return errors[-1]

    monkeypatch.setattr(minimise, "choose", lambda backend, _: choose(backend, CUDA))
    monkeypatch.setattr(checked, "_verdicts", {})
    monkeypatch.setattr(checked, "disagreement", noted)
    return errors


def miscompile(monkeypatch, old, new):
    def kernel_for(*arguments):
        return jit.Kernel(emit(*arguments).replace(old, new))

    monkeypatch.setattr(engine, "kernel_for", kernel_for)


def test_auto_takes_triton_on_cuda_only(triton):
    assert _backends.runner(choose("auto", CUDA)) is checked.on_gpu
    assert [choose("auto", torch.device(name)) for name in ("mps", "xpu")] == ["torch", "torch"]


@pytest.mark.parametrize("name", ["cpu", "mps"])
def test_triton_refuses_other_devices(triton, monkeypatch, name):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(ValueError, match=f"needs CUDA tensors, but f is on {name}"):
        choose("triton", torch.device(name))


def test_without_triton_the_package_imports_and_uses_plain_torch():
    script = """
import sys; sys.modules["triton"] = None
import pytest, torch, tvlayers
from tvlayers._backends import choose
with pytest.warns(UserWarning, match="Triton is not installed"):
    backend = choose("auto", torch.device("cuda"))
print(backend, tvlayers.ROF(backend=backend)(torch.ones(4, 4)).mean().item())
with pytest.raises(ImportError, match="needs the triton package"):
    tvlayers.ROF(backend="triton")(torch.ones(4, 4))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.split() == ["torch", "1.0"], done.stderr
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("case", [*(Case(model, 1) for model in MODELS[2:]), *OPTIONS[:4]], ids=str)
def test_sound_kernels_pass_with_a_wide_margin(device, trials, case):
    options = case.options | {"iterations": 1, "spacing": None}
    Case(case.model, 1, options, case.given, (1, 1, 9), torch.float32).results("auto", device, True)
    assert 0 < max(trials) < 1 / 20


def test_a_step_that_cancels_a_lot_is_not_mistaken_for_a_bad_kernel(device, trials):
    options = {"iterations": 1, "couple_channels": True, "spacing": (0.01,)}
    Case("InfConv", 1, options, ("kernel",), (1, 2, 3), torch.float32).results("auto", device)
    assert 0 < max(trials) < 1 / 5


def test_each_kernel_is_checked_once_and_then_used(device, trials, monkeypatch):
    case, random_state = Case("ROF", options={"iterations": 2}), torch.get_rng_state()
    first = case.results("auto", device)
    assert len(trials) == 5  # zeros, the step, from the state to u, and those two backwards
    assert torch.equal(torch.get_rng_state(), random_state)
    monkeypatch.setattr(checked, "plain", None)
    torch.testing.assert_close(case.results("auto", device), first, rtol=0, atol=0)
    assert len(trials) == 5


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("tl.rsqrt(", "1.02 * tl.rsqrt(", "differs from plain torch"),
        ("tl.rsqrt(", 'float("nan") * tl.rsqrt(', "differs from plain torch by nan"),
        ("tl.rsqrt(", "tl.missing(", "failed to compile or run"),
    ],
)
def test_a_bad_kernel_warns_once_and_gives_way_to_plain_torch(
    device, trials, monkeypatch, old, new, message
):
    miscompile(monkeypatch, old, new)
    case = Case("ROF", options={"iterations": 2}, dtype=torch.float32)
    with pytest.warns(RuntimeWarning, match=message):
        found = case.results("auto", device)
    assert_same(found, case.results("torch"))
    assert_same(case.results("auto", device), found)


def test_running_out_of_memory_is_not_held_against_a_kernel(device, trials, monkeypatch):
    def fail(*arguments):
        raise torch.OutOfMemoryError

    monkeypatch.setattr(engine, "run_as", fail)
    with pytest.raises(torch.OutOfMemoryError):
        Case("ROF").results("auto", device)
    assert not checked._verdicts


def test_no_check_is_made_during_a_capture(device, trials, monkeypatch):
    monkeypatch.setattr(checked.torch_private, "is_capturing", lambda device: True)
    with pytest.warns(RuntimeWarning, match="run the layer once before the capture"):
        found = Case("ROF").results("auto", device)
    assert_same(found, Case("ROF").results("torch"))
    assert not trials
    assert not checked._verdicts
