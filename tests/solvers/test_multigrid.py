"""Coarse to fine as a function: its exact gradient, on every backend and under every tracer."""

import pytest
import torch
from torch.export import Dim
from torch.testing import assert_close

import tvlayers
from tests.agreement import assert_backends_agree
from tests.cases import layer, rand
from tests.random_problems import draw
from tvlayers._solvers.multilevel import resampling
from tvlayers._solvers.multilevel.resampling import Axis, Placement, resampled, transposed


@pytest.mark.parametrize("n", [2, 7, 12])
def test_averages_keep_the_mean_and_the_adjoint_is_the_transpose(n):
    x, axes = rand(2, 3, n, n), [Axis(a, n, (n + 1) // 2, resampling.average) for a in (0, 1)]
    coarse = resampled(x, axes)
    assert_close(coarse.mean((2, 3)), x.mean((2, 3)))
    seed = torch.rand_like(coarse)
    assert_close((coarse * seed).sum(), (x * transposed(seed, axes)).sum())


@pytest.mark.parametrize("shift", [-1, 0, 1])
@pytest.mark.parametrize("boundary", ["neumann", "periodic"])
def test_interpolation_follows_a_wave_up_to_the_border(boundary, shift):
    def wave(n):
        angle = (torch.arange(n).double() + (1 + shift) / 2) * 2 * torch.pi / n
        return (angle.sin() if shift else angle.cos())[None, None]

    axis = Axis(0, 20, 39, resampling.interpolation, (Placement(shift), 4, boundary))
    assert_close(resampled(wave(20), [axis]), wave(39), rtol=0, atol=5e-4)


@pytest.mark.usual(1)
@pytest.mark.parametrize("seed", range(35, 56))
def test_the_way_back_through_the_levels_is_what_autograd_finds(seed):
    model, f, options, call, _ = draw(seed)

    def enlarged(name, x):
        if name == "kernel" or not torch.is_tensor(x):
            return x
        return torch.cat([x, x.flip(-1), x[..., :1], x, x], -1)

    call = {name: enlarged(name, x) for name, x in call.items()}
    options |= {"dims": f.ndim - 1, "solver": "multigrid", "iterations": 2}
    assert_backends_agree(model, enlarged("f", f), call, 1e-8, **options)


def test_it_passes_gradcheck_with_a_mask_a_kernel_and_a_map():
    made = layer("TGV", solver="multigrid", iterations=3)
    inputs = rand(1, 11, 9), 0.1 + rand(1, 11, 9), rand(3, 2), 0.1 * rand(1, 11, 9)
    assert torch.autograd.gradcheck(
        lambda f, mask, kernel, lam: made(f, mask=mask, kernel=kernel, lam=lam),
        [each.requires_grad_() for each in inputs],
        fast_mode=True,
    )


@pytest.mark.thorough
def test_one_compiled_graph_and_one_exported_program_serve_every_depth():
    made, f = tvlayers.ROF(0.7, learnable=True), torch.rand(2, 2, 6, 7)
    sizes = {"f": {2: Dim("height", min=2), 3: Dim("width", min=2)}}
    exported = torch.export.export(made, (f,), dynamic_shapes=sizes).module()
    torch.compiler.reset()
    compiled = torch.compile(made, fullgraph=True, dynamic=True, backend="aot_eager")
    for shape in ((2, 2, 6, 7), (2, 2, 70, 33), (2, 2, 3, 4)):
        f = torch.rand(shape, requires_grad=True)
        with torch._dynamo.config.patch(error_on_recompile=True):
            found = [call(f) for call in (made, exported, compiled)]
        found = [[u, *torch.autograd.grad(u.square().sum(), f)] for u in found]
        assert_close(found[1:], found[:1] * 2)


def test_gradients_per_sample():
    f, made = rand(3, 1, 9, 10), tvlayers.ROF()
    gradient = torch.func.grad(lambda lam, f: made(f, lam=lam).square().sum())
    lam = torch.tensor(0.2, dtype=f.dtype)
    expected = torch.stack([gradient(lam, sample) for sample in f])
    assert_close(torch.vmap(gradient, (None, 0))(lam, f), expected)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("made", [tvlayers.ROF(), tvlayers.TVHs(), tvlayers.ROF(dims=1)], ids=repr)
def test_the_default_call_can_be_traced_by_torchscript(made):
    f = torch.rand(2, 1, 6, 19)
    assert_close(torch.jit.trace(made, torch.rand_like(f))(f), made(f))
