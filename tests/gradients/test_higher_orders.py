"""Forward mode and second derivatives, against plain torch under autograd and differences."""

import pytest
import torch
from torch import func, nn
from torch.autograd import forward_ad, gradcheck, gradgradcheck
from torch.testing import assert_close

import tvlayers
from tests.cases import MODELS, default_weights, layer, rand

BUDGETS = [{"iterations": 7}, {}, {"tol": 1e-3}, {"solver": "adaptive", "iterations": 15}]


def as_function(model, names, **options):
    made = layer(model, **options)
    return lambda f, *values: made(f, **dict(zip(names, values, strict=True)))


def with_weights(model, f):
    weights = default_weights(model)
    return list(weights), (f, *(torch.tensor(x, dtype=f.dtype) for x in weights.values()))


def tangent_and_penalty(function, inputs):
    """Returns a Jacobian-vector product, and the gradients of a gradient penalty."""
    tangents = [torch.cos(3 * x) for x in inputs]
    with forward_ad.dual_level():
        duals = map(forward_ad.make_dual, inputs, tangents)
        tangent = forward_ad.unpack_dual(function(*duals)).tangent
    leaves = [x.clone().requires_grad_() for x in inputs]
    gradients = torch.autograd.grad(function(*leaves).pow(3).sum(), leaves, create_graph=True)
    return tangent, torch.autograd.grad(sum(x.square().sum() for x in gradients), leaves)


@pytest.mark.usual(4)
@pytest.mark.parametrize("budget", BUDGETS, ids=str)
@pytest.mark.parametrize("model", MODELS)
def test_the_kernels_agree_with_plain_torch(model, budget):
    names, inputs = with_weights(model, rand(2, 1, 6, 5))
    found, expected = (
        tangent_and_penalty(as_function(model, names, backend=backend, **budget), inputs)
        for backend in ("cpu", "torch")
    )
    assert_close(found, expected, rtol=1e-6, atol=1e-8)


@pytest.mark.usual(1)
@pytest.mark.parametrize("options", [{}, {"solver": "multigrid", "iterations": 5}], ids=str)
def test_they_agree_through_coarser_grids_and_a_mask(options):
    f = torch.cat([rand(1, 1, 70, 3).cumsum(2) / 9, 30 * rand(1, 1, 70, 3)])
    inputs = f, torch.tensor(2.0).double(), 0.5 + rand(1, 1, 70, 3)
    found, expected = (
        tangent_and_penalty(as_function("ROF", ["lam", "mask"], backend=x, **options), inputs)
        for x in ("cpu", "torch")
    )
    assert_close(found, expected, rtol=1e-6, atol=1e-6)


@pytest.mark.usual(2)
@pytest.mark.parametrize("model", MODELS)
def test_gradgradcheck_and_forward_mode(model):
    names, inputs = with_weights(model, rand(1, 4, 3))
    function, inputs = as_function(model, names, iterations=3), [x.requires_grad_() for x in inputs]
    assert gradcheck(function, inputs, fast_mode=True, check_forward_ad=True)
    assert gradgradcheck(function, inputs, fast_mode=True, check_fwd_over_rev=True)


TRANSFORMS = {
    "jacfwd": func.jacfwd,
    "hessian": func.hessian,
    "reverse twice": lambda loss: func.jacrev(func.jacrev(loss)),
    "reverse over forward": lambda loss: func.jacrev(func.jacfwd(loss)),
    "third order": lambda loss: func.jacrev(func.hessian(loss)),
}


@pytest.mark.usual(2)
@pytest.mark.parametrize("name", TRANSFORMS)
def test_torch_func_composes_them(name):
    def loss_with(backend):
        return lambda f: (
            tvlayers.functional.rof(f, 0.05, iterations=3, backend=backend).pow(3).sum()
        )

    f = rand(3, 2)
    assert_close(*(TRANSFORMS[name](loss_with(backend))(f) for backend in ("cpu", "torch")))


def test_nested_forward_mode_is_refused_and_not_zero():
    with pytest.raises(RuntimeError, match="cannot nest forward mode"):
        func.jacfwd(func.jacfwd(tvlayers.ROF(iterations=2)))(rand(3, 2))


class Blur(nn.Module):
    def __init__(self):
        super().__init__()
        self.taps = nn.Parameter(rand(1, 1, 2, 2))

    def forward(self, u):
        return nn.functional.conv2d(u, self.taps.square())

    def adjoint(self, y):
        return nn.functional.conv_transpose2d(y, self.taps.square())


