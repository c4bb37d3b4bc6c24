import deepinv
import pytest
import torch
from skimage import data, transform

from tvlayers import ROF, TGV, TVTV2, InfConv, PerAxis, TVHs, TVStokes
from tvlayers.deepinv import Denoiser, Prior


def distance(a, b):
    return float((a - b).norm() / b.norm())


@pytest.fixture
def phantom():
    return torch.from_numpy(transform.resize(data.shepp_logan_phantom(), (32, 32))).float()[
        None, None
    ]


@pytest.mark.usual(1)
@pytest.mark.parametrize("shape", [(2, 2, 12, 13), (2, 1, 5, 6, 7)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_the_default_prior_is_tvprior(shape, dtype):
    x = torch.rand(shape, dtype=dtype)
    theirs = deepinv.optim.TVPrior()
    assert torch.allclose(Prior()(x), theirs.nabla(x).norm(dim=-1).flatten(1).sum(1))
    assert torch.allclose(Prior().grad(x), theirs.grad(x), atol=1e-5)
    assert not x.requires_grad
    gamma = torch.tensor([0.03, 0.08])  # per sample, though there may be two channels too
    if x.is_complex():  # TVPrior would make its threshold complex, and fail
        theirs.TVModel._handle_sigma = lambda ths, ndim, **_: ths.reshape(-1, *[1] * (ndim - 1))
    assert distance(Prior().prox(x, None, gamma=gamma), theirs.prox(x, gamma=gamma)) < 1e-3


@pytest.mark.thorough
@pytest.mark.parametrize("problem", ["mri", "ct"])
@pytest.mark.parametrize("algorithm", [deepinv.optim.PGD, deepinv.optim.ADMM])
def test_a_reconstruction_beside_tvprior(phantom, problem, algorithm):
    if problem == "mri":
        x = torch.cat([0.8 * phantom, 0.6 * phantom], 1)
        rows = (torch.rand(32) < 0.4) | ((torch.arange(32) - 16).abs() < 3)
        physics = deepinv.physics.MRI(mask=rows.float().expand(32, 32), img_size=(32, 32))
    else:
        x, physics = phantom, deepinv.physics.Tomography(angles=12, img_width=32, normalize=True)
        physics.max_iter = 5
    y = physics(x)

    def reconstruct(prior):
        fit = deepinv.optim.L2()
        return algorithm(prior=prior, data_fidelity=fit, lambda_reg=0.003, max_iter=5)(y, physics)

    ours, theirs = reconstruct(Prior()), reconstruct(deepinv.optim.TVPrior())
    assert distance(ours, theirs) < 1e-3
    assert distance(reconstruct(deepinv.optim.ZeroPrior()), theirs) > 5e-3


@pytest.mark.parametrize("layer", [TGV(1.0, 2.0), InfConv(1.0, 2.0), TVTV2(1.0, 0.3)])
def test_plug_and_play_equals_the_prior_and_reports_its_cost(phantom, layer):
    physics = deepinv.physics.Inpainting((1, 32, 32), mask=0.6)
    y, settings = physics(phantom), {"data_fidelity": deepinv.optim.L2(), "max_iter": 20}
    direct = deepinv.optim.PGD(prior=Prior(layer), lambda_reg=0.02, **settings)
    plugged = deepinv.optim.PGD(prior=deepinv.optim.PnP(Denoiser(layer)), g_param=0.02, **settings)
    result, metrics = direct(y, physics, compute_metrics=True)
    assert torch.allclose(result, plugged(y, physics))
    assert distance(result, phantom) < distance(y, phantom)
    assert ("cost" in metrics) == isinstance(layer, TVTV2)


@pytest.mark.usual(1)
@pytest.mark.parametrize(
    "options", [{"boundary": "free"}, {"couple_channels": True, "huber": 0.1, "spacing": (1, 2)}]
)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_prox_minimises_the_value(options, dtype):
    prior, x = (
        Prior(TVTV2(1.0, 0.3, iterations=2000, **options)),
        torch.rand(1, 2, 6, 7, dtype=dtype),
    )
    u = prior.prox(x, gamma=0.05)

    def energy(u):
        return (u - x).norm() ** 2 / 2 + 0.05 * prior(u)

    assert all(energy(u) < energy(prior.prox(x, gamma=gamma)) for gamma in (0.049, 0.051))


def test_the_level_multiplies_the_weights_and_nothing_else():
    x, level = torch.rand(2, 3, 8, 8), torch.rand(2, 1, 8, 8) / 10
    assert torch.allclose(Denoiser(TVHs(0.5, s=2.0))(x, ths=0.1), TVHs(0.05, s=2.0)(x), atol=1e-5)
    assert torch.allclose(Denoiser(ROF(2.0))(x, level), ROF()(x, lam=2 * level))
    layer = ROF(PerAxis([1.0, 2.0, 3.0], 0.5), norm="anisotropic")
    expected = layer(x, lam=PerAxis([0.1, 0.2, 0.3], 0.05))
    assert torch.allclose(Denoiser(layer)(x, [0.1, 0.1]), expected, atol=1e-5)


@pytest.mark.parametrize("layer", [TGV([1.0, 2.0], 2.0), ROF(1.0, couple_channels=True)])
def test_a_global_phase_passes_through(layer):
    x, phase = torch.rand(2, 2, 8, 8), torch.tensor(0.7j).exp()
    assert distance(Denoiser(layer)(phase * x, 0.1), phase * Denoiser(layer)(x, 0.1)) < 1e-5


def test_an_unfolded_network_learns_the_layer_and_the_step(phantom):
    physics, layer = deepinv.physics.Inpainting((1, 32, 32), mask=0.6), TGV(1, 2, learnable=True)
    model = deepinv.optim.PGD(
        prior=Prior(layer),
        data_fidelity=deepinv.optim.L2(),
        lambda_reg=0.02,
        max_iter=3,
        unfold=True,
        trainable_params=["lambda"],
    )
    (model(physics(phantom), physics) - phantom).square().sum().backward()
    gradients = [parameter.grad for parameter in model.parameters()]
    assert len(gradients) == 3
    assert all(gradient.abs() > 0 for gradient in gradients)


def test_refusals():
    x = torch.rand(2, 3, 8, 8)
    for layer in (TVHs(), TVStokes(), ROF(fidelity="l1"), ROF(bregman=1), ROF(mode="sharpen")):
        with pytest.raises(ValueError, match="PnP"):
            Prior(layer)
    with pytest.raises(NotImplementedError, match="only a proximal map"):
        Prior(TGV()).grad(x)
    with pytest.raises(ValueError, match="dims=2"):
        Denoiser(ROF())(x[None], 0.1)
    with pytest.raises(ValueError, match="one value per sample"):
        Denoiser()(x, [0.1, 0.2, 0.3])
    with pytest.raises(ValueError, match="sigma must be finite and not negative"):
        Denoiser()(x, -0.1)
    with pytest.raises(TypeError, match="sigma or as ths"):
        Denoiser()(x)
    with pytest.raises(TypeError, match="give yours iterations="):
        Prior(ROF(), n_it_max=3)
    with pytest.raises(TypeError, match="layer must be"):
        Denoiser(ROF)


def test_the_stand_ins_take_the_originals_keywords():
    x, physics = torch.rand(2, 1, 6, 7), deepinv.physics.Denoising()
    expected = ROF(0.1, iterations=7)(x)
    torch.testing.assert_close(Denoiser(n_it_max=7)(x, 0.1, physics=physics), expected)
    torch.testing.assert_close(Prior(n_it_max=7).prox(x, gamma=0.1), expected)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_gradient_needs_no_autograd_and_passes_through_a_checkpoint(dtype):
    x = torch.rand(2, 2, 5, 6, dtype=dtype, requires_grad=True)
    prior = Prior(TVTV2(huber=0.4, couple_channels=True))
    (expected,) = torch.autograd.grad(prior(x).sum(), x, create_graph=True)
    with torch.inference_mode():
        torch.testing.assert_close(prior.grad(x), expected)
    found = torch.utils.checkpoint.checkpoint(prior.grad, x, use_reentrant=False)
    torch.testing.assert_close(*(torch.autograd.grad(g.abs().sum(), x) for g in (found, expected)))


def test_a_trained_level_below_zero_acts_as_zero_and_can_come_back():
    x, level = torch.rand(1, 1, 6, 7), torch.tensor(-0.01, requires_grad=True)
    u = Denoiser()(x, level)
    torch.testing.assert_close(u, x)
    assert torch.autograd.grad(u.var(), level)[0] < 0


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_real_view_of_a_complex_image_is_noticed():
    z = torch.rand(1, 1, 8, 8, dtype=torch.complex64)
    Prior(n_it_max=1).prox(z)
    Prior(ROF(1.0, dims=3, iterations=1)).prox(torch.view_as_real(z))
    with pytest.warns(UserWarning, match="view_as_complex"):
        Prior(n_it_max=1).prox(torch.view_as_real(z))


def test_deepinv_s_spectral_norm_of_the_jacobian_trains_a_weight():
    x = torch.rand(1, 1, 8, 8, dtype=torch.float64, requires_grad=True)
    layer = ROF(0.1, iterations=200, learnable=True).double()
    norm = deepinv.loss.JacobianSpectralNorm(max_iter=60, tol=1e-6)(layer(x), x)
    assert norm.item() == pytest.approx(1, abs=0.02)  # as for any proximal map that keeps constants
    assert torch.autograd.grad(norm, layer.log_lam)[0].isfinite()
