"""Which cells each program touches. The interpreter runs programs in turn, which hides races."""

import mmap
from collections import defaultdict
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch

from tests.backends.gpu.cases import IMPLICIT, Case, assert_same
from tvlayers._backends import slots, stages
from tvlayers._backends.gpu import engine, jit
from tvlayers._backends.gpu.emit import BLOCK, Variant
from tvlayers._ir.expr import Graph, shift, symbol

PLANES = (2, 1, 7, 11)  # like the volume, for two programs, the second of them partly filled
CASES = [
    Case("ROF", 2, {"iterations": 3}, given=("lam",), shape=PLANES),
    Case("ROF", 2, {"iterations": 2, "solver": "admm"}, shape=PLANES),
    Case("InfConv", 2, {"iterations": 2}, shape=PLANES),
    Case("TGV", 2, {"iterations": 2, "boundary": "periodic"} | IMPLICIT, shape=PLANES),
    Case("TV2", 3, {"iterations": 1}, shape=(1, 2, 3, 5, 6)),
]


@pytest.fixture
def builder(interpreter):
    from triton.runtime.interpreter import interpreter_builder

    return interpreter_builder


@pytest.fixture
def faults(builder, monkeypatch):
    """Follows every load and store, and collects what would be wrong on a GPU."""
    found, loaded, stored = [], defaultdict(set), defaultdict(set)
    load, store = builder.create_masked_load, builder.create_masked_store
    interpret = jit.Kernel.interpret

    def watched_load(pointers, mask, *rest):
        loaded[builder.grid_idx].update(pointers.data[mask.data].tolist())
        return load(pointers, mask, *rest)

    def watched_store(pointers, value, mask, *rest):
        stored[builder.grid_idx].update(pointers.data[mask.data].tolist())
        return store(pointers, value, mask, *rest)

    def watched_launch(kernel, programs, *arguments):
        loaded.clear()
        stored.clear()
        interpret(kernel, programs, *arguments)
        assert len(stored) == programs > 1
        cells = set()
        for x in filter(torch.is_tensor, arguments):
            cells.update(range(x.data_ptr(), x.data_ptr() + x.nbytes, x.itemsize))
        for program in list(stored):
            touched = loaded[program] | stored[program]
            if not touched <= cells:
                found.append("out of bounds")
            if any(touched & stored[other] for other in stored if other != program):
                found.append("race")

    monkeypatch.setattr(builder, "create_masked_load", watched_load)
    monkeypatch.setattr(builder, "create_masked_store", watched_store)
    monkeypatch.setattr(jit.Kernel, "interpret", watched_launch)
    return found


def reverse_programs(builder, monkeypatch):
    select = builder.set_grid_idx
    monkeypatch.setattr(
        builder, "set_grid_idx", lambda x, y, z: select(builder.grid_dim[0] - 1 - x, y, z)
    )


@pytest.mark.parametrize("case", CASES, ids=str)
def test_no_program_touches_what_another_writes(case, faults):
    assert_same(case.results("triton"), case.results("torch"))
    assert not faults


def test_reversing_the_programs_changes_no_bit(builder, monkeypatch):
    forwards = CASES[0].results("triton")
    reverse_programs(builder, monkeypatch)
    torch.testing.assert_close(CASES[0].results("triton"), forwards, rtol=0, atol=0)


def test_both_checks_notice_a_stencil_that_updates_in_place(builder, faults, monkeypatch):
    @cache
    def unguarded(*arguments):
        return [replace(stage, shifted=frozenset()) for stage in stages.split(*arguments)]

    monkeypatch.setattr(slots, "split", unguarded)
    monkeypatch.setattr(engine, "program_for", engine.program_for.__wrapped__)
    forwards = CASES[0].results("triton")
    reverse_programs(builder, monkeypatch)
    assert not torch.equal(CASES[0].results("triton")["u"], forwards["u"])
    assert set(faults) == {"race"}


def test_offsets_beyond_32_bits(builder, monkeypatch):
    """Only the last program runs, so all but a few pages of the fields stay untouched."""
    shape = (3, 1, 2**15, 2**16)
    pixels = int(np.prod(shape))
    no_reserve = getattr(mmap, "MAP_NORESERVE", 0x4000)
    try:
        pages = [mmap.mmap(-1, 4 * pixels, flags=mmap.MAP_PRIVATE | no_reserve) for _ in range(2)]
    except OSError:
        pytest.skip("the system refuses 48 GiB of address space")
    source, target = (torch.frombuffer(each, dtype=torch.float32).view(shape) for each in pages)
    source[-1, 0, 0, -BLOCK:] = torch.arange(BLOCK) + 1.0

    (stage,) = stages.split(Graph({"y": shift(symbol("x"), axis=0, step=1)}), 2, 1)
    variant = engine.variant_for(source.expand(shape))
    assert variant == Variant(32, 64)
    monkeypatch.setattr(builder, "set_grid_idx", lambda x, y, z: None)
    monkeypatch.setattr(builder, "grid_idx", (pixels // BLOCK - 1, 0, 0), raising=False)
    jit.kernel_for(stage, variant).interpret(1, source, target, 0, pixels, *shape[2:])
    assert torch.equal(target[-1, 0, -1, -BLOCK:], torch.arange(BLOCK) + 1.0)


def test_the_last_lane_of_a_narrow_launch_fits_32_bits():
    like = torch.empty(1)
    assert engine.variant_for(like.expand(1, 1, 2**31 - BLOCK)).index_bits == 32
    assert engine.variant_for(like.expand(1, 1, 2**31 - BLOCK + 1)).index_bits == 64


def test_more_programs_than_a_grid_takes_are_refused():
    with pytest.raises(ValueError, match="split the batch"):
        engine.variant_for(torch.empty(1).expand(2**31, 1, BLOCK))
