"""A likely slip gets the right result or a message, and following the message cures it."""

import re
import warnings

import numpy
import pytest
import torch
from PIL import Image

import tvlayers
from tvlayers import ROF, TVHs
from tvlayers.functional import rof

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def advice(call, pattern):
    with pytest.raises((TypeError, ValueError, UserWarning)) as caught:
        call()
    return re.search(pattern, str(caught.value))[1]


BYTES = numpy.arange(0, 240, 8, dtype="u1").reshape(5, 6)


@pytest.mark.parametrize(
    ("f", "expected"),
    [
        (BYTES, BYTES / 255),
        (BYTES[::-1] / 255, BYTES[::-1] / 255),
        (BYTES.astype("u2") * 257, BYTES / 255),
        (BYTES.tolist(), BYTES),
        (BYTES > 99, BYTES > 99),
        (Image.fromarray(BYTES), BYTES / 255),
        (torch.tensor(BYTES).float().to_sparse(), BYTES),
    ],
    ids=["bytes", "flipped", "16 bits", "list", "bool", "Pillow", "sparse"],
)
@pytest.mark.parametrize("solve", [ROF(), rof], ids=["layer", "function"])
def test_the_advice_for_data_of_the_wrong_type(solve, f, expected):
    for _ in range(2):
        is_tensor = torch.is_tensor(f) and f.is_floating_point() and not f.is_sparse
        is_array = isinstance(f, numpy.ndarray) and f.dtype.kind == "f"
        if not (is_tensor or (is_array and solve is rof)):
            f = eval(advice(lambda f=f: solve(f), "use ([^,]*)"))
    found = torch.as_tensor(solve(f)).float()
    # Some of these are solved in float64, and may stop at another count.
    expected = solve(torch.tensor(expected.copy()).float())
    torch.testing.assert_close(found, expected, rtol=0, atol=2e-3)


@pytest.mark.parametrize(
    ("shape", "dims"),
    [((32, 33, 1), 2), ((32, 33, 6), 2), ((4, 32, 33, 2), 2), ((99, 3), 1), ((32, 32, 32, 2), 3)],
)
def test_channels_last_of_any_small_depth(shape, dims):
    f, made = torch.rand(shape), ROF(dims=dims, iterations=1)
    assert made(eval(advice(lambda: made(f), "use (.*)"), {"f": f})).shape[-dims - 1] == shape[-1]


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_a_value_that_is_not_finite(bad):
    f = torch.rand(9, 9)
    f[4, 4] = bad
    mask = eval(advice(lambda: rof(f), "mask=(.*?), or"), {"f": f})
    assert rof(f, mask=mask).isfinite().all()
    assert TVHs()(eval(advice(lambda: TVHs()(f), "use (.*)"), {"f": f})).isfinite().all()


@pytest.mark.parametrize("form", [lambda x: x, torch.tensor, lambda x: torch.tensor(x).float()])
def test_a_mask_of_bytes(form):
    f, mask = torch.rand(5, 6), form(255 * (BYTES % 3 > 0).astype("u1"))
    cured = eval(advice(lambda: rof(f, mask=mask), "use (.*)"), {"mask": mask})
    assert torch.equal(rof(f, mask=cured), rof(f, mask=BYTES % 3 > 0))


@pytest.mark.parametrize("call", [rof, ROF()])
def test_a_weight_per_sample_among_three_colour_images(call):
    f, lam = torch.rand(3, 3, 5, 6), torch.tensor([0.02, 0.1, 0.2])
    cured = eval(advice(lambda: call(f, lam=lam), "with (.*) or"), {"lam": lam})
    torch.testing.assert_close(call(f, lam=cured)[2], rof(f[2], 0.2))


def test_a_map_of_the_spatial_axes_and_a_single_value_in_a_list():
    f, lam = torch.rand(2, 3, 5, 6), torch.rand(5, 6)
    assert torch.equal(rof(f, lam), rof(f, lam[None, None]))
    assert torch.equal(ROF([0.1], learnable=True)(f), ROF(0.1, learnable=True)(f))


def test_a_weight_per_difference():
    with pytest.raises(ValueError, match=r"one value per difference.*pad it at the end"):
        rof(torch.rand(1, 30), torch.ones(1, 29), dims=1)


@pytest.mark.parametrize("model", ["ROF", "TVTV2", "TGV"])
def test_l1_weights_too_small_to_act(model):
    f, made = torch.zeros(12, 12), getattr(tvlayers, model)(fidelity="l1")
    f[5, 6] = 1
    factor = float(advice(lambda: made(f), r"about (\S+) times"))
    with warnings.catch_warnings(action="ignore"):
        torch.testing.assert_close(made(f), f, atol=1e-3, rtol=0)
    assert made(f, **{n: factor * getattr(made, n) for n in made.weight_names}).max() < 0.05


@pytest.mark.parametrize("count", [49, 50])
def test_the_tokens_of_a_transformer(count):
    f, layer = torch.rand(2, count, 192), ROF(iterations=1)
    cure = advice(lambda: layer(f), r"batch of tokens.*use (.*), or")
    assert torch.equal(layer(eval(cure)), layer(f[:, -49:].mT.reshape(2, 192, 7, 7)))
    for image in (f[None], torch.rand(3, 64, 192), torch.rand(3, count, 200)):
        assert layer(image).shape == image.shape


def test_probabilities_that_would_lose_their_sum():
    f = torch.randn(2, 3, 6, 7).softmax(1)
    assert advice(lambda: rof(f, 0.1), r"sum to one.*use (couple_channels=True)")
    for kept in (rof(f, 0.1, couple_channels=True), rof(f[:, :2].softmax(1), 0.1)):
        torch.testing.assert_close(kept.sum(1), torch.ones(2, 6, 7))
    with warnings.catch_warnings(action="ignore"):
        assert (rof(f, 0.1).sum(1) - 1).abs().max() > 0.05
    f[1, 0, 3, 3] += 0.5
    assert rof(f, 0.1).shape == rof(torch.full_like(f, 1 / 3), 0.1).shape


def test_ordinary_training_hears_of_none_of_them():
    features = torch.nn.Conv2d(1, 32, 1)(torch.rand(2, 1, 32, 2))
    assert ROF(fidelity="l1", iterations=1, learnable=True)(features).isfinite().all()
    lam = torch.full((3,), 0.1, requires_grad=True)
    assert rof(torch.rand(3, 3, 5, 6), lam, mask=300 * torch.rand(5, 6)).isfinite().all()