class Deblur(nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.blur, self.rof = Blur(), tvlayers.ROF(**options)

    def forward(self, y, lam):
        return self.rof(y, lam=lam, operator=tvlayers.Operator(self.blur, self.blur.adjoint))


def deblurring(**options):
    """Returns a function of y, the weight and the operator's parameter, and those three."""
    net = Deblur(**options)

    def function(y, lam, taps):
        return func.functional_call(net, {"blur.taps": taps}, (y, lam))

    return function, (rand(2, 1, 3, 3), torch.tensor(0.03).double(), net.blur.taps.detach())


@pytest.mark.thorough
@pytest.mark.parametrize("options", [{}, {"solver": "adaptive"}], ids=str)
def test_an_operator_has_them_too(options):
    function, inputs = deblurring(iterations=12, **options)
    inputs = [x.requires_grad_() for x in inputs]
    assert gradcheck(function, inputs, fast_mode=True, check_forward_ad=True, atol=1e-4)
    assert gradgradcheck(function, inputs, fast_mode=True, atol=1e-4)


def test_torch_func_takes_an_operator():
    function, inputs = deblurring(iterations=12)
    expected = torch.autograd.functional.jacobian(function, inputs)
    ones = tuple(map(torch.ones_like, inputs))
    tangent = sum(x.reshape(*x.shape[:4], -1).sum(-1) for x in expected)
    assert_close(func.jvp(function, inputs, ones)[1], tangent)
    gradients = func.grad(lambda *x: function(*x).sum(), (0, 1, 2))(*inputs)
    assert_close(gradients, tuple(x.sum((0, 1, 2, 3)) for x in expected))
    assert_close(func.jacrev(function)(*inputs), expected[0])
    ys = torch.stack([inputs[0], 1 - inputs[0]])
    assert_close(func.vmap(function, (0, None, None))(ys, *inputs[1:])[0], function(*inputs))


def test_torch_func_takes_an_operator_on_arrays():
    matrix, y = rand(5, 6), rand(5)
    on_arrays = tvlayers.Operator(matrix.numpy().dot, matrix.numpy().T.dot, shape=(6,))

    def gradient(operator):
        return func.grad(lambda y: tvlayers.ROF(dims=1, iterations=3)(y, operator=operator).sum())(
            y
        )

    assert_close(gradient(on_arrays), gradient(tvlayers.Operator.from_matrix(matrix, (6,))))


@pytest.mark.parametrize("transform", [func.jacrev, func.jacfwd])
def test_a_differentiated_tensor_that_an_operator_hides_is_refused(transform):
    def function(gain):
        operator = tvlayers.Operator(lambda u: gain * u, lambda y: gain * y)
        return tvlayers.ROF(iterations=2)(torch.eye(3).double(), operator=operator)

    with pytest.raises(ValueError, match="could not reach"):
        transform(function)(torch.tensor(0.7).double())


def test_a_mirrored_symmetric_kernel_takes_torch_func_and_export():
    class Net(nn.Module):
        def __init__(self):
            super().__init__()
            self.rof = tvlayers.ROF(0.02, kernel_boundary="reflect")
            self.register_buffer("kernel", torch.tensor([[0.2, 0.6, 0.2]]).double())

        def forward(self, f):
            return self.rof(f, kernel=self.kernel)

    net, f = Net(), rand(2, 1, 6, 5)
    expected = torch.autograd.functional.vjp(net, f, torch.ones_like(f))[1]
    assert_close(func.grad(lambda f: net(f).sum())(f), expected)
    assert_close(torch.export.export(net, (f,)).module()(f), net(f))


@pytest.mark.thorough
def test_the_implicit_gradient_has_forward_mode_to_an_operator_s_parameters():
    function, inputs = deblurring(backward="implicit", iterations=600, huber=0.1)
    assert gradcheck(
        function,
        [x.requires_grad_() for x in inputs],
        fast_mode=True,
        check_forward_ad=True,
        atol=1e-3,
    )


def test_an_operator_that_leaves_torch_has_no_second_derivative_to_its_parameters():
    class Gain(nn.Module):
        def __init__(self):
            super().__init__()
            self.gain = nn.Parameter(torch.tensor(0.7).double())

        def forward(self, u):
            return self.gain * torch.from_numpy(u.detach().numpy().copy())

    gain = Gain()
    u = tvlayers.ROF(iterations=3)(rand(3, 3), operator=tvlayers.Operator(gain, gain))
    with pytest.raises(RuntimeError, match="differentiate twice"):
        torch.autograd.grad(torch.autograd.grad(u.sum(), gain.gain, create_graph=True), gain.gain)
