from dataclasses import replace
from functools import cache

import pytest
import torch

import tvlayers
from tests.cases import MODELS

FUNCTIONS = ["rof", "tv2", "tvtv2", "infconv", "tgv", "tv_stokes", "tv_hs"]


@pytest.fixture(params=MODELS)
def model(request):
    return getattr(tvlayers, request.param)


@pytest.fixture
def function(model):
    return getattr(tvlayers.functional, FUNCTIONS[MODELS.index(model.__name__)])


@pytest.fixture
def f():
    return torch.rand(2, 3, 6, 7)


@pytest.fixture
def triton():
    return pytest.importorskip("triton")


@pytest.fixture
def interpreter(triton, monkeypatch):
    """Set after Triton's import, so that the rest of the process still gets the compiler."""
    from triton.runtime import interpreter

    monkeypatch.setenv("TRITON_INTERPRET", "1")
    # Half its time goes on overflow checks that it then discards, and on rebuilding one table.
    builder, numpy_type = interpreter.interpreter_builder, cache(interpreter._get_np_dtype)
    monkeypatch.setattr(builder, "options", replace(builder.options, sanitize_overflow=False))
    pointer = triton.language.uint64
    monkeypatch.setattr(
        interpreter,
        "_get_np_dtype",
        lambda x: numpy_type(pointer if x.scalar.is_ptr() else x.scalar),
    )
