import pytest
import torch
from torch._dynamo.testing import CompileCounterWithBackend

import tvlayers
from tvlayers import functional


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()


def compiled(call, backend="aot_eager", **options):
    return torch.compile(call, fullgraph=True, backend=backend, **options)


@pytest.mark.usual(1)
def test_one_graph_serves_every_size(layer, assert_same):
    counter = CompileCounterWithBackend("aot_eager")
    fast = compiled(layer, counter, dynamic=True)
    for shape in [(2, 3, 6, 7), (4, 3, 9, 5), (5, 2, 8, 11)]:
        assert_same(fast, layer, torch.rand(shape))
    assert counter.frame_count == 1


@pytest.mark.thorough
def test_sizes_become_dynamic_by_themselves(assert_same):
    layer = tvlayers.ROF(iterations=3, learnable=True)
    counter = CompileCounterWithBackend("aot_eager")
    fast = compiled(layer, counter)
    for shape in [(2, 3, 6, 7), (4, 3, 9, 5), (5, 3, 8, 11)]:
        assert_same(fast, layer, torch.rand(shape))
    assert counter.frame_count == 2


@pytest.mark.usual(1)
def test_solve(layer, f, assert_same):
    def everything(f):
        s = layer.solve(f)
        images = [s.u, s.residual, s.cartoon, s.smooth, s.slope, s.normal]
        figures = [s.energy, s.gap, s.iterations, s.converged]
        return torch.cat([x.flatten().float() for x in images + figures if x is not None])

    assert_same(compiled(everything), everything, f, shared=list(layer.parameters()))


@pytest.mark.usual(1)
def test_functions(function, f, assert_same):
    def call(f, weight):
        return function(f, weight, iterations=3)

    assert_same(compiled(call), call, f, torch.rand(2, 1, 6, 7) / 10)


def test_function_whose_numbers_change_between_calls(f):
    def call(f, lam, iterations, huber):
        return functional.rof(f, lam, iterations=iterations, huber=huber, spacing=(1, huber))

    fast = compiled(call)
    for arguments in [(0.1, 2, 0.5), (0.2, 3, 0.25), (0.3, 3, 0.25)]:
        torch.testing.assert_close(fast(f, *arguments), call(f, *arguments))


def test_changing_weight_does_not_compile_again_and_again(f):
    layer, counter = tvlayers.ROF(iterations=3), CompileCounterWithBackend("aot_eager")
    fast = compiled(layer, counter)
    for lam in (0.01, 0.02, 0.03, 0.04):
        torch.testing.assert_close(fast(f, lam=lam), layer(f, lam=lam))
    assert counter.frame_count <= 2


@pytest.mark.thorough
def test_function_with_dynamic_sizes(assert_same):
    def call(f):
        return functional.tv_stokes(f[..., 0], 0.1, [0.1, 0.2, 0.3], iterations=3, dims=1)

    fast = compiled(call, dynamic=True)
    for shape in [(2, 3, 6, 7), (4, 3, 9, 5)]:
        assert_same(fast, call, torch.rand(shape))


@pytest.mark.usual(1)
@pytest.mark.parametrize(
    "options",
    [
        {"backward": "implicit", "iterations": 3},
        {"tol": 1e-2},
        {"solver": "direct", "dims": 1},
        {"backend": "torch", "iterations": 2},
        {"mode": "sharpen", "bregman": 1, "couple_channels": True, "iterations": 3},
        {"lam": tvlayers.PerAxis(0.1, 0.2), "norm": "anisotropic", "iterations": 3},
    ],
    ids=lambda options: next(iter(options)),
)
def test_options(options, f, assert_same):
    layer = tvlayers.ROF(learnable=True, **options)
    assert_same(compiled(layer), layer, f)


@pytest.mark.thorough
def test_mask_and_kernel_with_changing_sizes(assert_same):
    layer = tvlayers.ROF(iterations=3)

    def call(f, mask, kernel):
        return layer(f, mask=mask, kernel=kernel)

    fast = compiled(call, dynamic=True)
    for shape in [(2, 3, 6, 7), (4, 3, 9, 5)]:
        assert_same(fast, call, torch.rand(shape), torch.rand(shape), torch.rand(3, 3) / 4)


def test_warm_start_crosses_the_compiled_boundary(f):
    layer = tvlayers.ROF(iterations=3)
    solve = compiled(layer.solve)
    expected = layer(f, init=layer.solve(f))
    torch.testing.assert_close(layer(f, init=solve(f)), expected)
    torch.testing.assert_close(solve(f, init=layer.solve(f)).u, expected)


def test_start_from_another_model_is_refused(f):
    other = tvlayers.ROF(iterations=3, boundary="periodic").solve(f)
    with pytest.raises(Exception, match="init must come from"):
        compiled(tvlayers.ROF(iterations=3))(f, init=other)


def test_bad_weight_cannot_pass_unnoticed(f):
    layer = compiled(tvlayers.ROF(iterations=3))
    u = layer(f, lam=torch.tensor([0.1, -0.1]).reshape(2, 1, 1, 1))
    assert u[0].isfinite().all()
    assert u[1].isnan().all()


def test_gradients_per_sample(f):
    layer = tvlayers.ROF(iterations=3)

    def loss(f, lam):
        return functional.total_variation(tvlayers.project_ball(layer(f, lam=lam), 1.0))

    call = torch.func.vmap(torch.func.grad(loss, (0, 1)), (0, None))
    torch.testing.assert_close(compiled(call)(f, torch.tensor(0.1)), call(f, torch.tensor(0.1)))


def test_forward_mode(f):
    def tangent(f):
        return torch.func.jvp(layer, (f,), (f * f,))[1]

    layer = tvlayers.ROF(iterations=3)
    torch.testing.assert_close(compiled(tangent)(f), tangent(f))


def test_project_ball(assert_same):
    def call(p, radius):
        return tvlayers.project_ball(p, radius, dim=1) + tvlayers.project_ball(p, 0.7)

    fast = compiled(call, dynamic=True)
    for n in (4, 5):
        assert_same(fast, call, torch.randn(n, 2, 3), torch.rand(n, 1, 3))


@pytest.mark.usual(1)
@pytest.mark.parametrize("order", [1, 2])
def test_total_variation(order, assert_same):
    def call(u):
        return functional.total_variation(u, order, huber=0.1, spacing=(1, 2.0))

    fast = compiled(call, dynamic=True)
    for shape in [(2, 3, 6, 7), (4, 3, 9, 5)]:
        assert_same(fast, call, torch.rand(shape))


@pytest.mark.thorough
def test_inductor_in_a_network(assert_same):
    net = torch.nn.Sequential(tvlayers.ROF(iterations=3, learnable=True), torch.nn.Tanh())
    quick = {"cpp.vec_isa_ok": False, "cpp_cache_precompile_headers": False}  # no trial builds
    fast = compiled(net, "inductor", dynamic=True, options=quick)
    for shape in [(2, 3, 6, 7), (4, 3, 9, 5)]:
        assert_same(fast, net, torch.rand(shape))
