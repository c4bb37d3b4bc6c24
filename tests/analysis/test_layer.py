"""The forms that a transform may take, `Analysis` as a module, and its errors."""

import copy
import io

import numpy as np
import pytest
import scipy.sparse
import torch
from torch import nn

import tvlayers
from tests.analysis.transforms import Differences, blocks, filters, matrix_of
from tvlayers import Analysis, Operator


class InParts(nn.Module):
    def __init__(self, bank):
        super().__init__()
        self.bank = bank

    def forward(self, u):
        return list(self.bank(u).split([1, 3], 1))


def _matrix(bank):
    return matrix_of(bank, (1, 6, 7)).reshape(-1, 42)


def _adjoint(bank):
    return lambda y: nn.functional.conv_transpose2d(y, bank.weight.detach())


def _on_arrays(bank):
    matrix = _matrix(bank)
    return Operator(
        lambda u: matrix @ np.ravel(u), lambda y: matrix.T @ np.asarray(y), shape=(6, 7)
    )


FORMS = {
    "derived": lambda bank: Operator(bank, shape=(1, 6, 7)),
    "pair": lambda bank: (bank, _adjoint(bank)),
    "dense": lambda bank: Operator.from_matrix(_matrix(bank), (1, 6, 7)),
    "sparse": lambda bank: Operator.from_matrix(scipy.sparse.csr_array(_matrix(bank)), (6, 7)),
    "arrays": _on_arrays,
    "parts": InParts,
    "preconditioned": lambda bank: Operator(
        bank, _adjoint(bank), preconditioner=torch.rand(4, 4, 5)
    ),
}


@pytest.mark.usual(3)
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_transform_gives_the_same_minimiser(form):
    bank, f = filters().requires_grad_(False), blocks(2, 1, 6, 7)
    found, expected = (Analysis(each, tol=1e-8)(f) for each in (FORMS[form](bank), bank))
    torch.testing.assert_close(found, expected, rtol=0, atol=2e-4)


@pytest.mark.thorough
def test_the_wavelets_of_mrpro_give_soft_thresholding():
    operators = pytest.importorskip("mrpro.operators")
    W = operators.WaveletOp((8, 8), wavelet_name="haar", level=2)
    f = torch.randn(2, 1, 8, 8, dtype=torch.complex64)
    (z,) = W(f)
    (expected,) = W.adjoint(z.sgn() * (z.abs() - 0.5).clamp(min=0))
    torch.testing.assert_close(Analysis(W, 0.5, tol=1e-6)(f), expected, rtol=0, atol=2e-3)


@pytest.mark.thorough
def test_a_physics_of_deepinv():
    physics = pytest.importorskip("deepinv.physics")
    taps, f = torch.tensor([[[[1.0, -1.0]]]]), blocks(2, 1, 1, 20).float()
    u = Analysis(physics.Blur(taps, padding="valid"), 0.2, tol=1e-6)(f)
    torch.testing.assert_close(u, tvlayers.ROF(0.2, dims=1)(f), rtol=0, atol=2e-3)


@pytest.mark.parametrize("shape", [(6, 7), (1, 6, 7), (2, 3, 1, 6, 7), (0, 1, 6, 7)], ids=str)
def test_batch_axes_and_precision_follow_f(shape):
    layer, f = Analysis(filters().float(), iterations=8), blocks(*shape)
    u = layer(f)
    assert (u.shape, u.dtype) == (f.shape, f.dtype)
    u.sum().backward()
    assert layer.transform.weight.grad.dtype == torch.float32
    if f.numel():
        first = f.reshape(-1, 1, 6, 7)[:1]
        torch.testing.assert_close(u.flatten()[:42], layer.double()(first).flatten())


@pytest.mark.thorough
def test_half_precision_is_solved_in_single():
    layer, f = Analysis(filters().half()), blocks(2, 1, 6, 7).half()
    expected = copy.deepcopy(layer).float()(f.float()).half()
    with torch.autocast("cpu", torch.bfloat16):
        torch.testing.assert_close(layer(f), expected)


@pytest.mark.parametrize("wrap", [lambda x: x, lambda x: Operator(x, shape=(1, 6, 7))])
def test_the_parameters_are_the_layers_and_travel_with_it(wrap):
    bank, f = filters(), blocks(2, 1, 6, 7)
    layer, other = (
        Analysis(wrap(each), learnable=True, iterations=8) for each in (bank, filters())
    )
    assert list(map(id, layer.parameters())) == [id(layer.log_lam), id(bank.weight)]
    other.load_state_dict(layer.state_dict())
    torch.save(layer, file := io.BytesIO())
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    for twin in (other, loaded, copy.deepcopy(layer), layer.replace()):
        torch.testing.assert_close(twin(f), layer(f))
        twin(f).sum().backward()
        assert all(each.grad is not None for each in twin.parameters())
    assert bank.weight.grad is None


