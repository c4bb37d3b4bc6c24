"""The kernels compile for GPUs that are not here, and keep their values in registers.

With TVLAYERS_ALL_KERNELS=1 this slowly covers every model, dimension and target.
"""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
import torch

import tvlayers
from tests.backends.gpu.cases import IMPLICIT, OPTIONS, Case
from tests.backends.gpu.driver import SHARED_BYTES, TARGETS
from tests.cases import MODELS, thorough
from tvlayers._backends.gpu import engine, gather, jit
from tvlayers._backends.gpu.source import THREADS
from tvlayers._backends.trials import trial_of
from tvlayers._ir.expr import Graph, maximum, symbol

EVERYTHING = bool(os.environ.get("TVLAYERS_ALL_KERNELS"))
SINGLE = torch.float32
# The largest planes that one program takes, and some that need several.
WHOLE = {1: (1, 1, 4096), 2: (1, 1, 64, 64), 3: (1, 1, 16, 16, 16), 4: (1, 1, 8, 8, 8, 8)}
LARGE = {dims: (*shape[:-1], shape[-1] + 1) for dims, shape in WHOLE.items()}
# With six iterations the backward pass has each kind of loop.
LOOPS, DEFAULT = {"iterations": 6}, {"iterations": None}
SOME = [
    ("sm_80", Case("ROF", 2, DEFAULT, shape=WHOLE[2], dtype=SINGLE)),
    # These spill if a limit on the registers in `residency.py` is much higher.
    thorough("sm_90", Case("TGV", 2, LOOPS, shape=WHOLE[2], dtype=SINGLE)),
    thorough("sm_90", Case("TGV", 2, LOOPS, shape=(1, 1, 68, 68), dtype=SINGLE)),
    thorough("sm_90", Case("TVTV2", 2, LOOPS, shape=(1, 1, 67, 67), dtype=SINGLE)),
    thorough("gfx942", Case("ROF", 2, LOOPS, shape=LARGE[2], dtype=SINGLE)),
    thorough("sm_90", Case("TGV", 1, LOOPS, shape=LARGE[1], dtype=SINGLE)),
    thorough("sm_80", Case("TVHs", 2, IMPLICIT)),
    thorough("sm_90", Case("TV2", 3, shape=LARGE[3], dtype=SINGLE)),
]
DEFAULTS = [
    Case(model, dims, DEFAULT, shape=shapes[dims], dtype=SINGLE)
    for model in MODELS
    for dims in (1, 2, 3)
    for shapes in ((WHOLE, LARGE) if model in ("ROF", "TV2", "TVTV2", "TGV") else (LARGE,))
]
PATCHES = [
    Case(model, 2, LOOPS, shape=(1, 1, side, side), dtype=SINGLE)
    for model in ("ROF", "TV2", "TVTV2", "TGV")
    for side in (55, 67, 68)
]
COLOUR = [
    Case(model, 2, LOOPS | {"couple_channels": True}, shape=(1, 3, 65, 65), dtype=SINGLE)
    for model in ("ROF", "TVTV2", "TGV")
]
ALL = [
    *((target, case) for target in TARGETS for case in DEFAULTS),
    *(("sm_90", replace(case, dtype=torch.float64)) for case in DEFAULTS if case.dims == 2),
    *(
        ("sm_80", replace(x, options=x.options | LOOPS, shape=LARGE[x.dims], dtype=SINGLE))
        for x in OPTIONS
    ),
    *((target, case) for target in ("sm_80", "sm_90") for case in PATCHES),
    *(("sm_80", case) for case in COLOUR),
]


@pytest.fixture
def capturing(monkeypatch):
    """No kernel runs here, so nothing may depend on a value. That is how a capture goes."""
    monkeypatch.setattr("tvlayers._support.torch_private.is_capturing", lambda device: True)
    monkeypatch.setattr("tvlayers._backends.executor.BLIND_LIMIT", 12)


def run_graph(graph, shape=(1, 1, 8)):
    like = torch.empty(shape, dtype=torch.float64)
    engine.run(trial_of(graph, 1, False), dict.fromkeys(graph.inputs, like), like, 0)


