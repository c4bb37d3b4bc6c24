"""What every nn.Module can do."""

import copy
import io
import pickle
from pathlib import Path

import pytest
import torch
from torch import nn
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close

import tvlayers
from tvlayers import ROF, TGV, PerAxis

FIXTURE = Path(__file__).parents[1] / "stored" / "0.1" / "state_dict.pt"


def test_state_dict_goes_from_fixed_to_learnable_and_back(model, f):
    source = model(0.0123, iterations=3)
    learnable, fixed = model(iterations=3, learnable=True), model(iterations=3)
    state = source.state_dict()
    learnable.load_state_dict(state)
    fixed.load_state_dict(learnable.state_dict())
    assert list(state) == list(source.state_dict())
    assert_close(fixed.state_dict(), state)
    for x in (f, f.double()):
        assert_close([learnable(x), fixed(x)], [source(x)] * 2, rtol=0, atol=1e-6)


@pytest.mark.parametrize("learnable", [False, True])
def test_stored_state_dict_still_loads(learnable):
    net = nn.ModuleDict(
        {
            "fixed": TGV(learnable=learnable),
            "learned": tvlayers.TVHs(lam=[1.0] * 3, learnable=learnable),
            "axes": ROF(PerAxis(1.0, 1.0), norm="anisotropic", learnable=learnable),
        }
    )
    net.load_state_dict(torch.load(FIXTURE, weights_only=True))
    found = [net.fixed.lam, net.fixed.mu, net.learned.lam, net.learned.s, *net.axes.lam]
    assert_close(found, [torch.tensor(x) for x in (0.07, 0.21, [0.01, 0.02, 0.04], 0.5, 0.3, 0.1)])


def test_zero_weight_loads_into_a_learnable_layer(f):
    layer = ROF(iterations=3, learnable=True)
    layer.load_state_dict(ROF(0.0).state_dict())
    assert layer.log_lam.isfinite()
    assert_close(layer(f), f)


@pytest.mark.parametrize("learnable", [False, True])
@pytest.mark.parametrize(
    ("state", "message"),
    [
        ({"lam": torch.tensor(-1.0)}, "lam must be finite and not negative"),
        ({"log_lam": torch.tensor(torch.nan)}, "lam must be finite and not negative"),
        ({"lam": torch.ones(3)}, "size mismatch"),
        ({"lam": 0.1}, "expected torch.Tensor"),
        ({"mu": torch.tensor(1.0)}, "Missing key"),
    ],
)
def test_bad_state_dict_is_refused(state, message, learnable):
    layer = ROF(0.5, learnable=learnable)
    with pytest.raises(RuntimeError, match=message):
        layer.load_state_dict(state)
    assert_close(layer.lam, torch.tensor(0.5))


def saved_and_loaded(layer):
    file = io.BytesIO()
    torch.save(layer, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.usual(7)
@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x)), saved_and_loaded]
)
def test_copies_are_equal_and_independent(layer, f, duplicate, assert_same):
    layer(f).sum().backward()
    twin = duplicate(layer)
    assert_same(twin, layer, f)
    before = layer(f)
    nn.init.zeros_(next(twin.parameters()))
    assert torch.equal(layer(f), before)
    assert not torch.equal(twin(f), before)


@pytest.mark.parametrize("learnable", [False, True])
def test_the_input_sets_the_type_and_to_sets_the_weights(model, f, learnable):
    layer = model(iterations=3, learnable=learnable)
    expected = layer(f)
    assert {w.dtype for w in layer.to(torch.float64).state_dict().values()} == {torch.float64}
    assert_close(layer(f), expected)


@pytest.mark.usual(3)
@pytest.mark.parametrize("options", [{"iterations": 2}, {"tol": 1e-3}], ids=str)
def test_meta_device(model, options):
    with torch.device("meta"):
        layer, f = model(learnable=True, **options), torch.empty(2, 3, 6, 7, requires_grad=True)
    solution = layer.solve(f)
    solution.u.sum().backward()
    assert (solution.u.shape, solution.gap.shape, f.grad.shape) == (f.shape, (2,), f.shape)
    assert all(weight.grad.is_meta for weight in layer.parameters())
    assert model.__name__ in repr(layer)


