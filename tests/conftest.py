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
