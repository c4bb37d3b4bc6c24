"""Each mistake gets an error that names the argument and the cure."""

import math

import numpy as np
import pytest
import torch

import tvlayers
from tvlayers import ROF, TGV, TVHs, TVStokes, functional


@pytest.mark.parametrize(
    ("bad", "error", "message"),
    [
        (torch.ones(4, 4, dtype=torch.uint8), TypeError, r"f must be floating.*f\.float\(\)"),
        (torch.ones(4, 4, dtype=torch.bool), TypeError, "f must be floating"),
        (np.ones((4, 4)), TypeError, "f must be a tensor.*as_tensor"),
        (torch.ones(4, 4).to_sparse(), TypeError, "f must be dense.*to_dense"),
        (torch.ones(4), ValueError, "f has too few axes.*dims=1"),
        (torch.ones(()), ValueError, "f has too few axes"),
    ],
)
def test_bad_data(model, function, bad, error, message):
    for call in (model(), model().solve, *[function] * torch.is_tensor(bad)):  # it takes arrays
        with pytest.raises(error, match=message):
            call(bad)


@pytest.mark.parametrize(
    "bad", [-0.1, math.nan, math.inf, [0.1, -1.0, 0.1], torch.tensor([0.1, math.nan, 0.1])], ids=str
)
def test_bad_weight(model, function, f, bad):
    for name in (*model.weight_names, *["s"] * (model is TVHs)):
        for call in (model, lambda **w: model()(f, **w), lambda **w: function(f, **w)):
            with pytest.raises(ValueError, match=f"{name} must be finite and not negative"):
                call(**{name: bad})


@pytest.mark.parametrize("bad", [-0.1, [0.1, math.inf, 0.1], np.array([0.1, -1, 0.1])], ids=str)
def test_bad_number_is_refused_where_tensors_cannot_be_read(f, bad):
    with pytest.raises(ValueError, match="lam must be finite and not negative"):
        functional.rof(f.to("meta"), bad)


def test_bad_number_is_shown_as_it_is(f):
    with pytest.raises(ValueError, match=r"got -0\.25"):
        ROF()(f, lam=torch.tensor([0.1, -0.25, 0.3], requires_grad=True))


@pytest.mark.parametrize("bad", ["0.1", None, True, 1j, [], [[0.1], [0.1, 0.2]], torch.tensor(1j)])
def test_weight_of_the_wrong_type(f, bad):
    for call in (lambda: ROF(bad), lambda: functional.rof(f, bad)):
        with pytest.raises(TypeError, match="lam must be"):
            call()


@pytest.mark.parametrize("shape", [(2,), (7,), (7, 7), (3, 6, 7), (2, 3), (2, 2, 6, 7), [1] * 5])
def test_ambiguous_weight(f, shape):
    with pytest.raises(ValueError, match=r"lam of shape .* is ambiguous.*one value per channel"):
        ROF()(f, lam=torch.ones(shape))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"iteration": 3}, TypeError, "unknown option 'iteration'.*'iterations'"),
        ({"learnabel": True}, TypeError, "unknown option 'learnabel'.*'learnable'"),
        ({"weight": 3}, TypeError, "unknown option 'weight'.*'lam'"),
        ({"boundary": "reflect"}, ValueError, "boundary must be one of 'neumann'"),
        ({"boundary": "free"}, ValueError, "only to models with a Hessian"),
        ({"solver": "newton"}, ValueError, "solver must be one of"),
        ({"solver": "fista", "fidelity": "l1"}, ValueError, "these do: .*'pdhg'"),
        ({"mode": "blur"}, ValueError, "mode must be one of"),
        ({"dims": 5}, ValueError, "dims must be 1, 2, 3 or 4"),
        ({"iterations": 0}, ValueError, "iterations must be at least 1"),
        ({"iterations": 2.5}, TypeError, "iterations must be an integer"),
        ({"tol": 0}, ValueError, "tol must be positive"),
        ({"huber": -1}, ValueError, "huber must be positive"),
        ({"huber": torch.ones(2)}, TypeError, "huber must be a number"),
        ({"huber": False}, TypeError, "huber must be a number"),
        ({"couple_channels": "no"}, TypeError, "couple_channels must be True or False"),
        ({"spacing": (1,)}, ValueError, "spacing needs one value for each of the dims=2"),
        ({"spacing": (1, 0)}, ValueError, "spacing must be positive"),
        ({"spacing": (1, -2)}, ValueError, "spacing must be positive"),
        ({"spacing": (1, math.nan)}, ValueError, "spacing must be positive"),
        ({"spacing": 2}, TypeError, "spacing must be a sequence"),
        ({"spacing": torch.tensor(2)}, TypeError, "spacing must be a sequence"),
        ({"spacing": {1, 2}}, TypeError, "spacing must be a sequence"),
        ({"backward_tol": 1e-3}, ValueError, 'only with backward="implicit"'),
        ({"bregman": 1, "fidelity": "l1"}, ValueError, "bregman needs"),
    ],
    ids=str,
)
def test_bad_option(f, options, error, message):
    for call in (lambda: ROF(**options), lambda: functional.rof(f, **options)):
        with pytest.raises(error, match=message):
            call()


