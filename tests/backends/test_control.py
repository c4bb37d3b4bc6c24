"""Totals, scalars and exits, on each backend against the same loop written in torch."""

from functools import cache

import pytest
import torch

from tvlayers._backends import checked, plain, runner
from tvlayers._backends.cpu import plan
from tvlayers._backends.routine import Recorder
from tvlayers._backends.stages import split
from tvlayers._ir import expr
from tvlayers._ir.derivative import Cotangent, pullback
from tvlayers._ir.expr import (
    Graph,
    drop,
    less,
    materialise,
    peak,
    scalar,
    shift,
    symbol,
    total,
    transform,
)
from tvlayers._ir.transforms import ACROSS, TRANSFORMS

ROUNDS, STEPS = 4, 3
X, F, OLD = symbol("x"), symbol("f"), symbol("old")
RATE, CHANGE, LIMIT = (symbol(name, uniform=True) for name in ("rate", "change", "limit"))
BOTH_TYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)


@pytest.fixture
def schedule(request, monkeypatch):
    """Set the kernels' threads. With several, small planes take the schedules of large ones."""
    monkeypatch.setattr(torch, "get_num_threads", lambda: request.param)
    if request.param > 1:
        limits = {"CACHE_BYTES": 4096, "BAND_PIXELS": 256, "PRIVATE_PIXELS": 3000, "THREAD_WORK": 1}
        for name, value in (limits | {"CHUNK_PIXELS": 48, "SPECTRAL_PIXELS": 512}).items():
            monkeypatch.setattr(plan, name, value)
    plan.plan_for.cache_clear()
    yield
    plan.plan_for.cache_clear()


SCHEDULES = pytest.mark.parametrize(
    ("backend", "schedule"), [("torch", 1), ("cpu", 1), ("cpu", 2)], indirect=["schedule"]
)


def single(graph, dims):
    recorder = Recorder(dims, False)
    return recorder.finish(recorder.call(graph, {}))


@cache
def smoothing(dims, periodic, kind=None):
    """Smooth f at a rate that follows the progress, until the round exceeds the plane's limit."""

    def ahead(x, axis):
        difference = shift(x, axis=axis, step=1) - x
        return difference if periodic else drop(difference, axis=axis, index=-1)

    slope = sum(ahead(X, axis) for axis in range(dims))
    step = Graph({"x": X + RATE * (ahead(materialise(slope), 0) / 8 + F - X)})
    moved = (X - OLD) * (X - OLD)
    moved = transform(moved, kind=kind) if kind else moved
    change = total(moved * moved) / total(1) + total(slope * slope) / total(X * X)
    measure = Graph({"old": X + 0.0 * F, "change": scalar(change), "top": scalar(peak(X))})
    rate = 0.3 * expr.exp(-expr.sqrt(CHANGE) / 9) + expr.log(1 + RATE) / 4
    done = less(expr.floor(LIMIT), expr.ITERATION)
    control = Graph({"rate": scalar(rate), "done": scalar(done)})
    image = Graph({"u": (transform(X, kind=kind) if kind else X) * symbol("gain") - peak(X)})

    recorder = Recorder(dims, periodic)
    state = recorder.call(Graph({"x": expr.ZERO, "old": expr.ZERO}), {})
    state |= {"rate": recorder.read("first rate")}
    history = {}
    for n in range(ROUNDS):
        for _ in range(STEPS):
            state |= recorder.call(step, state)
        state |= recorder.call(measure, state)
        state |= recorder.call(control, state, n + 1)
        history |= {("rate", n): state["rate"], "top": state["top"]}
        if n < ROUNDS - 1:
            recorder.leave_if(state["done"], recorder.call(image, state) | history)
    outputs = recorder.call(image, state) | history | {"x": state["x"]}
    return recorder.finish(outputs | recorder.call(Graph({"sum": scalar(total(X))}), state))


def smoothed(tensors, periodic, kind=None):
    """Return what `smoothing` should, with NaN where that is unspecified."""
    f, rate, limit = tensors["f"], tensors["first rate"], tensors["limit"]
    dims, axes = f.ndim - 2, tuple(range(2, f.ndim))

    def ahead(x, axis):
        return x.diff(dim=axis, append=x.narrow(axis, 0 if periodic else -1, 1))

    def slope(x):
        return sum(ahead(x, axis) for axis in axes)

    def mapped(x):
        return TRANSFORMS[kind](x, dims) if kind else x

    def squares(x):
        return x.detach().square().sum(axes, keepdim=True)

    x = old = torch.zeros_like(f)
    found = {"u": x, "top": 0.0}
    for n in range(ROUNDS):
        for _ in range(STEPS):
            x = x + rate * (ahead(slope(x), 2) / 8 + f - x)
        change = squares(mapped((x - old) ** 2)) / f[0, 0].numel() + squares(slope(x)) / squares(x)
        old, top = x, x.detach().amax(axes, keepdim=True)
        rate = 0.3 * (-change.sqrt() / 9).exp() + rate.log1p() / 4
        latest = {"u": mapped(x) * tensors["gain"] - top, "top": top, ("rate", n): rate}
        found |= {name: y.where(limit >= n, found.get(name, 0.0)) for name, y in latest.items()}
    stayed = limit >= ROUNDS - 1
    return found | {"x": x.where(stayed, torch.nan), "sum": (x * stayed).sum(axes, keepdim=True)}


