"""A solve leaves the user's operator alone, and notices if the user has changed it."""

import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from tests.cases import rand
from tvlayers import ROF, Operator

SHAPE = 1, 6, 5
both_gradients = pytest.mark.parametrize("backward", ["unrolled", "implicit"])


class Gain(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain, self.factor = nn.Parameter(0.5 + rand(*SHAPE)), 1.0

    def forward(self, x):
        return self.factor * self.gain * x


def rebound():
    gain = 0.5 + rand(*SHAPE)

    def change():
        nonlocal gain
        gain = 0.5 + rand(*SHAPE)

    return lambda x: gain * x, change


def reshaped():
    gains = [0.5 + rand(*SHAPE)]
    return lambda x: gains[-1] * x, lambda: gains.append(rand(7))


def in_one_pixel():
    gain = 0.5 + rand(*SHAPE)
    return lambda x: gain * x, lambda: gain[0, 2, 2].mul_(1.05)


def in_numpy():
    gain = 0.5 + rand(*SHAPE).numpy()
    return lambda x: gain * x.numpy(), lambda: gain.fill(1)


def behind_autograd():
    return (module := Gain()), lambda: module.gain.data.mul_(2)


def in_an_attribute():
    return (module := Gain()), lambda: setattr(module, "factor", 2.0)


@both_gradients
@pytest.mark.parametrize(
    "changing", [rebound, reshaped, in_one_pixel, in_numpy, behind_autograd, in_an_attribute]
)
def test_a_change_before_any_backward_pass_is_named(changing, backward):
    (function, change), made = changing(), ROF(iterations=8, learnable=True, backward=backward)
    loss = made(rand(*SHAPE), operator=Operator(function, function)).square().sum()
    loss.backward(retain_graph=True)
    change()
    with pytest.raises(RuntimeError, match="the operator has changed since the layer was called"):
        loss.backward()


@both_gradients
def test_lambdas_that_are_bound_as_the_error_advises(backward):
    made, y = ROF(iterations=8, learnable=True, backward=backward), rand(*SHAPE)
    total, expected = 0, 0
    for gain in 0.5 + rand(2, *SHAPE):
        operator = Operator(*[lambda x, gain=gain: gain * x] * 2)
        total = total + made(y, operator=operator).square().sum()
        expected += torch.autograd.grad(made(y, operator=operator).square().sum(), made.log_lam)[0]
    assert_close(torch.autograd.grad(total, made.log_lam)[0], expected)


def test_rounding_that_differs_between_calls_is_no_change():
    gain, y = 0.5 + torch.rand(SHAPE), torch.rand(SHAPE, requires_grad=True)
    shaky = Operator(*[lambda x: gain * x * (1 + 2e-6 * torch.randn(SHAPE))] * 2)
    found, expected = (
        torch.autograd.grad(ROF(iterations=8)(y, operator=each).square().sum(), y)
        for each in (shaky, Operator(gain.mul, gain.mul))
    )
    assert_close(found, expected, rtol=1e-2, atol=1e-3)


class Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx, a, b):
        ctx.save_for_backward(a, b)
        return a * b

    @staticmethod
    def backward(ctx, seed):
        a, b = ctx.saved_tensors
        return (seed * b).sum_to_size(a.shape), seed * a


class Custom(Gain):
    def forward(self, x):
        return Product.apply(self.gain, x)


class Closing(Gain):
    """Its closure reaches the original even from a copy."""

    def __init__(self):
        super().__init__()
        self.times = lambda x: self.gain * x

    def forward(self, x):
        return self.times(x)


WRAPPED = {
    "module": lambda: Gain(),
    "nested": lambda: nn.Sequential(Gain()),
    "own Function": Custom,
    "closure": Closing,
    "script": lambda: torch.jit.script(Gain()),
    "parametrised": lambda: nn.utils.parametrize.register_parametrization(
        Gain(), "gain", nn.Identity()
    ),
}


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize("kind", WRAPPED)
def test_a_module_is_never_seen_changed_and_gets_its_gradient(kind):
    module, y, seen = WRAPPED[kind](), rand(*SHAPE), set()
    (gain,), plain = module.parameters(), Gain()
    plain.gain.data = gain.data.clone()

    def look(x):
        seen.update(map(id, module.parameters()))
        return x

    for each in (module, plain):
        watched = nn.Sequential(each)
        watched.register_forward_pre_hook(lambda _, x: look(x))
        operator = Operator(watched, partial(watched.__call__))
        ROF(iterations=8)(y, operator=operator).square().sum().backward()
    assert seen == {id(gain)}
    assert gain.grad.abs().min() > 0
    assert_close(gain.grad, plain.gain.grad)


def test_two_threads_train_through_one_module():
    together, y = threading.Barrier(2, timeout=60), rand(*SHAPE)

    class Meeting(Gain):
        def forward(self, x):
            if threading.current_thread() is not threading.main_thread():
                together.wait()  # so both threads are always within a call at once
            return super().forward(x)

    def gradient(_=None):
        u = ROF(iterations=4)(y, operator=operator)
        return torch.autograd.grad(u.square().sum(), gain)

    module = Meeting()
    gain, operator = module.gain, Operator(module, module)
    expected = gradient()
    with ThreadPoolExecutor(2) as pool:
        assert_close(list(pool.map(gradient, range(2))), [expected] * 2)
    assert module.gain is gain


@both_gradients
@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("adjoint", ["derived", "given", "by torch.func"])
def test_a_checkpoint_changes_no_gradient(adjoint, reentrant, backward):
    module, made = Gain(), ROF(iterations=8, learnable=True, backward=backward)
    operator = {
        "derived": lambda: Operator(module, shape=SHAPE),
        "given": lambda: Operator(module, module),
        "by torch.func": lambda: Operator(module, lambda y: torch.func.vjp(module, y)[1](y)[0]),
    }[adjoint]()
    y, found = rand(2, *SHAPE).requires_grad_(), []
    solve = partial(made, operator=operator)
    for call in (partial(checkpoint, solve, use_reentrant=reentrant), solve):
        call(y).square().sum().backward()
        found.append([x.grad for x in (y, made.log_lam)])
        y.grad = made.log_lam.grad = None
    assert_close(*found)
