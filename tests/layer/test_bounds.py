"""Bounds that a call gives: numbers, None or tensors."""

import io
from math import inf, nan

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import tvlayers
from tests import exact
from tests.cases import matrix_operator, rand, relative_error, thorough
from tvlayers import ROF, functional
from tvlayers._backends import unrolling
from tvlayers._backends.cpu import frames
from tvlayers._solvers.multilevel.transfer import Transfer
from tvlayers._support import torch_private

KERNEL = torch.tensor([[1.0, 2, 1], [2, 6, 2], [1, 2, 1]]).double() / 18


def water(*shape, depth=2):
    """Return bounds that fix the top rows, vary below them, and are infinite here and there."""
    low, high = 0.2 + 0.2 * rand(*shape), 0.55 + 0.2 * rand(*shape)
    low[rand(*shape) < 0.3], high[rand(*shape) < 0.3] = -inf, inf
    low[..., :depth, :] = high[..., :depth, :] = 0.15
    return low, high


def posed(case, shape=(2, 6, 7)):
    """Return f, and the keywords for the layer, for its call and for the exact solver."""
    f, options, call, reference = rand(*shape), {}, {}, {}
    if case in ("l1", "poisson"):
        options = {"fidelity": case}
    elif case == "coupled":
        options = {"couple_channels": True}
    elif case == "mask":
        call = {"mask": (rand(*shape[1:]) > 0.3).double()}
    elif case == "kernel":
        call = {"kernel": 3 * KERNEL}
        f = 3 * f
    elif case == "operator":
        matrix = torch.randn(2 * f.numel(), f.numel()).double() / f.numel() ** 0.5
        call, reference = {"operator": matrix_operator(matrix, shape)}, {"like": f.numpy()}
        f, reference["matrix"] = matrix @ f.flatten(), matrix.numpy()
    reference |= options | {n: x.numpy() for n, x in call.items() if n != "operator"}
    return f, options | ({"solver": case} if case == "admm" else {}), call, reference


CASES = "plain", "l1", "poisson", "coupled", "mask", "kernel", "operator", "admm"


@pytest.mark.usual(3)
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("name", ["ROF", "TGV"])
def test_a_default_call_finds_the_minimiser(name, case):
    f, options, call, reference = posed(case)
    low, high = bounds = water(2, 6, 7)
    weights = {"lam": 0.45 if case == "l1" else 0.1} | ({"mu": 0.17} if name == "TGV" else {})
    best, least = exact.minimise(name, f.numpy(), **weights, bounds=bounds, **reference)
    best = torch.from_numpy(best)
    solution = getattr(tvlayers, name)(**weights, **options).solve(f, bounds=bounds, **call)
    u = solution.u
    assert ((low <= u) & (u <= high)).all()
    assert solution.converged
    if case == "l1":  # whose minimiser need not be unique
        assert solution.energy <= 1.01 * least
    else:
        assert relative_error(u, best, f if f.shape == u.shape else 0 * u) < 0.01
    assert solution.energy - solution.gap <= least + 1e-8
    assert (u - best).square().mean().sqrt() <= solution.error_bound
    assert solution.error_bound.isfinite() or (name, case) != ("ROF", "plain")


@pytest.mark.parametrize(
    ("shape", "lam", "kind"),
    [
        ((66, 9), 3.0, "water"),
        *(thorough((67, 65), 3.0, kind) for kind in ("water", "wells", "mask")),
    ],
    ids=str,
)
def test_a_strong_weight_takes_the_bounds_to_coarser_grids(shape, lam, kind, monkeypatch):
    restricted, used = Transfer.restricted, []
    monkeypatch.setattr(Transfer, "restricted", lambda *x: used.append(1) or restricted(*x))
    f = (torch.linspace(0, 1, shape[0])[:, None] + 0.1 * torch.randn(1, *shape)).double()
    low, high = torch.full(shape, -inf).double(), torch.full(shape, inf).double()
    fixed = np.s_[3::16, 5::16] if kind == "wells" else np.s_[:5]
    high[40:] = 0.7
    low[fixed] = high[fixed] = 0.05
    call = {"mask": (rand(*shape) > 0.7).double()} if kind == "mask" else {}
    best = torch.from_numpy(exact.minimise("ROF", f.numpy(), lam, bounds=(low, high), **call)[0])
    bounds = low.requires_grad_(), high.requires_grad_()
    u = ROF(lam)(f.float(), bounds=bounds, **call)
    assert used
    assert relative_error(u.double(), best, f) < 0.01
    assert (u[0][fixed] == 0.05).all()
    assert all(x.isfinite().all() for x in torch.autograd.grad(u.sum(), bounds))


