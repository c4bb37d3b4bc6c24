"""torch.func, checkpoints, inference mode, and the derivatives beyond the first."""

import pytest
import torch
from torch import func
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import tvlayers

SETTINGS = [
    {"iterations": 3},
    {"iterations": 3, "backward": "implicit"},
    {"tol": 1e-2},
    {"iterations": 3, "backend": "torch"},
    {"tol": 1e-2, "backend": "torch"},
    {"solver": "direct", "dims": 1},
]
every_setting = pytest.mark.parametrize("options", SETTINGS, ids=str)


def check_gradients_per_sample(layer, f):
    def loss(parameters, f):
        return func.functional_call(layer, parameters, (f,)).square().sum()

    parameters = dict(layer.named_parameters())
    gradient = func.grad(loss, (0, 1))
    to_weights, to_f = func.vmap(gradient, (None, 0))(parameters, f)
    for index, sample in enumerate(f):
        sample = sample.clone().requires_grad_()
        expected = torch.autograd.grad(loss(parameters, sample), [*parameters.values(), sample])
        mapped = [*(each[index] for each in to_weights.values()), to_f[index]]
        assert_close(mapped, expected, rtol=1e-4, atol=1e-5)
        alone = gradient(parameters, sample)
        assert_close([*alone[0].values(), alone[1]], expected, rtol=1e-4, atol=1e-5)


def test_grad_alone_and_per_sample(layer, f):
    check_gradients_per_sample(layer, f)


@every_setting
def test_grad_with_each_setting(options, f):
    check_gradients_per_sample(tvlayers.ROF(learnable=True, **options), f)


def test_vmap_over_an_inner_axis(layer, assert_same):
    def looped(f):
        return torch.stack([layer(each) for each in f.unbind(2)])

    f = torch.rand(2, 3, 2, 6, 7)
    assert_same(func.vmap(layer, 2), looped, f, shared=list(layer.parameters()))


def test_vmap_over_the_weight_alone(function, f, assert_same):
    def call(weight):
        return function(f, weight, iterations=3)

    assert_same(func.vmap(call), lambda w: torch.stack([*map(call, w)]), torch.tensor([0.02, 0.1]))


def test_vmap_over_masks_and_kernels(f, assert_same):
    def call(mask, kernel):
        return tvlayers.functional.rof(f, mask=mask, kernel=kernel, iterations=3)

    def looped(masks, kernels):
        return torch.stack([*map(call, masks, kernels)])

    assert_same(func.vmap(call), looped, torch.rand(2, 6, 7), torch.rand(2, 3, 3) / 4)


@pytest.mark.parametrize("bad", [-0.1, torch.inf, torch.nan])
def test_bad_weight_under_vmap_shows_in_its_sample(model, f, bad):
    layer = model(iterations=3)
    for name in model.weight_names:
        call = func.vmap(lambda f, weight, name=name: layer(f, **{name: weight}))
        u = call(f, torch.tensor([0.1, bad]))
        assert u.isfinite().flatten(1).all(1).tolist() == [True, False]


def test_bad_mask_and_bad_direct_weight_under_vmap_show_in_their_samples(f):
    values = torch.tensor([0.1, -0.1]).reshape(2, 1, 1, 1)
    masked = func.vmap(lambda f, mask: tvlayers.functional.rof(f, mask=mask, iterations=3))
    direct = func.vmap(lambda f, lam: tvlayers.functional.rof(f, lam, dims=1, solver="direct"))
    for call in (masked, direct):
        assert call(f, values).isfinite().flatten(1).all(1).tolist() == [True, False]


def test_vmap_of_solve(layer, f):
    found, expected = func.vmap(layer.solve)(f), layer.solve(f)
    for name in ("u", "energy", "gap", "iterations", "cartoon", "slope", "normal"):
        assert_close(getattr(found, name), getattr(expected, name))
    warm = func.vmap(lambda f, start: layer(f, init=start))(f, found)
    assert_close(warm, layer(f, init=expected))


def test_jacrev(layer):
    f = torch.rand(2, 1, 3, 2)
    expected = torch.autograd.functional.jacobian(layer, f)
    assert_close(func.jacrev(layer)(f), expected)


