"""Input that is unusual but right just works."""

import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import tvlayers
from tvlayers import ROF


@pytest.mark.parametrize("shape", [(0, 3, 6, 7), (2, 0, 6, 7), (2, 0, 3, 6, 7), (2, 3, 0, 7)])
def test_empty_input(model, shape):
    layer, f = model(learnable=True, tol=1e-3), torch.empty(shape, requires_grad=True)
    solution = layer.solve(f)
    assert (solution.u.shape, solution.gap.shape) == (shape, shape[:-3])
    layer(f, init=solution).sum().backward()
    assert f.grad.shape == shape
    assert all(weight.grad == 0 for weight in layer.parameters())


def test_empty_batch_with_maps_masks_and_kernels():
    f, kernel = torch.empty(0, 3, 6, 7), torch.ones(3, 3, requires_grad=True)
    ROF()(f, lam=f, mask=f, kernel=kernel).sum().backward()
    assert torch.equal(kernel.grad, torch.zeros(3, 3))


LAYOUTS = {
    "channels last": lambda x: x.contiguous(memory_format=torch.channels_last),
    "transposed": lambda x: x.mT.contiguous().mT,
    "strided": lambda x: x.repeat_interleave(2, -1)[..., ::2],
    "cropped": lambda x: torch.nn.functional.pad(x, (1, 2, 3, 4, 1, 1))[:, 1:-1, 3:-4, 1:-2],
    "some channels": lambda x: torch.cat([x, x], 1)[:, 2:5],
    "expanded batch": lambda x: x[:1].expand(x.shape),
    "expanded rows": lambda x: x[:, :, :1].expand(x.shape),
    "lazily negated": lambda x: torch.complex(x, -x).conj().imag,
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_memory_layout_of_data_weight_and_seed(function, f, layout):
    def outcome(f, weight, seed):
        inputs = f.detach().requires_grad_(), weight.detach().requires_grad_()
        u = function(*inputs, iterations=3)
        return u, *torch.autograd.grad(u, inputs, seed)

    odd = [LAYOUTS[layout](x) for x in (f, torch.rand_like(f) / 10, torch.rand_like(f))]
    plain = [x.clone(memory_format=torch.contiguous_format) for x in odd]
    assert_close(outcome(*odd), outcome(*plain))
    assert_close(odd, plain, rtol=0, atol=0)


def test_any_number_of_batch_axes(model):
    layer, f = model(iterations=3), torch.rand(2, 4, 3, 6, 7)
    weight = {model.weight_names[0]: torch.rand(1, 4, 1, 1, 1) / 10}
    solution = layer.solve(f, **weight)
    assert solution.energy.shape == (2, 4)
    own = {name: value[0, 2].item() for name, value in weight.items()}
    assert_close(solution.u[1, 2], layer(f[1, 2], **own))
    assert_close(solution.u[1, 2, 0], layer(f[1, 2, 0], **own))
    assert_close(solution.energy[1, 2], layer.solve(f[1, 2], **own).energy)


@pytest.mark.parametrize(
    "spell", [list, tuple, np.array, torch.tensor, lambda x: [*torch.tensor(x, dtype=float)]]
)
def test_each_spelling_of_a_weight_per_channel(f, spell):
    values, layer = [0.0, 0.05, 0.2], ROF(iterations=3)
    expected = torch.stack([layer(f[:, c], lam=lam) for c, lam in enumerate(values)], 1)
    assert_close(layer(f, lam=spell(values)), expected)
    assert_close(layer.replace(lam=spell(values))(f), expected)


def test_numpy_numbers_as_options(f):
    layer = ROF(np.float32(0.5), iterations=np.int64(3), spacing=np.array([1, 2]))
    assert repr(layer) == "ROF(lam=0.5, spacing=(1.0, 2.0), iterations=3)"


@pytest.mark.usual(6)
@pytest.mark.filterwarnings("ignore::tvlayers.ConvergenceWarning")
@pytest.mark.parametrize("poison", [math.nan, math.inf])
@pytest.mark.parametrize(
    "options", [{"iterations": 3}, {"tol": 1e-2, "backward": "implicit"}], ids=str
)
def test_nan_stays_visible_and_in_its_sample(model, options, poison):
    layer, f = model(**options), torch.rand(3, 1, 6, 7)
    f[1, 0, -1, -1] = f[1, 0, 0, 0] = poison
    solution, clean = layer.solve(f.requires_grad_()), layer.solve(f[::2])
    assert not solution.u[1].isfinite().all()
    assert not solution.converged[1]
    assert_close([solution.u[::2], solution.gap[::2]], [clean.u, clean.gap])
    gradients = [torch.autograd.grad(s.u.square().sum(), f)[0][::2] for s in (solution, clean)]
    assert_close(*gradients)


def test_nan_is_named_as_the_reason_for_missing_the_tolerance(f):
    f[0, 0, 0, 0] = math.nan
    with pytest.warns(tvlayers.ConvergenceWarning, match="1 of 2 samples.*holds NaN"):
        ROF(tol=1e-2)(f)


def test_boolean_mask(f):
    layer, mask = ROF(iterations=3), torch.rand(6, 7) > 0.3
    for spelling in (mask, mask.numpy(), mask.to(torch.uint8), mask.expand(f.shape)):
        assert_close(layer(f, mask=spelling), layer(f, mask=mask.float()))


@pytest.mark.usual(1)
@pytest.mark.parametrize(
    ("name", "options", "blurred"),
    [
        *((name, {}, False) for name in ("ROF", "TV2", "TVTV2", "InfConv", "TGV")),
        ("ROF", {"fidelity": "l1"}, False),
        ("ROF", {"bregman": 1, "backward": "implicit"}, True),
    ],
    ids=str,
)
def test_nan_under_a_zero_mask_is_ignored_in_the_gradients_too(f, name, options, blurred):
    layer = getattr(tvlayers, name)(iterations=3, learnable=True, **options)
    mask = (torch.rand(f.shape) > 0.3).float().requires_grad_()
    given = {"mask": mask} | ({"kernel": torch.rand(3, 3, requires_grad=True)} if blurred else {})
    found = []
    for filler in (math.nan, math.inf, 0.0):
        data = f.masked_fill(mask == 0, filler).requires_grad_()
        solution = layer.solve(data, **given)
        assert solution.residual.isfinite().all()
        inputs = [data, *given.values(), *layer.parameters()]
        gradients = torch.autograd.grad(solution.u.square().sum(), inputs)
        found.append([solution.u, solution.energy, *gradients])
    assert_close(found[:2], [found[2]] * 2, rtol=0, atol=0)
    assert not found[0][2][mask == 0].any()


@pytest.mark.parametrize("layout", [torch.channels_last, torch.channels_last_3d])
def test_channels_last_comes_back_as_from_a_convolution(layout):
    dims = 2 if layout is torch.channels_last else 3
    f, rof = torch.rand(2, 3, *[5] * dims), tvlayers.ROF(dims=dims, iterations=3)
    u = rof(f.contiguous(memory_format=layout))
    assert u.is_contiguous(memory_format=layout)
    assert rof(f).is_contiguous()
    assert torch.equal(u, rof(f))