@pytest.mark.parametrize("learnable", [False, True])
def test_meta_layer_comes_to_life_from_a_state_dict(f, learnable):
    source = TGV(0.03, 0.05, iterations=3)
    with torch.device("meta"):
        layer = TGV(learnable=learnable).replace(iterations=3)
    assert all(weight.is_meta for weight in layer.state_dict().values())
    layer.to_empty(device="cpu").load_state_dict(source.state_dict())
    assert_close(layer(f), source(f))


@pytest.mark.parametrize("learnable", [False, True])
def test_reset_parameters_restores_the_constructor_s_weights(learnable):
    def build():
        axes = ROF(PerAxis(0.3, [0.1, 0.2]), norm="anisotropic", learnable=learnable)
        return nn.ModuleList([axes, TGV(ramp, 0.05, learnable=learnable), tvlayers.TVHs(s=0.7)])

    ramp = torch.linspace(0.1, 1, 7)[None, None]
    with torch.device("meta"):
        empty = build()
    for net in (empty.to_empty(device="cpu"), saved_and_loaded(build())):
        for layer in net:
            for weight in layer.state_dict().values():
                weight.fill_(9)
            layer.reset_parameters()
        assert_close(net.state_dict(), build().state_dict())


def test_reset_parameters_of_an_old_pickle_and_of_a_weight_without_data():
    layer = torch.load(FIXTURE.with_name("module.pt"), weights_only=False)[0]
    stored = copy.deepcopy(layer.state_dict())
    for weight in layer.state_dict().values():
        weight.fill_(9)
    layer.reset_parameters()
    assert_close(layer.state_dict(), stored)
    with pytest.raises(RuntimeError, match="lam was given as a tensor on the meta device"):
        ROF(torch.empty(3, device="meta")).to_empty(device="cpu").reset_parameters()


def test_fake_input_to_a_real_layer(layer):
    with FakeTensorMode(allow_non_fake_inputs=True):
        assert layer(torch.empty(2, 3, 6, 7)).shape == (2, 3, 6, 7)


def test_parametrized_weight(f):
    layer = nn.utils.parametrize.register_parametrization(ROF(0.1, iterations=3), "lam", nn.Tanh())
    layer.parametrizations.lam.original.fill_(9)
    layer.reset_parameters()
    assert_close(layer(f), ROF(torch.tensor(0.1).tanh(), iterations=3)(f))


def test_tensor_subclass(f):
    class Image(torch.Tensor):
        pass

    layer = ROF(iterations=3)
    assert_close(layer(f.as_subclass(Image)).as_subclass(torch.Tensor), layer(f))


def test_repr_rebuilds_the_layer(model, f):
    layer = model(0.0625, iterations=3, spacing=(1, 2), learnable=True)
    twin = eval(repr(layer), {model.__name__: model})
    assert twin.options == layer.options
    assert_close(twin.state_dict(), layer.state_dict())


@pytest.mark.parametrize(
    "text",
    [
        "TGV(lam=0.1, mu=[0.2, 0.3], dims=1, learnable=('mu',))",
        "ROF(lam=PerAxis(0.3, 0.1), norm='anisotropic')",
    ],
)
def test_repr_shows_only_what_was_set(text):
    assert repr(eval(text)) == text


def test_repr_of_a_map_is_short():
    assert repr(ROF(torch.ones(1, 64, 64))) == "ROF(lam=<tensor (1, 64, 64)>)"


def test_eval_changes_nothing(layer, f):
    assert torch.equal(layer.train()(f), layer.eval()(f))


@pytest.mark.parametrize("rate", [1e30, -1e30])
def test_weight_stays_positive_and_finite_under_any_step(f, rate):
    layer = ROF(iterations=3, learnable=True)
    (rate * layer(f).square().sum()).backward()
    torch.optim.SGD(layer.parameters(), lr=1).step()
    assert 0 < layer.lam < torch.inf
    assert layer(f).isfinite().all()