def inputs(shape, dtype, kind=None, limits=(1, 3, 0, 0, 2, 3, 3)):
    generator, ones = torch.Generator().manual_seed(0), [1] * (len(shape) - 2)
    planes = shape[0], 1 if kind == ACROSS else shape[1]
    limit = torch.tensor(limits).repeat(shape[0] * shape[1])[: planes[0] * planes[1]] + 0.5
    tensors = {
        "f": torch.rand(shape, generator=generator) - 2,  # so that a peak of the padding shows
        "gain": torch.rand(1, *shape[1:], generator=generator),
        "first rate": torch.rand(shape[0], 1, *ones, generator=generator) / 2 + 0.1,
        "limit": limit.reshape(*planes, *ones),
    }
    return {name: x.to(dtype) for name, x in tensors.items()}


def assert_smooths(run, shape, dtype, periodic=False, kind=None, **settings):
    tensors = inputs(shape, dtype, kind, **settings)
    found = run(smoothing(len(shape) - 2, periodic, kind), tensors, tensors["f"], 0)
    expected = smoothed({name: x.double() for name, x in tensors.items()}, periodic, kind)
    assert found.keys() == expected.keys()
    for name, y in expected.items():
        assert (found[name].shape, found[name].dtype) == (y.shape, dtype)
        error = (found[name] - y).masked_fill(y.isnan(), 0).abs().max()
        assert error <= 200 * torch.finfo(dtype).eps * y.nan_to_num().abs().max(), name


SHAPES = [(3, 3, 1), (2, 2, 5000), (5, 4, 3, 5), (2, 2, 45, 47), (1, 3, 701, 29), (2, 2, 67, 9, 11)]


@pytest.mark.usual(14)
@SCHEDULES
@BOTH_TYPES
@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_each_plane_leaves_with_its_own_results(backend, shape, periodic, dtype, schedule):
    assert_smooths(runner(backend), shape, dtype, periodic)


@SCHEDULES
@pytest.mark.parametrize("kind", ["cosine", ACROSS])
@pytest.mark.parametrize(
    "shape", [(5, 3, 4, 5), (4, 2, 300), (3, 2, 1500), (4, 5, 53, 40)], ids=str
)
def test_exits_work_between_transforms(backend, shape, kind, schedule):
    assert_smooths(runner(backend), shape, torch.float64, kind=kind)


@pytest.mark.parametrize("limit", [0, 3])
@pytest.mark.parametrize("backend", ["torch", "cpu"])
def test_all_planes_may_leave_together_or_not_at_all(backend, limit):
    assert_smooths(runner(backend), (2, 2, 6, 7), torch.float32, limits=[limit])


@pytest.mark.usual(1)
@pytest.mark.parametrize(
    ("shape", "dtype", "periodic", "kind"),
    [
        ((2, 2, 13, 11), torch.float32, False, None),
        ((3, 3, 5), torch.float64, True, None),
        ((3, 2, 3, 4, 5), torch.float64, False, ACROSS),
        ((3, 1, 12, 13), torch.float64, False, "cosine"),
    ],
)
def test_triton_agrees(interpreter, shape, dtype, periodic, kind):
    assert_smooths(runner("triton"), shape, dtype, periodic, kind)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["on_cpu", "on_gpu"])
def test_kernels_with_scalars_pass_their_first_check(request, name):
    if name == "on_gpu":
        request.getfixturevalue("interpreter")
    assert_smooths(getattr(checked, name), (2, 2, 5), torch.float32)


@BOTH_TYPES
@pytest.mark.parametrize("schedule", [2], indirect=True)
def test_no_bit_depends_on_the_batch_or_the_threads(dtype, schedule, monkeypatch):
    routine, tensors = smoothing(2, False), inputs((12, 1, 101, 27), dtype, limits=[3])
    together = runner("cpu")(routine, tensors, tensors["f"], 0)
    first = {name: x[:1] for name, x in tensors.items()}
    for threads in (2, 1):
        monkeypatch.setattr(torch, "get_num_threads", lambda n=threads: n)
        alone = runner("cpu")(routine, first, first["f"], 0)
        assert all(torch.equal(x, together[name][:1]) for name, x in alone.items())


