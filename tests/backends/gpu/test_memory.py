"""Planes and launches at the limits of 32-bit integers."""

import mmap

import numpy as np
import pytest
import torch

from tvlayers._backends.gpu import engine, jit
from tvlayers._backends.gpu.source import THREADS, Variant
from tvlayers._backends.trials import trial_of
from tvlayers._ir.expr import Graph, shift, symbol


def test_offsets_beyond_32_bits(interpreter, monkeypatch):
    """Only the last program runs, so all but a few pages of the fields stay untouched."""
    from triton.runtime.interpreter import interpreter_builder as builder

    shape = (2, 1, 3 * 2**14, 2**16)
    pixels = int(np.prod(shape))
    no_reserve = getattr(mmap, "MAP_NORESERVE", 0x4000)
    try:
        pages = [mmap.mmap(-1, 4 * pixels, flags=mmap.MAP_PRIVATE | no_reserve) for _ in range(2)]
    except OSError:
        pytest.skip("the system refuses 48 GiB of address space")
    source, target = (torch.frombuffer(each, dtype=torch.float32).view(shape) for each in pages)
    source[-1, 0, 0, -THREADS:] = torch.arange(THREADS) + 1.0

    assert jit.variant_for(source) == Variant(32, 64, width=4)
    monkeypatch.setattr(engine._Run, "_empty", lambda run: target)
    monkeypatch.setattr(builder, "set_grid_idx", lambda x, y, z: None)
    monkeypatch.setattr(builder, "grid_idx", (pixels // (4 * THREADS) - 1, 0, 0), raising=False)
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
        jit.Launcher(torch.empty(1).expand(2**31, 1, 1), Variant(32, 32))(jit.Kernel(""), 1)