@pytest.mark.thorough
@pytest.mark.parametrize(("target", "case"), ALL if EVERYTHING else SOME, ids=str)
@pytest.mark.usefixtures("capturing", "short_repair")
def test_no_kernel_spills_or_wants_too_much_shared_memory(compile_for, target, case):
    driver = compile_for(target)
    case.results("triton", full=EVERYTHING or target == "sm_80")
    binaries = driver.binaries()
    print(f"{target} {case}: {[each[:2] for each in binaries]}")
    assert len(binaries) >= 2  # of either pass
    assert driver.threads == {THREADS}  # whether a warp has 32 of them or 64
    assert all(each.registers > 0 for each in binaries)
    known = (case.model, case.shape, target) == ("TVTV2", WHOLE[3], "sm_80")  # see the manual
    assert max(each.spilled for each in binaries) <= 8 * known
    assert max(x.shared + y for x, y in zip(binaries, driver.shared, strict=True)) <= SHARED_BYTES


@pytest.mark.thorough
def test_64_bit_indices_and_resampling_compile(compile_for, monkeypatch):
    driver = compile_for("sm_90")
    monkeypatch.setattr(jit, "NARROW_PIXELS", 0)
    tvlayers.ROF(dims=1, iterations=2, backend="triton")(torch.rand(LARGE[1]))
    gather.error_of(torch.empty(1))
    assert {each.spilled for each in driver.binaries()} == {0}


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("target", "limit"), [("sm_80", {"maxnreg": 24}), ("gfx942", {"waves_per_eu": 8})]
)
def test_a_spill_would_be_seen(compile_for, monkeypatch, target, limit):
    driver = compile_for(target)
    monkeypatch.setattr(jit, "OPTIONS", jit.OPTIONS | limit)
    # Every result needs the sum of all the inputs, so they are all alive at once.
    fields = [symbol(str(n)) for n in range(40)]
    run_graph(Graph({str(n): x * sum(fields) for n, x in enumerate(fields)}))
    assert driver.binaries()[0].spilled > 0


@pytest.mark.thorough
def test_few_binaries_serve_every_size_alignment_and_count(compile_for):
    driver = compile_for("sm_80")
    for count, f in [
        (18, torch.rand(1, 1, 7, 9)),
        (2, torch.rand(1, 1, 1, 1)),
        (99, torch.rand(16, 16, 16, 16)),
        (7, torch.rand(2, 1, 7, 9)[1:]),
    ]:
        tvlayers.ROF(iterations=count, backend="triton")(f)
    assert driver.launches == [((n, 1, 1), driver.stream) for n in (1, 1, 256, 1)]
    assert len(driver.images) == 1
    for count, shape in [(18, (1, 1, 72, 92)), (7, (3, 2, 4, 5000)), (32, (1, 1, 256, 256))]:
        tvlayers.ROF(iterations=count, backend="triton")(torch.rand(shape))
    assert len(driver.images) == 1 + 3  # zeros, the tile, and from the state to u


def test_compiled_code_keeps_nans_and_float64_constants(compile_for):
    """The interpreter computes with NumPy, and so shows neither."""
    driver = compile_for("sm_80")
    run_graph(Graph({"y": maximum(symbol("x") * 0.1, symbol("floor"))}))
    (ptx,) = (path.read_text() for path in driver.cache.rglob("*.ptx"))
    assert "0d3FB999999999999A" in ptx
    assert "setp.lt.f64" in ptx
    assert "max.f64" not in ptx


def test_a_call_s_kernels_compile_together_and_only_a_needed_one_s_error_is_raised(compile_for):
    driver, source = compile_for("sm_80"), 'def kernel(n: "i32"):\n    {}\n'
    first, second, bad = (
        jit.Kernel(source.format(x)) for x in ("n += 1", "n += 2", "tl.missing()")
    )
    with jit.expecting(lambda: [second, bad]):
        first.launch(1, 0)
        assert driver.device in second.binaries
        with pytest.raises(Exception, match="missing"):
            bad.launch(1, 0)


def test_a_slower_thread_does_not_replace_a_binary_that_has_been_launched(compile_for):
    def overtaken(target):
        del kernel.compile
        with ThreadPoolExecutor(1) as other:
            other.submit(kernel.launch, 1, 0).result()
        launched.append(kernel.binaries[driver.device])
        return kernel.compile(target)

    driver, launched = compile_for("sm_80"), []
    kernel = jit.Kernel('def kernel(n: "i32"):\n    n += 1\n')
    kernel.compile = overtaken
    kernel.launch(1, 0)
    assert kernel.binaries[driver.device] is launched[0]
