"""Calls as users make them on a GPU, against plain torch. `make test-gpu` runs these."""

from functools import partial

import pytest
import torch

import tvlayers
from benchmarks.gpu_times import noisy_disk
from tests.cases import MODELS

# A warning would say that "auto" has found a bad kernel, and has put plain torch in its place.
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

MAPS, IMAGES, VOLUME, SIGNALS = (3, 5, 56, 56), (2, 1, 150, 131), (1, 2, 19, 23, 29), (2, 1, 5000)


def noisy(shape, seed=0):
    return noisy_disk(shape, seed).cuda()


def both_passes(layer, f, **given):
    """What the layer changes, and the gradients to f and to the weights."""
    f = f.detach().requires_grad_()
    u = layer(f, **given)
    gradients = torch.autograd.grad((3 * u).sin().sum(), [f, *layer.parameters()])
    return [(u - f).detach(), *gradients]


def assert_near(found, expected, share):
    errors = [float((x - y).norm() / y.norm()) for x, y in zip(found, expected, strict=True)]
    assert all(error <= share for error in errors), errors  # which a NaN fails


def made(model, shape, **options):
    return getattr(tvlayers, model)(dims=len(shape) - 2, learnable=True, **options).cuda()


@pytest.mark.parametrize(
    ("model", "shape"),
    [
        *((model, IMAGES) for model in MODELS),
        *((model, shape) for model in ("ROF", "TGV") for shape in (MAPS, VOLUME, SIGNALS)),
    ],
    ids=str,
)
def test_a_count_of_iterations(model, shape):
    fused, plain = (made(model, shape, iterations=20, backend=x) for x in ("auto", "torch"))
    f = noisy(shape)
    found = both_passes(fused, f)
    assert_near(found, both_passes(plain.double(), f.double()), 2e-3)
    torch.testing.assert_close(both_passes(fused, f), found, rtol=0, atol=0)


@pytest.mark.parametrize("backward", ["unrolled", "implicit"])
@pytest.mark.parametrize("shape", [MAPS, IMAGES], ids=str)
def test_a_default_call(shape, backward):
    layer, f = made("ROF", shape, backward=backward), noisy(shape)
    found = [x.cpu() for x in both_passes(layer, f)]
    assert_near(found, both_passes(layer.cpu().replace(backend="torch"), f.cpu()), 2e-2)


@pytest.mark.parametrize("iterations", [20, None])
@pytest.mark.parametrize("shape", [MAPS, IMAGES], ids=str)
def test_a_cuda_graph_serves_other_data(shape, iterations):
    layer, f = made("ROF", shape, iterations=iterations), noisy(shape)
    graphed = torch.cuda.make_graphed_callables(
        made("ROF", shape, iterations=iterations), (noisy(shape, seed=1).requires_grad_(),)
    )
    assert_near(both_passes(graphed, f), both_passes(layer, f), 1e-6 if iterations else 1e-1)


@pytest.mark.parametrize(("model", "iterations"), [("ROF", None), ("TVHs", 20)])
def test_a_side_stream_waits_for_nothing_but_itself(model, iterations):
    layer, f = made(model, IMAGES, iterations=iterations), noisy(IMAGES)
    expected, stream = both_passes(layer, f), torch.cuda.Stream()
    torch.cuda.synchronize()
    with torch.cuda.stream(stream):
        late = torch.zeros_like(f)
        torch.cuda._sleep(50_000_000)  # a kernel on another stream would overtake the copy
        found = both_passes(layer, late.copy_(f))
    stream.synchronize()
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


@pytest.mark.parametrize("mode", ["default", "reduce-overhead"])
def test_torch_compile(mode):
    net = torch.nn.Sequential(torch.nn.Tanh(), made("ROF", MAPS, iterations=20))
    compiled = torch.compile(net, fullgraph=True, mode=mode)
    for seed in range(3):  # a CUDA graph is recorded in the second call, and replayed in the third
        f = noisy(MAPS, seed)
        assert_near(both_passes(compiled, f), both_passes(net, f), 1e-3)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)
def test_half_precision_is_solved_in_float32(dtype):
    layer, f = made("ROF", MAPS, iterations=20), noisy(MAPS).to(dtype)
    torch.testing.assert_close(layer(f), layer(f.float()).to(dtype))
    net = torch.nn.Sequential(torch.nn.Conv2d(5, 5, 1), layer).cuda()
    with torch.autocast("cuda", dtype):
        found = both_passes(net, f.float())
    assert_near(found, both_passes(net, f.float()), 0.2)


def test_an_operator():
    fourier = tvlayers.Operator(
        partial(torch.fft.fft2, norm="ortho"), partial(torch.fft.ifft2, norm="ortho")
    )
    y = fourier.forward(noisy(IMAGES)).requires_grad_()
    layers = (tvlayers.ROF(iterations=20, backend=x) for x in ("auto", "torch"))
    results = [layer(y, operator=fourier) for layer in layers]
    assert_near(
        *[(u.detach(), *torch.autograd.grad(u.abs().square().sum(), y)) for u in results], 2e-3
    )


def test_a_graph():
    D = tvlayers.Operator.from_edges(torch.randint(5000, (2, 20000)), 5000)
    f = torch.rand(2, 3, 5000, device="cuda", requires_grad=True)
    layers = (tvlayers.Analysis(D, iterations=20, backend=x).cuda() for x in ("auto", "torch"))
    results = [layer(f) for layer in layers]
    assert_near(*[(u.detach(), *torch.autograd.grad(u.square().sum(), f)) for u in results], 2e-3)


@pytest.mark.parametrize("options", [{}, {"order": 2, "couple_channels": True}], ids=str)
def test_the_loss(options):
    def with_gradient(u):
        value = tvlayers.functional.total_variation(u.requires_grad_(), **options)
        return [x.detach().cpu() for x in (value, *torch.autograd.grad(value.sum(), u))]

    u = noisy((2, 3, 100, 120))
    assert_near(with_gradient(u.clone()), with_gradient(u.cpu()), 1e-4)