@pytest.mark.usual(3)
@pytest.mark.parametrize("case", [*(x for x in CASES if x != "l1"), "multigrid"])
@pytest.mark.parametrize("backward", ["unrolled", "implicit"])
def test_gradients_match_finite_differences(backward, case):
    shape = (1, 17, 4) if case == "multigrid" else (2, 4, 5)
    f, options, call, _ = posed(case, shape)
    options |= {"solver": case} if case == "multigrid" else {}
    options |= {"iterations": 12 if backward == "unrolled" else 3000}
    layer, (low, high) = ROF(0.05, huber=0.05, backward=backward, **options), water(*shape, depth=1)
    fixed, cotangent = low == high, torch.randn(shape).double()
    inputs = {"low": low, "high": high, "level": 0.1 + 0.1 * rand(*shape), "f": f}
    inputs |= {"kernel": call.pop("kernel")} if case == "kernel" else {}

    def loss(low, high, level, f, **kernel):
        bounds = level.where(fixed, low), level.where(fixed, high)
        return (layer(f, bounds=bounds, **call, **kernel) * cotangent).sum()

    leaves = {name: x.clone().requires_grad_() for name, x in inputs.items()}
    gradients = torch.autograd.grad(loss(**leaves), list(leaves.values()))
    for (name, x), gradient in zip(inputs.items(), gradients, strict=True):
        step = 1e-6 * torch.randn_like(x)
        ahead, behind = (loss(**inputs | {name: x + sign * step}) for sign in (1, -1))
        assert gradient.any()
        assert not gradient[x.isinf()].any()
        assert_close((gradient * step).sum(), (ahead - behind) / 2, rtol=1e-3, atol=1e-11)


@pytest.mark.usual(3)
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("bounds", [(0.3, 0.6), (None, 0.6), (0.3, inf)], ids=str)
def test_constant_bounds_give_the_iterates_of_the_option(bounds, case):
    f, options, call, _ = posed(case)
    expected = ROF(bounds=bounds, iterations=7, **options)(f, **call)
    layer = ROF(bounds=(0.45, 0.5), iterations=7, **options)
    assert layer(f, bounds=bounds, **call).equal(expected)
    maps = [torch.full((6, 1), -inf if x is None else x, dtype=f.dtype) for x in bounds]
    assert_close(layer(f, bounds=maps, **call), expected, rtol=0, atol=1e-12)


@pytest.mark.thorough
@pytest.mark.parametrize("backend", ["torch", "triton"])
def test_the_backends_agree(backend, request):
    if backend == "triton":
        request.getfixturevalue("interpreter")
    f, bounds = rand(2, 1, 6, 7), [x.requires_grad_() for x in water(6, 7)]

    def results(backend):
        u = ROF(iterations=4, backend=backend)(f, bounds=bounds)
        return u, *torch.autograd.grad(u.square().sum(), bounds)

    (u, low, high), (expected, *gradients) = results(backend), results("cpu")
    assert_close((u, low + high), (expected, sum(gradients)))


def test_open_sides_lift_the_bounds_of_the_layer_and_none_keeps_them(f):
    layer = ROF(bounds=(0.4, 0.5), iterations=3)
    assert layer(f, bounds=(None, None)).equal(ROF(iterations=3)(f))
    assert layer(f, bounds=None).equal(layer(f))
    assert functional.tv_hs(f, bounds=(-inf, inf), iterations=1).isfinite().all()


def test_each_sample_has_its_own_bounds():
    f, low, layer = rand(2, 3, 1, 4, 5), rand(3, 1, 4, 1), ROF(iterations=5)
    assert_close(layer(f, bounds=(low, 1))[1, 2], layer(f[1, 2], bounds=(low[2], 1)))
    assert layer(f[:0], bounds=(low, 1)).shape == f[:0].shape


