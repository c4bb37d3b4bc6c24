"""Which backend "auto" takes, and the check that it makes of each kernel."""

import shutil
import subprocess
import sys
import threading
from functools import cache
from unittest.mock import patch

import pytest
import torch

import tvlayers
from benchmarks.gpu_tally import counting
from tests.backends.gpu.cases import OPTIONS, Case, assert_same
from tests.cases import MODELS
from tvlayers import _backends
from tvlayers._backends import checked, choose
from tvlayers._backends.gpu import announcement, engine, gather, jit
from tvlayers._layer import minimise
from tvlayers._support.constants import Recent

CUDA = torch.device("cuda")
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture
def trials(device, monkeypatch):
    """Makes "auto" choose as on CUDA, with nothing checked yet. Collects the errors it measures."""
    errors, measure = [], engine.disagreement

    def noted(*arguments):
        errors.append(measure(*arguments))
        return errors[-1]

    monkeypatch.setattr(minimise, "choose", lambda backend, _: choose(backend, CUDA))
    monkeypatch.setattr(checked, "_verdicts", Recent(99))
    monkeypatch.setattr(engine, "disagreement", noted)
    monkeypatch.setitem(checked.trials.SHAPES, 2, (2, 1, 7, 9))  # half as much to interpret
    return errors


def miscompile(monkeypatch, old, new, only_tiles=False):
    @cache
    def changed(kernel):
        spared = only_tiles and not kernel.resident
        return kernel if spared else jit.Kernel(kernel.source.replace(old, new), kernel.resident)

    launch = jit.Launcher.__call__
    monkeypatch.setattr(
        jit.Launcher, "__call__", lambda self, x, *rest: launch(self, changed(x), *rest)
    )


def test_auto_takes_triton_on_cuda_only(triton):
    assert _backends.runner(choose("auto", CUDA)) is checked.on_gpu
    assert [choose("auto", torch.device(name)) for name in ("mps", "xpu")] == ["torch", "torch"]


@pytest.mark.parametrize("name", ["cpu", "mps"])
def test_triton_refuses_other_devices(triton, monkeypatch, name):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(ValueError, match=f"needs CUDA tensors, but f is on {name}"):
        choose("triton", torch.device(name))


@pytest.mark.thorough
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


SOUND = [*(Case(model, 1) for model in MODELS[2:]), *OPTIONS[:4]]


@pytest.mark.usual(1)
@pytest.mark.parametrize("case", SOUND, ids=str)
def test_sound_kernels_pass_with_a_wide_margin(device, trials, case):
    options = case.options | {"iterations": 1, "spacing": None}
    Case(case.model, 1, options, case.given, (1, 1, 9), torch.float32).results("auto", device, True)
    assert 0 < max(trials) < 1 / 20


@pytest.mark.thorough
def test_a_step_that_cancels_a_lot_is_not_mistaken_for_a_bad_kernel(device, trials):
    options = {"iterations": 1, "couple_channels": True, "spacing": (0.01,)}
    Case("InfConv", 1, options, ("kernel",), (1, 2, 3), torch.float32).results("auto", device)
    assert 0 < max(trials) < 1 / 5


@pytest.mark.usual(1)
@pytest.mark.parametrize("shape", [(2, 1, 7, 9), (1, 1, 17, 16)], ids=str)
@pytest.mark.parametrize("device", ["cpu"], indirect=True)
def test_the_very_kernels_are_checked_once_and_then_used(
    trials, kernels, largest_tile, monkeypatch, shape
):
    largest_tile(256)
    case, random_state = Case("ROF", options={"iterations": 3}, shape=shape), torch.get_rng_state()
    launch, tried, used = engine.run_plan, set(), set()

    def noted(made, *arguments, **keywords):
        kernels.clear()
        results = launch(made, *arguments, **keywords)
        (tried if made.routine in made.recipe.trials else used).update(kernels)
        return results

    monkeypatch.setattr(engine, "run_plan", noted)
    first, count = case.results("auto"), len(trials)
    assert any("tl.gather" in source for source in used)
    assert used <= tried
    assert torch.equal(torch.get_rng_state(), random_state)
    monkeypatch.setattr(checked, "plain", None)
    torch.testing.assert_close(case.results("auto"), first, rtol=0, atol=0)
    assert len(trials) == count


@pytest.mark.thorough
def test_a_bad_tile_gives_way_to_sweeps(device, trials, largest_tile, monkeypatch):
    largest_tile(256)
    miscompile(monkeypatch, "tl.rsqrt(", "1.02 * tl.rsqrt(", only_tiles=True)
    monkeypatch.setattr(checked, "plain", None)
    case = Case("ROF", shape=(1, 1, 17, 16), dtype=torch.float32)
    with pytest.warns(RuntimeWarning, match="so every iteration goes through memory"):
        found = case.results("auto", device)
    assert_same(found, case.results("torch"))