def test_autograd_s_older_vmap_names_what_works():
    layer, f = tvlayers.ROF(iterations=3), torch.rand(3, 2)
    with pytest.raises(RuntimeError, match=r"torch\.func\.jacrev"):
        torch.autograd.functional.jacobian(layer, f, vectorize=True)
    found = torch.autograd.functional.jacobian(layer.replace(backend="torch"), f, vectorize=True)
    assert_close(found, func.jacrev(layer)(f))


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpoint(layer, f, reentrant):
    found = []
    for call in (layer, lambda f: checkpoint(layer, f, use_reentrant=reentrant)):
        layer.zero_grad()
        x = f.clone().requires_grad_()
        call(x).square().sum().backward()
        found.append([x.grad, *(each.grad for each in layer.parameters())])
    assert_close(*found)


@every_setting
def test_checkpoint_with_each_setting(options, f, assert_same):
    layer = tvlayers.ROF(**options)
    assert_same(lambda f: checkpoint(layer, f, use_reentrant=False), layer, f)


@pytest.mark.usual(1)
def test_inference_mode_leaves_training_intact(layer, f, assert_same):
    with torch.inference_mode():
        u, solution = layer(f.clone()), layer.solve(f.clone())
    assert_close([u, solution.u], [layer(f)] * 2)
    assert_same(layer, layer.replace(backend="torch"), f)
    layer(f, init=solution).sum().backward()


@every_setting
def test_result_may_be_changed_in_place(options, f, assert_same):
    layer = tvlayers.ROF(**options)
    assert_same(lambda f: layer(f).sub_(0.5).relu_(), lambda f: (layer(f) - 0.5).relu(), f)


def test_input_changed_before_backward_is_noticed(f):
    u = tvlayers.ROF(iterations=3, learnable=True)(f)
    f.add_(1)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        u.sum().backward()


@pytest.mark.usual(1)
def test_plain_backend_has_second_and_forward_derivatives(function):
    def call(f, weight):
        return function(f, weight, iterations=2, backend="torch")

    inputs = [x.double().requires_grad_() for x in (torch.rand(3, 2), torch.tensor(0.05))]
    assert torch.autograd.gradgradcheck(call, inputs, fast_mode=True)
    assert torch.autograd.gradcheck(call, inputs, fast_mode=True, check_forward_ad=True)


def test_hessian_by_torch_func():
    def loss(f):
        return tvlayers.functional.rof(f, 0.05, iterations=3, backend="torch").pow(3).sum()

    f = torch.rand(3, 2)
    assert_close(func.hessian(loss)(f), torch.autograd.functional.hessian(loss, f))


def dual(layer, f):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(layer(forward_ad.make_dual(f, f))).tangent


def penalty(layer, f):
    f = f.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(layer(f)[0, 0, 0, 0], f, create_graph=True)
    return torch.autograd.grad(gradient.square().sum() + f.sum(), f)


BACKENDS = "cpu", "torch"
BEYOND = {
    "dual": dual,
    "jvp": lambda layer, f: func.jvp(layer, (f,), (f,)),
    "jacfwd": lambda layer, f: func.jacfwd(layer)(f),
    "penalty": penalty,
    "hessian": lambda layer, f: torch.autograd.functional.hessian(lambda f: layer(f).sum(), f),
    "grad of grad": lambda layer, f: func.grad(
        lambda f: func.grad(lambda f: layer(f).sum())(f).square().sum()
    )(f),
}


@pytest.mark.usual(2)
@pytest.mark.parametrize("derivative", BEYOND)
def test_every_way_to_ask_for_a_higher_derivative_agrees_with_plain_torch(derivative):
    f = torch.rand(1, 1, 3, 2)
    assert_close(*(BEYOND[derivative](tvlayers.ROF(iterations=4, backend=x), f) for x in BACKENDS))


@pytest.mark.parametrize("derivative", ["penalty", "hessian", "grad of grad"])
def test_the_implicit_gradient_names_the_cure_for_second_derivatives(derivative):
    with pytest.raises(RuntimeError, match='use backward="unrolled"'):
        BEYOND[derivative](tvlayers.ROF(backward="implicit"), torch.rand(1, 1, 3, 2))


def test_a_traced_gradient_has_a_gradient(f):
    def gradient(backend):
        layer = tvlayers.ROF(iterations=3, backend=backend)
        return func.grad(lambda f: layer(f).square().sum())

    traced, f = make_fx(gradient("cpu"))(f), f.clone().requires_grad_()
    found, expected = (x(f).square().sum() for x in (traced, gradient("torch")))
    assert_close(torch.autograd.grad(found, f), torch.autograd.grad(expected, f))