@pytest.mark.thorough
def test_with_coefficients_or_an_operator_they_have_the_shape_of_the_result():
    f, matrix, bounds = rand(3, 4, 5), rand(3, 2, 1, 1), water(2, 4, 5)
    whole = torch.kron(matrix[..., 0, 0], torch.eye(20).double()).numpy()
    best, _ = exact.minimise(
        "ROF", f.numpy(), 0.1, matrix=whole, like=np.zeros((2, 4, 5)), bounds=bounds
    )
    assert_close(ROF(0.1)(f, coefficients=matrix, bounds=bounds).numpy(), best, rtol=0, atol=0.01)
    f, (low, high) = rand(2, 1, 4, 5), water(2, 1, 4, 5)
    swap = tvlayers.Operator(lambda x: x.flip(0), lambda x: x.flip(0))  # ties the samples
    u = ROF(0.1)(f.flip(0), operator=swap, bounds=(low, high))
    assert_close(u, ROF(0.1)(f, bounds=(low, high)), rtol=0, atol=0.01)


@pytest.mark.thorough
@pytest.mark.parametrize("image", [False, True])
def test_a_warm_start_follows_new_bounds(image):
    f, layer, bounds = rand(1, 6, 7), ROF(0.1), water(6, 7)
    start = layer.solve(f, bounds=(0.8, None))
    best = torch.from_numpy(exact.minimise("ROF", f.numpy(), 0.1, bounds=bounds)[0])
    assert relative_error(layer(f, bounds=bounds, init=start.u if image else start), best, f) < 0.01


def test_functions_take_arrays_in_the_layout_of_the_image():
    f, (low, high), layer = rand(3, 6, 7), water(3, 6, 7), ROF(iterations=5)

    def last(x):
        return x.movedim(0, -1).numpy()

    def found(bounds):
        return functional.rof(last(f), bounds=bounds, channel_axis=-1, iterations=5)

    assert_close(found((last(low), high[0].numpy())), last(layer(f, bounds=(low, high[0]))))
    colours = rand(3, 1, 1)
    assert_close(found((colours.numpy().ravel(), 1)), last(layer(f, bounds=(colours, 1))))
    for pair in (np.array([0.25, 0.5]), torch.tensor([0.25, 0.5]), [np.float32(0.25), 0.5]):
        assert_close(found(pair), last(layer.replace(bounds=(0.25, 0.5))(f)))


def test_new_values_compile_nothing(monkeypatch):
    f, layer = rand(1, 6, 7), ROF(iterations=5)
    layer(f, bounds=(0.1, 1 + rand(6, 7)))
    monkeypatch.setattr(unrolling, "Recorder", None)
    monkeypatch.setattr(frames, "emit", None)
    layer(f, bounds=(-3, water(6, 7)[1]))


