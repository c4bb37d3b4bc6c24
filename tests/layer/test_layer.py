"""Functions, sharpening, weights per axis, replace, warm starts and progress."""

import inspect

import pytest
import torch
from torch.testing import assert_close

import tvlayers
from tvlayers import ROF, TGV, PerAxis, functional
from tvlayers._support import progress


def defaults(call):
    parameters = inspect.signature(call).parameters.values()
    return [(each.name, each.default) for each in parameters if each.default is not each.empty]


def test_function_equals_layer(model, function, f):
    assert defaults(function) == defaults(model)
    assert torch.equal(function(f), model()(f))
    arguments = [not x if x is False else 1.5 * x for _, x in defaults(model)]
    assert torch.equal(function(f, *arguments, iterations=3), model(*arguments, iterations=3)(f))


def test_function_passes_on_mask_kernel_and_init(f):
    layer, given = ROF(iterations=3), {"mask": torch.rand(6, 7), "kernel": torch.rand(3, 3)}
    given["init"] = layer.solve(f, **given)
    assert torch.equal(functional.rof(f, iterations=3, **given), layer(f, **given))


def test_weight_in_the_call_replaces_the_layer_s_own(f):
    layer = TGV(0.3, 0.2, iterations=3, learnable=True)
    u = layer(f, lam=0.05, mu=None)
    assert_close(u, TGV(0.05, 0.2, iterations=3)(f))
    u.square().sum().backward()
    assert (layer.log_lam.grad is None, layer.log_mu.grad is None) == (True, False)


def test_layer_keeps_its_own_copy_of_a_weight():
    weight = torch.tensor([0.1, 0.2])
    layer = ROF(weight)
    weight.zero_()
    assert_close(layer.lam, torch.tensor([0.1, 0.2]))


def test_tensor_may_be_assigned_to_a_fixed_weight(f):
    layer = ROF(iterations=3)
    layer.lam = torch.tensor(0.25)
    assert torch.equal(layer(f.double()), ROF(0.25, iterations=3)(f.double()))


def test_sharpen(model, f):
    layer, f = model(iterations=3, learnable=True), f.requires_grad_()
    sharp = layer.replace(mode="sharpen")
    found = [
        [u, *torch.autograd.grad(u.square().sum(), [f, *owner.parameters()])]
        for u, owner in ((sharp(f), sharp), (2 * f - layer(f), layer))
    ]
    assert_close(*found, rtol=1e-4, atol=1e-5)
    solution = sharp.solve(f)
    assert_close([solution.u, solution.residual], [found[0][0], f - found[0][0]])


def test_sharpen_refuses_a_mask(f):
    with pytest.raises(ValueError, match="mode='sharpen' does not apply with a mask"):
        ROF(mode="sharpen")(f, mask=f)


EXACT = {"norm": "anisotropic", "tol": 1e-11}


def test_weight_on_one_axis_alone_is_the_problem_in_one_dimension():
    video = torch.rand(2, 5, 4, 3, dtype=torch.float64)
    u = ROF(PerAxis(0.2, 0, 0), dims=3, **EXACT)(video)
    assert_close(
        u, ROF(0.2, dims=1, **EXACT)(video.movedim(1, -1)).movedim(-1, 1), atol=1e-4, rtol=0
    )


def test_weights_per_axis_act_like_spacing(f):
    u = functional.rof(f.double(), PerAxis(0.1, 0.025), **EXACT)
    assert_close(u, ROF(0.1, spacing=(1, 4), **EXACT)(f.double()), atol=1e-4, rtol=0)


def test_gradients_reach_a_map_and_channel_weights_per_axis():
    def call(rows, columns):
        return ROF(norm="anisotropic", iterations=3)(f, lam=PerAxis(rows, columns))

    f = torch.rand(2, 3, 4, dtype=torch.float64)
    weights = [(torch.rand(n).double() / 10).requires_grad_() for n in ((1, 3, 4), (2,))]
    assert torch.autograd.gradcheck(call, weights)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: ROF(PerAxis(1, 1)), "only with norm='anisotropic'"),
        (lambda f: ROF()(f, lam=PerAxis(1, 1)), "only with norm='anisotropic'"),
        (lambda f: TGV(PerAxis(1, 1), PerAxis(1), norm="anisotropic"), "each of the dims=2"),
        (lambda f: ROF(PerAxis(1, 1, 1), norm="anisotropic"), "each of the dims=2"),
        (lambda f: ROF(PerAxis([1, 1]), norm="anisotropic"), "each of the dims=2"),
        (lambda f: ROF(PerAxis(), norm="anisotropic"), "is empty"),
        (lambda f: ROF(PerAxis(1, -1), norm="anisotropic"), "lam_axis1 must be finite"),
    ],
)
def test_misuse_of_weights_per_axis(f, call, message):
    with pytest.raises(ValueError, match=message):
        call(f)