def test_replace_takes_another_transform_and_keeps_the_norm():
    layer = Analysis(Operator(filters(), shape=(1, 6, 7)), 0.2, norm="isotropic")
    new = layer.replace(transform=(bank := filters()), huber=0.1)
    assert new.transform is bank
    assert list(new.state_dict()) == ["lam", "transform.weight"]
    assert "huber=0.1, norm='isotropic'" in repr(new)


@pytest.mark.thorough
def test_a_compiled_net_runs_it_eagerly_and_an_export_says_why_not():
    layer, f = Analysis(filters(), iterations=8), blocks(2, 1, 6, 7)
    torch.testing.assert_close(torch.compile(layer, backend="eager")(f), layer(f))
    with pytest.raises(Exception, match="calls Python in each iteration"):
        torch.export.export(layer, (f,))


@pytest.mark.thorough
@pytest.mark.parametrize("option", [{"mode": "sharpen"}, {"bregman": 2}], ids=str)
def test_sharpening_and_bregman_iterations_equal_those_of_rof(option):
    f, options = blocks(2, 1, 6, 7), {"norm": "isotropic", "tol": 1e-9, **option}
    expected = tvlayers.ROF(0.1, **options)(f)
    torch.testing.assert_close(Analysis(Differences(), **options)(f), expected, rtol=0, atol=1e-3)


class Applies(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, u):
        return self.function(u)