@pytest.mark.parametrize(("good", "bad"), [(1, True), (1, 1.0)])
def test_equal_value_of_another_type_is_checked_anew(f, good, bad):
    functional.rof(f, iterations=good)
    with pytest.raises(TypeError, match="iterations must be an integer"):
        functional.rof(f, iterations=bad)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"kernel": torch.ones(3)}, "kernel .* wrong number of axes"),
        ({"kernel": torch.ones(3, 3, 3)}, "kernel .* wrong number of axes"),
        ({"kernel": torch.ones(1, 1, 1, 3, 3)}, "kernel .* wrong number of axes"),
        ({"kernel": torch.ones(1, 2, 3, 3)}, "channel axes of kernel"),
        ({"kernel": torch.ones(0, 3)}, "kernel .* is empty"),
        ({"kernel": torch.zeros(3, 3)}, "kernel is all zeros"),
        ({"kernel": torch.full((3, 3), math.nan)}, "kernel must be finite"),
        ({"mask": -torch.ones(6, 7)}, "mask must be finite and not negative.*zero"),
        ({"mask": torch.full((6, 7), math.nan)}, "mask must be finite and not negative"),
        ({"mask": torch.ones(7, 6)}, "mask of shape .* does not broadcast"),
        ({"mask": torch.ones(2, 6, 7)}, "mask .* wrong number of axes"),
    ],
)
def test_bad_mask_or_kernel(f, given, message):
    with pytest.raises(ValueError, match=message):
        TGV()(f, **given)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda f: ROF(mask=f), TypeError, "mask belongs to the call"),
        (lambda f: ROF()(f, iterations=3), TypeError, "options belong to the constructor"),
        (lambda f: ROF()(f, mu=3), TypeError, "takes 'lam'"),
        (lambda f: ROF(learnable="mu"), ValueError, "learnable must be .*'lam'"),
        (lambda f: functional.rof(f, learnable=True), TypeError, "learnable applies to layers"),
        (lambda f: ROF(f.requires_grad_()), ValueError, "learnable=True"),
        (lambda f: ROF([f.requires_grad_().sum()]), ValueError, "learnable=True"),
        (lambda f: ROF(couple_channels=True)(f, lam=f), ValueError, "may not vary by channel"),
        (lambda f: ROF(solver="fista")(f, mask=f), ValueError, "these do: .*'pdhg'"),
        (lambda f: ROF()(f, lam=f.to("meta")), ValueError, "lam is on the meta device"),
        (lambda f: TVHs()(f, mask=f), ValueError, "TVHs does not take mask; it takes .*'kernel'"),
        (lambda f: TVHs()(f, s=f), ValueError, "s cannot vary over space"),
        (lambda f: TVHs(scale=0), ValueError, "scale must be positive"),
        (lambda f: TVStokes(huber=1), ValueError, "TVStokes does not take huber"),
        (lambda f: TVStokes(eps=0), ValueError, "eps must be positive"),
    ],
)
def test_misplaced_argument(f, call, error, message):
    with pytest.raises(error, match=message):
        call(f)


@pytest.mark.parametrize(
    ("layer", "name"),
    [
        (ROF(), "iterations"),
        (ROF(), "learnable"),
        (ROF(), "lam"),
        (ROF(learnable=True), "lam"),
        (TVStokes(), "eps"),
    ],
)
def test_assignment_that_would_do_nothing(layer, name):
    with pytest.raises(AttributeError, match=rf"replace\({name}="):
        setattr(layer, name, 5)


@pytest.mark.parametrize("shape", [(8, 9, 3), (2, 8, 9, 3), (16, 16, 4)])
def test_channels_last_image_gets_a_warning_at_the_caller_s_line(shape):
    layer = ROF(iterations=3)
    for call in (layer, layer.solve, functional.rof, functional.total_variation):
        with pytest.warns(UserWarning, match="looks channels-last.*movedim") as caught:
            call(torch.rand(shape))
        assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", [(9, 3), (3, 8, 9), (2, 64, 3, 3), (2, 64, 4, 4)])
def test_small_feature_maps_get_no_warning(shape):
    assert ROF(iterations=3)(torch.rand(shape)).shape == shape


def test_learnable_weight_at_zero_gets_a_warning():
    with pytest.warns(UserWarning, match="starts at zero") as caught:
        tvlayers.TVTV2(0.1, 0.0, learnable=True)
    assert [warning.filename for warning in caught] == [__file__]
