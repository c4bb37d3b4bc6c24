import math

import pytest
import torch
from torch.testing import assert_close

import tvlayers
from tvlayers.functional import total_variation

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
    layer = (tvlayers.ROF, tvlayers.TV2)[order - 1](iterations=2, backend="torch", **options)
    solution = layer.solve(f, **{layer.weight_names[0]: weight})
    u = solution.u.detach()
    found = total_variation(u, order, weight=weight, **options)
    assert_close(found, solution.energy - (u - f).square().sum((1, 2, 3)) / 2)
    if kind in ("map", "coupled"):  # the loss is linear in the weight
        assert_close((torch.autograd.grad(found.sum(), by_pixel)[0] * by_pixel).sum(), found.sum())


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
