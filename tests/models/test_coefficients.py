"""A matrix at each pixel, between the image and its data."""

import random

import numpy as np
import pytest
import torch

import tvlayers
from tests import exact
from tests.cases import MODELS, default_weights, layer, rand, relative_distance, scene


def minimum(model, f, matrix, mask=1.0, background=0.0, **rest):
    """The exact solver takes the coefficients as one large matrix."""
    matrix = matrix.expand(-1, -1, *f.shape[1:]).numpy()
    large = np.block([[np.diag(entry.ravel()) for entry in row] for row in matrix])
    mask, background = (np.broadcast_to(x, f.shape) for x in (mask, background))
    return exact.minimise(
        model, f.numpy(), matrix=large, like=matrix[0], mask=mask, background=background, **rest
    )


@pytest.mark.usual(3)
@pytest.mark.filterwarnings("ignore::tvlayers.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(15))
def test_a_random_problem(seed):
    rng, model, fidelity = random.Random(seed), MODELS[seed % 5], ("l2", "l1", "poisson")[seed % 3]
    torch.manual_seed(seed)
    rows, columns = [(1, 2), (3, 2), (2, 3), (1, 1)][seed % 4]
    shape = rng.choice([(9,), (4, 5)])
    matrix = 0.1 + 3 * rand(rows, columns, *(rng.choice([1, n, n]) for n in shape))
    f = torch.poisson(4 * (matrix * rand(columns, *shape)).sum(1)) / 4
    options = rng.choice([{}, {"couple_channels": True}, {"norm": "anisotropic"}, {"huber": 0.1}])
    options |= {"fidelity": fidelity} | rng.choice([{}, {}, {"bounds": (0.1, 0.7)}])
    call = {name: 4 * weight for name, weight in default_weights(model).items()}
    if "couple_channels" not in options:
        call = {name: weight * (0.5 + rand(columns, *shape)) for name, weight in call.items()}
    call |= rng.choice([{}, {"mask": rand(*f.shape) * (rand(*f.shape) > 0.2)}, {"background": 0.3}])
    expected, energy = minimum(model, f, matrix, **options, **call)
    made = layer(model, dims=len(shape), tol=1e-7, iterations=60_000, **options)
    solution = made.solve(f, coefficients=matrix, **call)
    assert solution.u.shape == expected.shape
    assert solution.energy.item() == pytest.approx(energy, rel=1e-3)
    seen = (matrix * solution.u).sum(1) + call.get("background", 0.0)
    torch.testing.assert_close(solution.residual, f - seen)


def test_the_default_call_demosaics_in_any_units():
    clean = torch.cat([scene(14, 16)[0] * gain for gain in (1.0, 0.7, 0.4)])
    site = torch.arange(14)[:, None] % 2 + torch.arange(16) % 2
    bayer = (site == torch.arange(3)[:, None, None]).double()[None]
    f = (bayer * clean).sum(1) + 0.02 * torch.randn(1, 14, 16)
    expected, _ = minimum("ROF", f, bayer, lam=0.02, couple_channels=True)
    made = tvlayers.ROF(couple_channels=True)
    u = made(f.float(), coefficients=bayer, lam=0.02)
    assert (u - torch.tensor(expected)).norm() < 0.01 * (clean - torch.tensor(expected)).norm()
    scaled = made(1e6 * f.float(), coefficients=bayer / 1024, lam=0.02 * 1e6 / 1024)
    assert relative_distance(scaled / 1024e6, u) < 1e-3


@pytest.mark.usual(1)
@pytest.mark.parametrize("backward", ["unrolled", "implicit"])
@pytest.mark.parametrize(("rows", "fidelity"), [(1, "l1"), (3, "l2"), (2, "poisson")])
def test_gradients_match_finite_differences(rows, fidelity, backward):
    count = 7 if backward == "unrolled" else 3000
    made = tvlayers.ROF(0.2, huber=0.5, fidelity=fidelity, backward=backward, iterations=count)

    def solve(f, matrix, background):
        return made(f, coefficients=matrix, background=background)

    inputs = 1 + rand(2, rows, 3, 3), 0.2 + rand(rows, 2, 3, 3), 0.3 * rand(3, 3)
    inputs = [x.requires_grad_() for x in inputs]
    assert torch.autograd.gradcheck(solve, inputs, atol=1e-4, fast_mode=True)


def test_every_backend_and_batch_gives_the_same(interpreter):
    f, matrix = torch.rand(2, 1, 5, 6), torch.randn(2, 1, 2, 5, 6)
    matrix[..., 0] = 0
    made = tvlayers.ROF(0.3, fidelity="l1", iterations=3)
    expected = made(f, coefficients=matrix)
    for backend in ("torch", "triton"):
        torch.testing.assert_close(made.replace(backend=backend)(f, coefficients=matrix), expected)
    torch.testing.assert_close(made(f[1, 0], coefficients=matrix[1]), expected[1])
    compiled = torch.compile(made, backend="aot_eager", fullgraph=True)
    torch.testing.assert_close(compiled(f, coefficients=matrix), expected)
    assert made(f[:0], coefficients=matrix[:0]).shape == (0, 2, 5, 6)


@pytest.mark.parametrize("shape", [(3, 2), (2, 3, 6, 7), (3, 2, 6, 6), (4, 3, 2, 6, 7), (3, 6, 7)])
def test_a_wrong_shape_is_shown_the_right_one(f, shape):
    with pytest.raises(ValueError, match=r"need the shape \(2, 3, C, 6, 7\)"):
        tvlayers.ROF()(f, coefficients=torch.rand(shape))


def test_coefficients_may_be_nan_only_where_the_mask_hides_them(f):
    matrix, made = torch.rand(3, 2, 6, 7), tvlayers.ROF(iterations=3)
    matrix[:, :, 2, 2] = torch.nan
    with pytest.raises(ValueError, match="coefficients must be finite"):
        made(f, coefficients=matrix)
    mask = matrix[0, 0].isfinite()
    expected = made(f, coefficients=matrix.nan_to_num(), mask=mask)
    torch.testing.assert_close(made(f, coefficients=matrix, mask=mask), expected)


def test_an_own_weight_may_have_the_name_of_a_newer_argument(f):
    class Own(tvlayers.Layer):
        @staticmethod
        def terms(grid):
            return [tvlayers.Term("background", grid.gradient(grid.u))]

    made = Own({"background": 0.3}, iterations=5)
    torch.testing.assert_close(made(f), tvlayers.ROF(0.3, iterations=5)(f))
    torch.testing.assert_close(made(f, background=0.1), tvlayers.ROF(0.1, iterations=5)(f))