def test_replace_changes_only_what_is_named(model, f):
    layer = model(0.03, iterations=9, spacing=(1, 2), learnable=True).eval()
    with torch.no_grad():
        next(layer.parameters()).add_(torch.tensor(2.0).log())
    copy = layer.replace(iterations=3)
    assert_close(copy(f), model(0.06, iterations=3, spacing=(1, 2))(f))
    assert (layer.options.iterations, copy.training) == (9, False)
    assert copy.state_dict().keys() == layer.state_dict().keys()
    assert not list(layer.replace(learnable=False).parameters())
    assert not set(copy.parameters()) & set(layer.parameters())


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
@pytest.mark.parametrize("learnable", [False, True])
def test_replace_keeps_the_type_and_the_values(dtype, learnable):
    layer = TGV(0.07, [0.1, 0.3], learnable=learnable).to(dtype)
    assert_close(layer.replace(iterations=3).state_dict(), layer.state_dict())
    kept = torch.promote_types(dtype, torch.float32) if learnable else dtype
    assert {x.dtype for x in layer.replace(lam=0.5).state_dict().values()} == {kept}


@pytest.mark.parametrize("lam", [0.1, PerAxis(0.1, 0.3)])
def test_replace_keeps_numbers_exact_for_float64(f, lam):
    layer = ROF(lam, norm="anisotropic", iterations=3)
    assert torch.equal(layer.replace()(f.double()), layer(f.double()))


def test_replace_keeps_a_frozen_weight_frozen():
    layer = TGV(learnable=True)
    layer.log_mu.requires_grad_(False)
    assert [each.requires_grad for each in layer.replace(dims=1).parameters()] == [True, False]
    assert all(each.requires_grad for each in layer.replace(learnable=True).parameters())


@pytest.mark.usual(1)
def test_warm_start_at_the_minimiser_stays_there_and_changes_no_input(model):
    f = torch.rand(1, 1, 6, 7, dtype=torch.float64, requires_grad=True)
    solution = model(tol=1e-7).solve(f)
    before = [each.clone() for each in solution._state]
    other = f.detach().requires_grad_()
    u = model(iterations=3)(other, init=solution)
    assert_close(u, solution.u, rtol=0, atol=2e-3)
    assert_close(solution._state, before, rtol=0, atol=0)
    assert torch.autograd.grad(u.sum(), [f, other], allow_unused=True)[0] is None


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda f, s: ROF()(f, init=0.5), TypeError, "init must be a tensor or a Solution"),
        (lambda f, s: ROF()(f, init=s.u[0]), ValueError, r"init must be like .*\(2, 3, 6, 7\)"),
        (lambda f, s: ROF()(f, init=s.u * 1j), ValueError, "init must be like the result"),
        (lambda f, s: ROF()(f, init=s.u.long()), TypeError, "init must be floating point"),
        (lambda f, s: ROF(solver="fista")(f, init=s.u), ValueError, "an image as init does not"),
        (lambda f, s: ROF()(f[:1], init=s), ValueError, "init must .* same shape"),
        (lambda f, s: ROF()(f.mT, init=s), ValueError, "init must .* same shape"),
        (lambda f, s: TGV()(f, init=s), ValueError, "init must come from TGV"),
        (lambda f, s: ROF(solver="fista")(f, init=s), ValueError, "init must come from .*fista"),
        (lambda f, s: ROF(bregman=1)(f, init=s), ValueError, "init does not apply with bregman"),
        (lambda f, s: ROF()(f, init=tvlayers.Solution(*[f] * 7)), ValueError, "init .*solve"),
    ],
)
def test_misuse_of_init(f, call, error, message):
    with pytest.raises(error, match=message):
        call(f, ROF(iterations=3).solve(f))


@pytest.mark.parametrize("learnable", [False, True])
def test_progress_counts_up_and_changes_nothing(f, learnable):
    layer, calls = ROF(iterations=100, learnable=learnable), []
    with progress.reporting(lambda *call: calls.append(call)):
        watched = layer(f)
    assert_close(watched, layer(f))
    assert len(calls) > 1
    assert calls == sorted(set(calls))
    assert calls[-1] == (100, 100)


def test_progress_with_a_tolerance_ends_at_the_last_iteration(f):
    calls = []
    with progress.reporting(lambda *call: calls.append(call)):
        solution = ROF(tol=1e-4, iterations=5000).solve(f)
    assert calls[-1] == (solution.iterations.max(), 5000)


def test_progress_callback_may_abort_the_solve(f):
    def abort(done, total):
        raise InterruptedError

    with pytest.raises(InterruptedError), progress.reporting(abort):
        ROF(iterations=10**9)(f)
    assert ROF(iterations=3)(f).isfinite().all()