@pytest.mark.parametrize(
    ("transform", "message"),
    [
        (nn.Conv2d(1, 2, 3), "not linear, as it has the parameter 'bias'"),
        (Operator(nn.Conv2d(1, 2, 3), shape=(1, 6, 7)), "not linear"),
        (nn.Sequential(nn.Conv2d(1, 2, 3, bias=False), nn.ReLU()), "transform is not linear"),
        (nn.Dropout(), "transform is not linear"),
        (Applies(lambda u: u + 1), "transform is not linear"),
        (Applies(lambda u: u.clamp(-1, 1)), "transform is not linear"),
        (Applies(lambda u: u - u.mean(0)), "each sample on its own"),
        (Applies(lambda u: u.flatten()), "each sample on its own"),
        (nn.Conv2d(3, 2, 3, bias=False), r"does not take .* shape \(2, 1, 6, 7\)"),
        (Operator(torch.neg, torch.clone), "transform's adjoint is wrong"),
        (Operator(torch.neg, torch.neg, exact=False), "exact=False does not apply"),
        (torch.neg, "transform must be a linear nn.Module.*got builtin"),
        (nn.LazyConv2d(2, 3, bias=False), "'weight' has no shape yet"),
        (np.ones((3, 42)), "from_matrix"),
    ],
    ids=lambda x: type(x).__name__,
)
def test_a_faulty_transform_is_named(transform, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Analysis(transform)(torch.rand(2, 1, 6, 7))


@pytest.mark.parametrize(
    ("options", "call", "message"),
    [
        ({"boundary": "periodic"}, {}, "does not take boundary"),
        ({"spacing": (1, 2)}, {}, "does not take spacing"),
        ({"couple_channels": True}, {}, "does not take couple_channels"),
        ({}, {"direction": torch.zeros(2, 6, 7)}, "does not take direction"),
        *(
            ({"solver": x}, {}, f"solver='{x}' does not work")
            for x in ("admm", "fista", "multigrid")
        ),
        ({"lam": tvlayers.PerAxis(0.1, 0.2)}, {}, "cannot be a PerAxis"),
        ({}, {"lam": torch.ones(6, 7)}, r"does not broadcast to the transform's result"),
        ({}, {"lam": -torch.ones(4, 1, 1)}, "not negative"),
        ({"norm": "isotropic"}, {"lam": torch.ones(4)}, "may not vary between the entries"),
    ],
    ids=str,
)
def test_what_does_not_apply_is_refused_by_name(options, call, message):
    with pytest.raises(ValueError, match=message):
        Analysis(filters(), **options)(blocks(2, 1, 6, 7), **call)


def test_a_vector_goes_by_entry_unless_it_could_go_by_site():
    bank, lam, f = filters(), torch.rand(4).double(), blocks(1, 6, 6)
    found, expected = (Analysis(bank, x, iterations=8)(f) for x in (lam, lam.view(4, 1, 1)))
    torch.testing.assert_close(found, expected)
    with pytest.raises(ValueError, match=r"give it the shape \(4, 1\) for the first"):
        Analysis(filters(dims=1), lam)(blocks(1, 6))


def test_components_on_a_later_axis_share_no_norm_and_get_a_warning():
    stacked = Applies(lambda u: Differences()(u).unsqueeze(1))
    with pytest.warns(UserWarning, match="groups along axis 1"):
        Analysis(stacked, norm="isotropic", iterations=8)(blocks(1, 6, 7))


def test_a_module_that_has_changed_is_examined_again():
    bank, f = filters(padding=1), blocks(2, 1, 6, 7)
    layer = Analysis(nn.Sequential(bank, nn.Dropout()), iterations=8).eval()
    layer(f)
    bank.padding = (0, 0)
    torch.testing.assert_close(layer(f), Analysis(bank, iterations=8)(f))
    with pytest.raises(ValueError, match="not linear"):
        layer.train()(f)


def test_replace_keeps_the_types_of_the_transform_and_names_a_misspelt_option():
    layer = Analysis(nn.Conv2d(1, 2, 3, bias=False, dtype=torch.complex64)).double()
    assert layer.replace(lam=0.2).transform.weight.dtype == torch.complex64
    assert layer.replace(transform=nn.ConvTranspose1d(1, 2, 3, bias=False)).options.dims == 1
    with pytest.raises(TypeError, match="did you mean 'huber'"):
        layer.replace(hubber=0.1)


def test_filters_that_training_has_spoilt_are_named():
    layer, f = Analysis(filters()), blocks(2, 1, 6, 7)
    layer(f)
    layer.transform.weight.data[0] = torch.nan
    with pytest.raises(ValueError, match="transform's tensors finite"):
        layer(f)


@pytest.mark.thorough
@pytest.mark.parametrize("gain", [1.0, 300.0])
def test_tune_finds_the_weight_that_it_finds_for_rof(gain):
    f = blocks(1, 1, 40, 40).float()
    transform = nn.Sequential(Differences(), Applies(lambda q: gain * q))
    found = tvlayers.tune(Analysis(transform, norm="isotropic"), f)
    expected = tvlayers.tune(tvlayers.ROF(), f)
    torch.testing.assert_close(gain * found.lam, expected.lam, rtol=0.15, atol=0)


@pytest.mark.thorough
def test_tune_reads_the_noise_on_a_graph_along_its_edges():
    order, clean = torch.randperm(2000), (torch.arange(2000) // 100 % 2).float()
    f = (clean + 0.1 * torch.randn(2000))[order.argsort()]
    layer = Analysis(Operator.from_edges(torch.stack([order[:-1], order[1:]]), 2000))
    expected = tvlayers.tune(tvlayers.ROF(dims=1), f[order], sigma=0.1).lam
    torch.testing.assert_close(tvlayers.tune(layer, f).lam, expected, rtol=0.5, atol=0)


@pytest.mark.thorough
def test_tune_keeps_the_proportions_of_the_filters_weights():
    f, lam = blocks(1, 3, 24, 24), torch.tensor([1.0, 2, 0, 4]).view(-1, 1, 1)
    tuned = tvlayers.tune(Analysis(filters(3), lam), f, mask=torch.rand(24, 24) < 0.8)
    torch.testing.assert_close(tuned.lam / tuned.lam[0], lam)
    assert tuned.transform.weight.dtype == torch.float64


def test_tune_is_near_the_best_weight_for_an_orthogonal_transform():
    basis = torch.linalg.qr(torch.randn(200, 200)).Q
    clean = (torch.randn(4, 1, 200) * (torch.rand(4, 1, 200) < 0.1)) @ basis
    f = clean + 0.1 * torch.randn_like(clean)

    def error(lam):
        return (nn.functional.softshrink(f @ basis.T, float(lam)) @ basis - clean).norm()

    found = tvlayers.tune(Analysis(Operator.from_matrix(30 * basis, (200,))), f).lam
    assert error(30 * found) < 1.1 * min(map(error, torch.linspace(0.02, 0.3, 15)))


@pytest.mark.thorough
def test_the_adapters_for_deepinv_and_torchvision_take_it():
    from tvlayers.deepinv import Denoiser
    from tvlayers.transforms import Denoise

    layer, f = Analysis(filters(), [0.5, 1.0, 2.0, 4.0]), blocks(2, 1, 6, 7)
    found = Denoiser(layer)(f, torch.tensor([0.02, 0.1]))
    for u, each, level in zip(found, f, (0.02, 0.1), strict=True):
        torch.testing.assert_close(u, layer(each, lam=level * layer.lam), rtol=0, atol=1e-3)
    torch.testing.assert_close(Denoiser(layer)(f, 0.1)[1], found[1], rtol=0, atol=1e-3)
    assert not Denoise(layer)(f).requires_grad
