import math

import pytest
import torch
from torch.testing import assert_close

import tvlayers
from tvlayers._backends.executor import Executor
from tvlayers._torch import fused
from tvlayers.functional import _variation, total_variation

ORDERS = pytest.mark.parametrize("order", [1, 2])
SPIKE = torch.zeros(1, 5, 5).index_put_(
    (torch.tensor(0), *[torch.tensor(2)] * 2), torch.tensor(1.0)
)
RAMP = torch.arange(5.0).expand(1, 2, 5)


@pytest.mark.parametrize(
    ("u", "options", "expected"),
    [
        (SPIKE, {}, 2 + math.sqrt(2)),
        (SPIKE, {"norm": "anisotropic"}, 4),
        (SPIKE, {"norm": "anisotropic", "spacing": (1, 4)}, 2.5),
        (SPIKE, {"norm": "anisotropic", "order": 2}, 16),
        (RAMP, {}, 8),
        (RAMP, {"boundary": "periodic"}, 16),
        (RAMP, {"huber": 0.5}, 6),
        (RAMP, {"huber": 2}, 2),
        (RAMP, {"order": 2}, 4),
        (RAMP, {"order": 2, "boundary": "free"}, 0),
        (torch.cat([3 * RAMP, 4 * RAMP]), {}, 56),
        (torch.cat([3 * RAMP, 4 * RAMP]), {"couple_channels": True}, 40),
        (RAMP, {"dims": 3}, 8),
    ],
)
def test_closed_forms(u, options, expected):
    assert_close(total_variation(u, **options), torch.tensor(float(expected)))


@ORDERS
@pytest.mark.parametrize(
    "options",
    [{}, {"dims": 1, "huber": 0.2}, {"norm": "anisotropic", "couple_channels": True}],
    ids=str,
)
def test_it_is_the_regulariser_of_the_layers(f, order, options):
    layer = (tvlayers.ROF, tvlayers.TV2)[order - 1](0.02, iterations=3, backend="torch", **options)
    solution = layer.solve(f)
    data = solution.residual.square().flatten(solution.energy.ndim).sum(-1) / 2
    assert_close(data + 0.02 * total_variation(solution.u, order, **options), solution.energy)


@ORDERS
@pytest.mark.parametrize("kind", ["number", "channels", "map", "coupled", "axes"])
def test_a_weight_means_what_it_means_to_a_layer(f, order, kind):
    by_pixel = torch.rand(2, 1, 6, 7, requires_grad=True)
    weight, options = {
        "number": (0.3, {"spacing": (1, 2)}),
        "channels": ([0.1, 0.2, 0.3], {}),
        "map": (by_pixel, {"huber": 0.1}),
        "coupled": (by_pixel, {"couple_channels": True}),
        "axes": (tvlayers.PerAxis(by_pixel, 0.2), {"norm": "anisotropic"}),
    }[kind]
    layer = (tvlayers.ROF, tvlayers.TV2)[order - 1](iterations=2, backend="torch", **options)
    with torch.no_grad():
        solution = layer.solve(f, **{layer.weight_names[0]: weight})
    found = total_variation(solution.u, order, weight=weight, **options)
    assert_close(found, solution.energy - solution.residual.square().sum((1, 2, 3)) / 2)


def test_weights_per_axis_give_the_edge_aware_smoothness_loss_and_its_gradients():
    u, down, across = leaves = [torch.rand(2, 1, 4, 5, requires_grad=True) for _ in range(3)]
    weight = tvlayers.PerAxis(down, across)
    found = total_variation(u, weight=weight, norm="anisotropic").sum()
    rows, columns = down[..., :-1, :] * u.diff(dim=-2), across[..., :-1] * u.diff(dim=-1)
    expected = rows.abs().sum() + columns.abs().sum()
    assert_close(found, expected)
    assert_close(torch.autograd.grad(found, leaves), torch.autograd.grad(expected, leaves))


