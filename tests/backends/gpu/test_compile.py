"""The kernels compile for GPUs that are not here, and keep their values in registers.

With TVLAYERS_ALL_KERNELS=1 this covers every model, dimension and target, which takes minutes.
"""

import os

import pytest
import torch

import tvlayers
from tests.backends.gpu.cases import IMPLICIT, OPTIONS, Case
from tests.backends.gpu.driver import TARGETS
from tests.cases import MODELS
from tvlayers._backends.gpu import engine, jit
from tvlayers._backends.gpu.emit import BLOCK, Variant
from tvlayers._backends.stages import split
from tvlayers._ir.expr import Graph, maximum, symbol

SINGLE = torch.float32
SOME = [
    ("sm_80", Case("ROF", 2, dtype=SINGLE)),
    ("sm_90", Case("TVTV2", 3)),
    ("sm_90", Case("TGV", 2, IMPLICIT, dtype=SINGLE)),
    ("sm_80", Case("TVHs", 2, IMPLICIT, dtype=SINGLE)),
    (
        "sm_80",
        Case("ROF", 2, {"couple_channels": True} | IMPLICIT, shape=(1, 200, 3, 3), dtype=SINGLE),
    ),
    ("gfx942", Case("TV2", 3, dtype=SINGLE)),
]
DEFAULTS = [(model, dims) for model in MODELS for dims in (1, 2, 3)]
COLOUR = [
    Case(model, dims, {"couple_channels": True}, shape=(1, 3, *[5] * dims), dtype=SINGLE)
    for model in ("ROF", "TVTV2", "TGV")
    for dims in (2, 3)
]
ALL = [
    *((target, Case(*each, dtype=SINGLE)) for target in TARGETS for each in DEFAULTS),
    *(("sm_90", Case(*each)) for each in DEFAULTS),
    *(("sm_80", case) for case in OPTIONS + COLOUR),
]


@pytest.mark.parametrize(
    ("target", "case"), ALL if os.environ.get("TVLAYERS_ALL_KERNELS") else SOME, ids=str
)
@pytest.mark.usefixtures("short_repair")
def test_no_kernel_spills(compile_for, target, case):
    driver = compile_for(target)
    case.results("triton", full=True)
    binaries = driver.binaries()
    print(f"{target} {case}: registers {[each.registers for each in binaries]}")
    assert len(binaries) >= 4
    assert driver.threads == {BLOCK}  # whether a warp has 32 of them or 64
    assert all(each.registers > 0 for each in binaries)
    assert [each for each in binaries if each.spilled] == []


def test_64_bit_indices_compile(compile_for, monkeypatch):
    driver = compile_for("sm_90")
    monkeypatch.setattr(engine, "NARROW_PIXELS", 0)
    Case("ROF", 3, dtype=SINGLE).results("triton")
    assert {each.spilled for each in driver.binaries()} == {0}


@pytest.mark.parametrize(
    ("target", "limit"), [("sm_80", {"maxnreg": 24}), ("gfx942", {"waves_per_eu": 8})]
)
def test_a_spill_would_be_seen(compile_for, monkeypatch, target, limit):
    driver = compile_for(target)
    monkeypatch.setattr(jit, "OPTIONS", jit.OPTIONS | limit)
    # Every result needs the sum of all the inputs, so they are all alive at once.
    fields = [symbol(str(n)) for n in range(40)]
    (stage,) = split(Graph({str(n): x * sum(fields) for n, x in enumerate(fields)}), 1, 1)
    buffers = [torch.empty(8, dtype=torch.float64)] * (2 * len(fields))
    jit.kernel_for(stage, Variant(64, 32)).launch(1, *buffers, 0, 8, 8)
    assert driver.binaries()[0].spilled > 0


def test_one_binary_serves_every_size_alignment_and_iteration(compile_for):
    driver = compile_for("sm_80")
    layer = tvlayers.ROF(iterations=18, backend="triton")
    layer(torch.rand(1, 1, 7, 9))
    compiled = len(driver.images)
    for f in (torch.rand(1, 1, 1, 1), torch.rand(16, 16, 16, 16), torch.rand(2, 1, 7, 9)[1:]):
        layer(f)
    assert len(driver.images) == compiled == 3  # zeros, the step, and from the state to u


def test_launches_go_to_the_current_stream(compile_for):
    driver = compile_for("sm_80")
    tvlayers.ROF(iterations=2, backend="triton")(torch.rand(3, 1, BLOCK + 1, 1))
    assert set(driver.launches) == {((4, 1, 1), f"current stream of {driver.device}")}


def test_compiled_code_keeps_nans_and_float64_constants(compile_for):
    """The interpreter computes with NumPy, and so shows neither."""
    compile_for("sm_80")
    (stage,) = split(Graph({"y": maximum(symbol("x") * 0.1, symbol("floor"))}), 1, 1)
    buffers = [torch.empty(8, dtype=torch.float64)] * 3
    kernel = jit.kernel_for(stage, Variant(64, 32)).compiled
    ptx = kernel.warmup(*buffers, 0, 8, 8, grid=(1,), **jit.OPTIONS).asm["ptx"]
    assert "0d3FB999999999999A" in ptx
    assert "setp.lt.f64" in ptx
    assert "max.f64" not in ptx