@pytest.mark.parametrize("backend", ["torch", "cpu"])
def test_a_total_of_many_pixels_is_accurate_in_float32(backend):
    x = torch.full((1, 1, 4096, 4096), 0.1)
    found = runner(backend)(single(Graph({"y": scalar(total(X))}), 2), {"x": x}, x, 0)
    assert found["y"].item() == pytest.approx(0.1 * 4096**2, rel=2e-6)


@pytest.mark.parametrize("backend", ["torch", "cpu"])
def test_a_total_may_feed_a_stencil_and_another_total(backend):
    centred = materialise(X - total(X) / total(1))
    y = drop(shift(centred, axis=0, step=1), axis=0, index=-1) / expr.sqrt(total(centred * centred))
    x = torch.rand(2, 3, 37, dtype=torch.float64)
    x[1, 1, -1] = torch.nan  # which must stay in its own plane
    found = runner(backend)(single(Graph({"y": y, "field": total(X)}), 1), {"x": x}, x, 0)
    expected = x - x.mean(2, keepdim=True)
    expected = torch.nn.functional.pad(expected, (-1, 1)) / expected.norm(dim=2, keepdim=True)
    expected = {"y": expected, "field": x.sum(2, keepdim=True).expand_as(x)}
    torch.testing.assert_close(found, expected, equal_nan=True)


@pytest.mark.parametrize("backend", ["torch", "cpu"])
def test_a_routine_may_have_no_fields(backend):
    rate = torch.rand(2, 1, 1)
    routine = single(Graph({"same": scalar(RATE), "twice": scalar(2 * RATE)}), 1)
    found = runner(backend)(routine, {"rate": rate}, torch.empty(2, 3, 50000), 0)
    rate = rate.expand(2, 3, 1)
    torch.testing.assert_close(found, {"same": rate, "twice": 2 * rate})


def test_plain_torch_is_differentiable_and_traceable():
    tensors = inputs((3, 2, 5, 4), torch.float64)
    f = tensors["f"].requires_grad_()

    def image(f):
        return plain.run(smoothing(2, False), tensors | {"f": f}, f, 0)["u"]

    expected = smoothed(tensors, False)["u"]
    torch.testing.assert_close(*(torch.autograd.grad(u.sum(), f) for u in (image(f), expected)))
    torch.testing.assert_close(torch.vmap(image)(f[None])[0], expected)


def test_what_a_plane_computes_after_its_exit_leaves_its_gradient_finite():
    recorder = Recorder(1, False)
    recorder.leave_if(recorder.read("flag"), {"y": recorder.read("x")})
    routine = recorder.finish(recorder.call(Graph({"y": expr.sqrt(X)}), {}))
    x = torch.tensor([[[0.0]], [[4.0]]], requires_grad=True)
    plain.run(routine, {"x": x, "flag": 1 - x.detach()}, x, 0)["y"].sum().backward()
    assert x.grad.flatten().tolist() == [1.0, 0.25]


def test_the_pullback_agrees_with_autograd_that_reductions_are_constant():
    graph = Graph({"y": expr.exp(X) * total(X * X) + expr.log(X) * peak(X) + expr.floor(3 * X)})
    x, seed = torch.rand(2, 2, 3, 7, dtype=torch.float64)
    y = plain.run(single(graph, 1), {"x": x.requires_grad_()}, x, 0)["y"]
    backward = single(pullback(graph, (Cotangent("y"),), (Cotangent("x"),)), 1)
    found = runner("cpu")(backward, {"x": x.detach(), Cotangent("y"): seed}, seed, 0)
    torch.testing.assert_close(found[Cotangent("x")], torch.autograd.grad(y, x, seed)[0])


def test_only_the_planes_that_leave_pay_for_an_exit_s_calls():
    sections = smoothing(2, False).sections
    assert [len(each.exit_calls) for each in sections] == [1] * (ROUNDS - 1) + [0]


def test_fields_and_scalars_are_not_mixed_up():
    recorder = Recorder(1, False)
    field, number = recorder.call(Graph({"a": X, "b": scalar(total(X))}), {}).values()
    with pytest.raises(ValueError, match="must be uniform"):
        scalar(X)
    with pytest.raises(ValueError, match="'rate' must be a scalar"):
        recorder.call(Graph({"y": RATE}), {"rate": field})
    with pytest.raises(ValueError, match="'x' must be a field"):
        recorder.call(Graph({"y": X}), {"x": number})
    with pytest.raises(ValueError, match="'flag' must be a scalar"):
        recorder.leave_if(field, {})
    recorder.leave_if(number, {"y": number})
    with pytest.raises(ValueError, match="'y' must be a scalar"):
        recorder.finish({"y": field})


def test_a_graph_keeps_its_stages_however_many_others_come_after_it():
    graph = Graph({"y": X * X})
    first = split(graph, 1, 1)
    for n in range(2000):
        split(Graph({"y": X + n}), 1, 1)
    assert split(graph, 1, 1) is first