@ORDERS
@pytest.mark.parametrize("huber", [None, 0.5])
def test_derivatives(order, huber):
    def loss(u):
        return total_variation(u, order, huber=huber)

    u = torch.rand(2, 1, 3, 4, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(loss, u, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(loss, u, fast_mode=True)
    assert_close(torch.func.vmap(torch.func.grad(loss))(u), *torch.autograd.grad(loss(u).sum(), u))


@ORDERS
@pytest.mark.parametrize("options", [{}, {"huber": 0.1}, {"norm": "anisotropic"}], ids=str)
def test_gradient_is_zero_on_a_flat_image_and_finite_beside_an_edge(order, options):
    gradient = torch.func.grad(lambda u: total_variation(u, order, **options))
    assert not gradient(torch.full((4, 5), 0.7)).any()
    assert all(gradient(SPIKE * scale).isfinite().all() for scale in (1e-40, 1e-21, 1, 1e15))


@pytest.mark.parametrize("norm", ["isotropic", "anisotropic"])
def test_hubers_hessian_on_a_flat_image_is_the_laplacian(norm):
    def quadratic(u):
        return sum(u.diff(dim=axis).square().sum() for axis in (0, 1)) / (2 * 0.5)

    hessian, u = torch.autograd.functional.hessian, torch.full((3, 4), 0.7)
    found = hessian(lambda u: total_variation(u, huber=0.5, norm=norm), u)
    assert_close(found, hessian(quadratic, u))


@ORDERS
@pytest.mark.parametrize("options", [{}, {"huber": 0.1}], ids=str)
def test_the_kernels_agree_with_plain_torch_where_u_is_flat(order, options):
    def loss(u):
        return total_variation(u, order, **options)

    u, direction = SPIKE.clone().requires_grad_(), torch.rand_like(SPIKE)
    (gradient,) = torch.autograd.grad(loss(u), u, create_graph=True)
    found = gradient, *torch.autograd.grad(gradient, u, direction)
    assert_close(found, torch.func.jvp(torch.func.grad(loss), (SPIKE,), (direction,)))


@pytest.mark.parametrize("shape", [(0, 3, 6, 7), (2, 3, 0, 7), (2, 4, 1, 1, 1)])
def test_nothing_to_vary(shape):
    assert torch.equal(total_variation(torch.rand(shape)), torch.zeros(shape[:-3]))


def test_nan_stays_in_its_sample(f):
    f[0, 0, 0, 0] = math.nan
    assert total_variation(f).isnan().tolist() == [True, False]


@pytest.mark.parametrize(
    ("u", "options", "error", "message"),
    [
        (RAMP, {"order": 3}, ValueError, "order must be 1 or 2"),
        (RAMP, {"boundary": "free"}, ValueError, "only to order=2"),
        (RAMP, {"spacing": (1,)}, ValueError, "spacing needs"),
        (RAMP, {"weight": -1}, ValueError, "weight must be finite and not negative"),
        (RAMP, {"weight": torch.ones(2, 4)}, ValueError, "one value per difference"),
        (RAMP, {"weight": tvlayers.PerAxis(1, 2)}, ValueError, "only with norm='anisotropic'"),
        (RAMP, {"weight": tvlayers.PerAxis(1), "norm": "anisotropic"}, ValueError, "dims=2"),
        (RAMP.long(), {}, TypeError, "u must be floating point"),
        (RAMP[0, 0], {}, ValueError, "u has too few axes"),
    ],
)
def test_bad_arguments(u, options, error, message):
    with pytest.raises(error, match=message):
        total_variation(u, **options)


def written_out(u, weight, norm, couple_channels, huber):
    """The first order on a periodic grid, by `torch.roll`."""
    square = torch.stack([(u.roll(-1, axis) - u).abs().square() for axis in (-2, -1)])
    square = square.sum(0, keepdim=True) if norm == "isotropic" else square
    length = (square.sum(2, keepdim=True) if couple_channels else square).sqrt()
    if huber:
        length = torch.nn.functional.smooth_l1_loss(
            length, 0 * length, beta=huber, reduction="none"
        )
    return (weight * length).sum((0, 2, 3, 4))


@pytest.mark.usual(6)
@pytest.mark.parametrize("backend", ["cpu", "triton"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
@pytest.mark.parametrize("huber", [None, 0.5])
@pytest.mark.parametrize("norm", ["isotropic", "anisotropic"])
@pytest.mark.parametrize(("channels", "coupled"), [(2, False), (3, True), (6, True)])
@pytest.mark.parametrize("weighs", [(), (2, 1, 5, 1)], ids=["number", "map"])
def test_the_kernels_give_three_derivatives(
    request, monkeypatch, backend, dtype, huber, norm, channels, coupled, weighs
):
    def derivatives(value):
        found = [value]
        for _ in range(3):
            penalty = sum(x.abs().square().sum().log1p() for x in found[-2:])
            found += torch.autograd.grad(penalty, [u, weight], create_graph=True)
        return found

    if backend == "triton":
        request.getfixturevalue("interpreter")
    monkeypatch.setattr(fused, "choose", lambda *_: backend)
    monkeypatch.setattr(fused, "Executor", {backend: Executor(backend)}.__getitem__)  # no other
    u = torch.rand(2, channels, 5, 4, dtype=dtype, requires_grad=True)
    weight = torch.rand(weighs, dtype=torch.float64, requires_grad=True)
    options = {"norm": norm, "couple_channels": coupled, "huber": huber}
    found = total_variation(u, weight=weight, boundary="periodic", **options)
    assert_close(derivatives(found), derivatives(written_out(u, weight, **options)))


@pytest.mark.parametrize(
    "options", [{}, {"order": 2, "huber": 0.1, "couple_channels": True}], ids=str
)
def test_autograd_keeps_no_field_but_u(f, options):
    kept = []
    with torch.autograd.graph.saved_tensors_hooks(lambda x: kept.append(x) or x, lambda x: x):
        total_variation(f.requires_grad_(), **options)
    fields = {x.untyped_storage().data_ptr() for x in kept if x.numel() > 1}
    assert fields == {f.untyped_storage().data_ptr()}


def test_a_vectorised_jacobian_has_each_sample_s_gradient(f):
    jacobian = torch.autograd.functional.jacobian(total_variation, f, vectorize=True)
    assert_close(
        jacobian.sum(0), *torch.autograd.grad(total_variation(f.requires_grad_()).sum(), f)
    )


@pytest.mark.parametrize(("dtype", "unit"), [(torch.float32, 1e-17), (torch.float64, 1e-100)])
def test_the_image_may_be_in_any_units(dtype, unit):
    found = total_variation(SPIKE.to(dtype) * unit)
    assert float(found) / unit == pytest.approx(2 + math.sqrt(2))


def test_a_new_spacing_or_threshold_takes_the_same_kernels(f):
    total_variation(f, huber=0.1, spacing=(2, 3))
    known = _variation._function.cache_info().misses
    total_variation(f, huber=0.2, spacing=(0.7, 5))
    assert _variation._function.cache_info().misses == known
