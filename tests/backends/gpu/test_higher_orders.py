"""Forward mode and second derivatives on the Triton kernels, against plain torch."""

import pytest
import torch

from tests.cases import MODELS, rand
from tests.gradients.test_higher_orders import as_function, tangent_and_penalty, with_weights


@pytest.mark.usual(1)
@pytest.mark.parametrize("tile", [4096, 0])
@pytest.mark.parametrize("model", MODELS)
def test_they_agree(device, largest_tile, model, tile):
    largest_tile(tile)
    names, inputs = with_weights(model, rand(1, 1, 5))
    inputs = [x.to(device) for x in inputs]
    found, expected = (
        tangent_and_penalty(as_function(model, names, backend=x, dims=1, iterations=3), inputs)
        for x in ("triton", "torch")
    )
    torch.testing.assert_close(found, expected)


@pytest.mark.thorough
def test_the_implicit_gradient_s_forward_mode(device):
    f = rand(1, 1, 5).to(device)
    options = {"dims": 1, "backward": "implicit", "iterations": 8}
    layers = (as_function("ROF", [], backend=x, **options) for x in ("triton", "torch"))
    torch.testing.assert_close(*(torch.func.jvp(each, (f,), (f * f,)) for each in layers))
