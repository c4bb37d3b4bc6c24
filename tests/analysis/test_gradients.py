"""The derivatives of `Analysis`, against finite differences."""

from functools import partial

import pytest
import torch
from torch import nn
from torch.autograd import gradcheck, gradgradcheck
from torch.func import functional_call
from torch.nn.utils import parametrize

import tvlayers
from tests.analysis.transforms import blocks, filters
from tvlayers._backends.cpu import jit


def as_function(layer, **call):
    """The layer as a function of f, the weight and the taps, and values for those."""
    (name,) = (name for name, _ in layer.named_parameters() if name.startswith("transform"))

    def function(f, lam, taps):
        return functional_call(layer, {name: taps}, f, call | {"lam": lam})

    lam = torch.tensor(0.05 if layer.options.norm == "isotropic" else [0.05, 0.1, 0.2]).double()
    given = blocks(2, 1, 5, 6), lam, layer.get_parameter(name).detach().clone()
    return function, [x.requires_grad_() for x in given]


def assert_derivatives_along_a_direction(function, inputs, step=1e-5, tolerance=2e-3):
    """Compare both modes with a central difference, in fewer solves than `gradcheck` takes."""
    directions = [torch.randn_like(x) for x in inputs]
    with torch.no_grad():
        ends = [
            function(*map(partial(torch.add, alpha=h), inputs, directions)) for h in (step, -step)
        ]
    expected, cotangent = (ends[0] - ends[1]) / (2 * step), torch.randn_like(ends[0])
    _, tangent = torch.func.jvp(function, tuple(x.detach() for x in inputs), tuple(directions))
    assert (tangent - expected).norm() < tolerance * expected.norm()
    gradients = torch.autograd.grad(function(*inputs), inputs, cotangent)
    along = sum((g * d).sum() for g, d in zip(gradients, directions, strict=True))
    assert abs(along - (cotangent * expected).sum()) < tolerance * expected.norm()


CALLS = {
    "plain": lambda: {},
    "mask": lambda: {"mask": torch.rand(5, 6).double()},
    "kernel": lambda: {"kernel": torch.rand(2, 3).double()},
    "bounds": lambda: {"bounds": (0.2, 0.75)},
    "operator": lambda: {"operator": tvlayers.Operator(lambda u: u.cumsum(-1), shape=(1, 5, 6))},
}


@pytest.mark.usual(2)
@pytest.mark.parametrize("backend", ["cpu", "torch"])
@pytest.mark.parametrize("norm", ["anisotropic", "isotropic"])
@pytest.mark.parametrize("call", CALLS)
def test_the_unrolled_derivative_is_that_of_the_iterates(call, norm, backend):
    layer = tvlayers.Analysis(filters(count=3), norm=norm, iterations=8, backend=backend)
    function, inputs = as_function(layer, **CALLS[call]())
    assert_derivatives_along_a_direction(function, inputs, step=1e-7, tolerance=1e-6)


@pytest.mark.thorough
def test_the_default_call_and_second_derivatives():
    assert gradcheck(*as_function(tvlayers.Analysis(filters(count=3))), fast_mode=True, eps=1e-7)
    layer = tvlayers.Analysis(filters(count=3), norm="isotropic", iterations=3)
    assert gradgradcheck(*as_function(layer), fast_mode=True, eps=1e-7)


@pytest.mark.usual(1)
@pytest.mark.filterwarnings("ignore::tvlayers.ConvergenceWarning")  # near so tight a tolerance
@pytest.mark.parametrize("options", [{}, {"norm": "isotropic"}, {"huber": 0.02}], ids=str)
@pytest.mark.parametrize("call", ["plain", "mask", "bounds", "operator"])
def test_the_implicit_derivative_is_that_of_the_minimiser(call, options):
    """The stride leaves fewer rows than pixels. With more, the duals need not be unique."""
    accuracy = {"tol": 1e-11, "backward_tol": 1e-7, "iterations": 4000}
    layer = tvlayers.Analysis(
        filters(count=3, stride=2), backward="implicit", **accuracy, **options
    )
    assert_derivatives_along_a_direction(*as_function(layer, **CALLS[call]()))


@pytest.mark.thorough
@pytest.mark.parametrize("backward", ["unrolled", "implicit"])
def test_an_operator_and_a_transform_both_get_gradients(backward):
    transform, blur = filters(count=3), nn.Conv2d(1, 2, 3, padding=1, bias=False).double()
    options = {"tol": 1e-11} if backward == "implicit" else {"iterations": 8}
    layer = tvlayers.Analysis(transform, huber=0.05, backward=backward, **options)
    A, y = tvlayers.Operator(blur, shape=(1, 5, 6), norm=4.0), blocks(2, 2, 5, 6)

    def function(*_):  # gradcheck changes the parameters in place
        return layer(y, operator=A)

    inputs = transform.weight, blur.weight
    assert gradcheck(function, inputs, fast_mode=True, eps=1e-5, atol=1e-3, rtol=5e-3)


@pytest.mark.thorough
def test_complex_images_with_real_filters():
    layer = tvlayers.Analysis(filters(count=3), iterations=8)
    function, (f, *others) = as_function(layer)
    f = torch.complex(f, blocks(*f.shape)).detach().requires_grad_()
    assert gradcheck(function, [f, *others], fast_mode=True, eps=1e-7)


class ZeroMean(nn.Module):
    def forward(self, taps):
        return taps - taps.mean((2, 3), keepdim=True)


@pytest.mark.usual(1)
@pytest.mark.parametrize("backward", ["unrolled", "implicit"])
def test_training_lowers_the_error_and_compiles_nothing_new(backward, monkeypatch):
    transform = nn.Conv2d(1, 4, 3, padding=1, padding_mode="reflect", bias=False)
    parametrize.register_parametrization(transform, "weight", ZeroMean())
    layer = tvlayers.Analysis(transform, 0.05, learnable=True, iterations=8, backward=backward)
    adam, losses = torch.optim.Adam(layer.parameters(), 0.05), []
    clean = blocks(4, 1, 12, 12, noise=0).float()
    noisy = clean + 0.1 * torch.randn_like(clean)
    for _ in range(12):
        adam.zero_grad()
        losses.append((layer(noisy) - clean).square().mean())
        losses[-1].backward()
        adam.step()
        monkeypatch.setattr(jit, "cached", None)  # so that any later kernel fails
    assert losses[-1] < 0.6 * losses[0]


def test_torch_func_takes_gradients_per_sample():
    function, (f, lam, taps) = as_function(tvlayers.Analysis(filters(count=3), iterations=8))

    def loss(taps, f):
        return function(f, lam.detach(), taps).sin().sum()

    found = torch.func.vmap(torch.func.grad(loss), (None, 0))(taps.detach(), f.detach())
    expected = [torch.autograd.grad(loss(taps, each), taps)[0] for each in f]
    torch.testing.assert_close(found, torch.stack(expected))