@pytest.mark.parametrize(
    "compiler",
    [None, shutil.which("false"), "absent-cc", __file__],
    ids=["none", "a failing one", "an absent one", "no program"],
)
def test_a_missing_c_compiler_is_named(trials, monkeypatch, tmp_path, compiler):
    from triton.runtime import build

    class Starting:
        @property
        def active(self):  # a driver begins by building its own helpers
            build.compile_module_from_src("int x;", "helpers")

    monkeypatch.delenv("CC", raising=False)
    if compiler:  # as it does without Python's headers
        monkeypatch.setenv("CC", compiler)
    if hasattr(build, "_find_compiler"):  # whose answer Triton would keep for the other tests
        monkeypatch.setattr(build, "_find_compiler", build._find_compiler.__wrapped__)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr("triton.runtime.driver", Starting())
    monkeypatch.setattr(jit.Kernel, "interpret", jit.Kernel.launch)
    with pytest.raises(RuntimeError, match=r"needs a C compiler.*install gcc"):
        Case("ROF").results("triton")
    with pytest.warns(RuntimeWarning, match="plain torch is used.*needs a C compiler"):
        assert_same(Case("ROF").results("auto"), Case("ROF").results("torch"))


@pytest.mark.usual(1)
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
    with pytest.warns(RuntimeWarning, match=message) as said:
        found = case.results("auto", device)
    assert "plain torch is used" in str(said[-1].message)
    assert_same(found, case.results("torch"))
    assert_same(case.results("auto", device), found)


def test_running_out_of_memory_is_not_held_against_a_kernel(device, trials, monkeypatch):
    def fail(*arguments, **keywords):
        raise torch.OutOfMemoryError

    monkeypatch.setattr(engine, "run_plan", fail)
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


@pytest.mark.thorough
@pytest.mark.parametrize("device", ["cpu"], indirect=True)
def test_a_warm_up_checks_the_kernels_of_a_captured_default_call(trials, monkeypatch):
    case = Case("ROF", 1, {"iterations": None, "solver": "adaptive", "lam": 1e-3}, shape=(1, 1, 5))
    monkeypatch.setattr("tvlayers._backends.executor.BLIND_LIMIT", 12)
    monkeypatch.setattr("tvlayers._support.constants.is_on_side_stream", lambda like: True)
    monkeypatch.setattr("tvlayers._solvers.solver._warmed_up", Recent(9))
    expected = case.results("auto")
    assert trials
    monkeypatch.setattr(checked.torch_private, "is_capturing", lambda device: True)
    monkeypatch.setattr(checked, "plain", None)
    torch.testing.assert_close(case.results("auto"), expected, rtol=1e-2, atol=1e-3)


def test_a_bad_resampling_kernel_gives_way_to_plain_torch(device, trials, monkeypatch):
    like = torch.empty(1, device=device)
    assert _backends.gather_of("checked triton", like)
    miscompile(monkeypatch, "in range(p5)", "in range(1)")
    with pytest.warns(RuntimeWarning, match="differs from plain torch"):
        assert _backends.gather_of("checked triton", like.double()) is None


@pytest.mark.usual(2)
@pytest.mark.parametrize("backward", ["unrolled", "implicit"])
@pytest.mark.parametrize("iterations", [3, None])
@pytest.mark.parametrize("model", ["ROF", "TGV", "InfConv", "TVHs", "TVStokes"])
def test_every_kernel_of_a_call_is_tried_first(triton, monkeypatch, model, iterations, backward):
    def noted_plan(made, tensors, like, first):
        checks.add((made.recipe, engine.variant_of(made, tensors, like)))
        return run_plan(made, tensors, like, first)

    f = torch.rand(2, 1, 64, 68, requires_grad=True)
    layer = getattr(tvlayers, model)(iterations=iterations, backward=backward, backend="triton")
    launched, checks, run_plan = set(), set(), engine.run_plan
    monkeypatch.setattr(jit.Launcher, "__call__", lambda self, kernel, *_: launched.add(kernel))
    with patch.object(engine, "run_plan", noted_plan), counting(values=not iterations):
        layer(f).square().sum().backward()
    used = set(launched)
    launched.clear()
    monkeypatch.setattr(engine, "statuses_in", lambda statuses: [0, 1])
    monkeypatch.setattr(jit, "compiles_to_ptx", lambda like: True)  # as while it was counted
    gather.error_of(f.detach())
    for recipe, variant in checks:
        engine.error_of(recipe, variant, f.detach())
    assert len(used) >= 5
    assert used <= launched


def test_a_long_compilation_is_announced_once_and_a_short_one_never(monkeypatch, caplog):
    monkeypatch.setattr(announcement, "_said", said := threading.Event())
    monkeypatch.setattr(announcement, "_spent", 0.0)
    with announcement.announced():
        pass
    assert not caplog.messages
    monkeypatch.setattr(announcement, "PATIENCE", 0.01)
    for _ in range(2):
        with announcement.announced():
            assert said.wait(10)  # so it comes while the compiler is still at work
    assert caplog.messages == [announcement.MESSAGE]