class Bounded(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = ROF(iterations=5, bounds=(0.4, 0.5))

    def forward(self, f, low, high):
        return self.layer(f, bounds=(low, high)) + self.layer(f, bounds=(None, None))


@pytest.mark.thorough
@pytest.mark.parametrize("function", [False, True])
def test_torch_compile_keeps_one_graph_for_changing_bounds(function):
    def solve(f, low, high):
        return functional.rof(f, bounds=(low, high), iterations=5)

    torch.compiler.reset()
    f, module = rand(1, 6, 7), solve if function else Bounded()
    compiled = torch.compile(module, fullgraph=True, backend="aot_eager")
    for count, low in enumerate((0.1, 0.11, 0.12, 0.13)):
        high = water(6, 7)[1].requires_grad_()
        # Dynamo makes a number symbolic once it has changed.
        with torch.compiler.set_stance("fail_on_recompile" if count > 1 else "default"):
            u = compiled(f, low, high)
        expected = module(f, low, high)
        assert_close(u, expected)
        assert_close(*(torch.autograd.grad(x.sum(), high) for x in (u, expected)))


@pytest.mark.thorough
def test_export_and_fx_take_bounds_as_inputs():
    f, module, stored = rand(1, 6, 7), Bounded(), io.BytesIO()
    torch.export.save(torch.export.export(module, (f, *water(6, 7))), stored)
    low, high = water(6, 7, depth=3)
    exported = torch.export.load(stored).module()
    assert_close(exported(f, low, high), module(f, low, high))
    assert_close(torch.fx.symbolic_trace(module)(f, low, high), module(f, low, high))


@pytest.mark.thorough
def test_onnx_takes_bounds_as_inputs():
    from tests.pytorch.onnx_models import in_onnxruntime

    class Stacked(Bounded):
        def forward(self, f):
            return self.layer(f[0], bounds=(f[1], f[2]))

    x = torch.stack([rand(1, 6, 7), *water(1, 6, 7)]).float()
    assert_close(in_onnxruntime(Stacked(), x, optimize=False)(x), [Stacked()(x)])


def test_vmap_runs_over_bounds_and_makes_nan_of_bad_ones():
    f, (low, high), layer = rand(1, 6, 7), water(3, 6, 7), ROF(iterations=5)
    low[2, 4, 4], high[2, 4, 4] = 0.6, 0.5
    u = torch.vmap(lambda *bounds: layer(f, bounds=bounds))(low, high)
    assert_close(u[1], layer(f, bounds=(low[1], high[1])))
    assert u.isnan().flatten(1).any(1).tolist() == [False, False, True]


@pytest.mark.parametrize(
    "bad", [(0.6, 0.5), (nan, 1), (0, nan), (inf, None), (None, -inf)], ids=str
)
def test_bad_values_are_an_error_or_without_a_look_nan_in_their_sample(bad, monkeypatch):
    f, bounds = rand(2, 1, 6, 7), list(water(2, 1, 6, 7))
    for place, value in enumerate(bad):
        bounds[place][1, 0, 4, 4] = value or 0
        bounds[place] = None if value is None else bounds[place]
    for given in (bad, bounds):
        with pytest.raises(ValueError, match="bounds leave no value for u"):
            ROF()(f, bounds=given)
    monkeypatch.setattr(torch_private, "is_readable", lambda tensor: False)
    assert ROF()(f, bounds=bounds).isnan().flatten(1).any(1).tolist() == [False, True]


@pytest.mark.thorough
def test_counts_may_be_fixed_at_zero_outside_an_object():
    f, high = 5 * rand(1, 6, 7), torch.full((6, 7), inf).index_fill(0, torch.tensor(0), 0)
    best, _ = exact.minimise(
        "ROF", f.numpy(), 0.1, fidelity="poisson", kernel=KERNEL.numpy(), bounds=(0, high)
    )
    u = ROF(0.1, fidelity="poisson")(f, kernel=KERNEL, bounds=(0, high))
    assert relative_error(u, torch.from_numpy(best), f) < 0.01


F, MAP = torch.ones(1, 4, 5), torch.zeros(4, 5)


@pytest.mark.parametrize(
    ("layer", "f", "bounds", "message"),
    [
        (tvlayers.TVHs(), F, (MAP, None), "does not take bounds"),
        (tvlayers.TVStokes(), F, (0, 1), "does not take bounds"),
        (ROF(mode="sharpen"), F, (MAP, None), "bounds do not apply with mode='sharpen'"),
        (ROF(solver="fista"), F, (MAP, None), "solver='fista' does not work .* bounds"),
        (ROF(solver="direct", dims=1), F, (0, None), "solver='direct' does not work .* bounds"),
        (ROF(fidelity="poisson"), F, (None, MAP), "room above zero"),
        (ROF(fidelity="poisson"), F, (None, 0), "room above zero"),
        (ROF(fidelity="poisson"), F, (None, torch.arange(5) - 1), "room above zero"),
        (ROF(), F + 0j, (MAP, None), "bounds apply only to a real image"),
        (ROF(), F, (MAP + 0j, None), "bounds must be real"),
        (ROF(), F, (MAP.T, None), r"bounds of shape \(5, 4\) does not broadcast to that of u"),
        (ROF(), F, (MAP + 2, 1), "at some pixels.* low=2 and high=1"),
        (ROF(), F, (1e300, None), "bounds is 1e.300, which is too large"),
        *((ROF(), F, x, r"bounds must be \(low, high\)") for x in (0, MAP, (0,), "01", (True, 1))),
    ],
)
def test_errors_name_the_bounds(layer, f, bounds, message):
    with pytest.raises((TypeError, ValueError), match=message):
        layer(f, bounds=bounds)
