"""Which cells each program touches. The interpreter runs programs in turn, which hides races."""

import mmap
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.backends.gpu.cases import IMPLICIT, Case, assert_same
from tvlayers._backends import slots
from tvlayers._backends.gpu import engine, jit
from tvlayers._backends.gpu.source import THREADS, Variant
from tvlayers._backends.trials import trial_of
from tvlayers._ir.expr import Graph, shift, symbol

PLANE = (1, 1, 17, 19)  # like the volume, for two programs, the second of them partly filled
CASES = [
    Case("ROF", 2, {"iterations": 4}, given=("lam",), shape=PLANE),
    Case("ROF", 2, {"iterations": 7, "solver": "adaptive"}, shape=(2, 1, 5, 7)),
    Case("InfConv", 2, {"iterations": 1}, shape=PLANE),
    Case("TGV", 2, {"iterations": 2, "boundary": "periodic"} | IMPLICIT, shape=PLANE),
    Case("TV2", 3, {"iterations": 1}, shape=(1, 1, 6, 7, 8)),
]


@pytest.fixture(autouse=True)
def _small_tiles(largest_tile):
    largest_tile(THREADS)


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
        assert len(stored) == programs
        cells = set()
        for x in filter(torch.is_tensor, arguments):
            places = torch.arange(x.untyped_storage().nbytes()).as_strided(x.shape, x.stride())
            cells.update((x.data_ptr() + x.itemsize * places).flatten().tolist())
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


@pytest.mark.usual(1)
@pytest.mark.parametrize("case", CASES, ids=str)
def test_no_program_touches_what_another_writes(case, faults):
    assert_same(case.results("triton"), case.results("torch"))
    assert not faults


def test_reversing_the_programs_changes_no_bit(builder, monkeypatch):
    forwards = CASES[0].results("triton")
    reverse_programs(builder, monkeypatch)
    torch.testing.assert_close(CASES[0].results("triton"), forwards, rtol=0, atol=0)


@pytest.mark.parametrize("tiles", [False, True])
def test_both_checks_notice_an_update_in_place(builder, faults, largest_tile, monkeypatch, tiles):
    largest_tile(THREADS * tiles)
    monkeypatch.setattr(slots, "_read_at_neighbours", lambda each: set())
    layer, f = replace(CASES[0], given=()).layer("triton"), CASES[0].inputs()["f"]
    forwards = layer(f)
    reverse_programs(builder, monkeypatch)
    assert not torch.equal(layer(f), forwards)
    assert set(faults) == {"race"}


def test_offsets_beyond_32_bits(builder, monkeypatch):
    """Only the last program runs, so all but a few pages of the fields stay untouched."""
    shape = (2, 1, 3 * 2**14, 2**16)
    pixels = int(np.prod(shape))
    no_reserve = getattr(mmap, "MAP_NORESERVE", 0x4000)
    try:
        pages = [mmap.mmap(-1, 4 * pixels, flags=mmap.MAP_PRIVATE | no_reserve) for _ in range(2)]
    except OSError:
        pytest.skip("the system refuses 48 GiB of address space")
    source, target = (torch.frombuffer(each, dtype=torch.float32).view(shape) for each in pages)
    source[-1, 0, 0, -THREADS:] = torch.arange(THREADS) + 1.0

    assert jit.variant_for(source) == Variant(32, 64)
    monkeypatch.setattr(engine._Run, "_empty", lambda run: target)
    monkeypatch.setattr(builder, "set_grid_idx", lambda x, y, z: None)
    monkeypatch.setattr(builder, "grid_idx", (pixels // THREADS - 1, 0, 0), raising=False)
    interpret = jit.Kernel.interpret
    monkeypatch.setattr(jit.Kernel, "interpret", lambda x, _, *rest: interpret(x, 1, *rest))
    routine = trial_of(Graph({"y": shift(symbol("x"), axis=0, step=1)}), 2, True)
    engine.run(routine, {"x": source}, source, 0)
    assert torch.equal(target[-1, 0, -1, -THREADS:], torch.arange(THREADS) + 1.0)


def test_every_place_in_a_narrow_plane_fits_32_bits():
    like = torch.empty(1)
    assert jit.variant_for(like.expand(9, 9, 2**30 - THREADS)).index_bits == 32
    assert jit.variant_for(like.expand(1, 1, 2**30 - THREADS + 1)).index_bits == 64


def test_more_programs_than_a_grid_takes_are_refused():
    with pytest.raises(ValueError, match="split the batch"):
        jit.Launcher(torch.empty(1).expand(2**31, 1, 1))(jit.Kernel(""), 1)
