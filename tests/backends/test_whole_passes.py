"""The CPU passes that are not stencils: transforms, sums, and channels in a loop."""

import pytest
import scipy.fft
import torch

import tvlayers
from tests import exact
from tests.cases import layer, rand, relative_distance
from tvlayers._backends import runner
from tvlayers._backends.routine import Recorder
from tvlayers._ir.expr import Graph, scalar, symbol, total, transform

SHAPES = [
    (1, 1), (1, 17), (19, 1), (2, 3), (33, 64), (143, 35), (107, 37), (8, 509), (300, 5), (4000,),
    (41,), (5, 23, 6), (3, 4, 2, 5), (190, 201),
]  # fmt: skip


@pytest.mark.usual(6)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("spatial", SHAPES, ids=str)
def test_transforms_and_sums_match_scipy_s(spatial, dtype, threads):
    threads(3)
    recorder, x = Recorder(len(spatial), False), symbol("f")
    kinds = "cosine", "uncosine", "hartley", "mirror"
    graph = Graph({kind: transform(x, kind=kind) for kind in kinds} | {"sum": scalar(total(x))})
    routine = recorder.finish(recorder.call(graph, {}))
    f, axes = torch.randn(3, 1, *spatial, dtype=dtype), range(2, 2 + len(spatial))
    f[1].flatten()[0] = torch.nan  # which must stay in its own sample
    found = runner("cpu")(routine, {"f": f}, f, 0)
    spectrum = scipy.fft.fftn(f.double(), axes=axes, norm="ortho")
    expected = {
        "hartley": torch.from_numpy(spectrum.real - spectrum.imag),
        "mirror": torch.from_numpy(scipy.fft.fftn(spectrum, axes=axes, norm="ortho").real),
        "cosine": torch.from_numpy(scipy.fft.dctn(f.double(), axes=axes, norm="ortho")),
        "uncosine": torch.from_numpy(scipy.fft.idctn(f.double(), axes=axes, norm="ortho")),
    }
    eps = torch.finfo(dtype).eps
    for name, values in expected.items():
        assert relative_distance(found[name][::2], values[::2]) < 6 * eps
    sums = f[::2].double().flatten(2).sum(2)
    assert (found["sum"][::2].flatten(1) - sums).abs().max() < 6 * eps * f[0].numel() ** 0.5


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("ROF", {}),
        ("TGV", {"huber": 0.05}),
        ("InfConv", {"norm": "anisotropic"}),
        ("TV2", {"solver": "fista"}),
    ],
)
def test_many_coupled_channels_reach_the_minimiser_and_prove_it(model, options):
    f, made = rand(7, 3, 4), layer(model, couple_channels=True, tol=1e-9, **options)
    weights = dict.fromkeys(made.weight_names, 0.3)
    extra = {name: x for name, x in options.items() if name != "solver"}
    expected, minimum = exact.minimise(model, f.numpy(), **weights, couple_channels=True, **extra)
    solution = made.solve(f, **weights)
    assert relative_distance(solution.u, expected) < 1e-4
    assert solution.energy.item() == pytest.approx(minimum, rel=1e-6)


@pytest.mark.usual(1)
@pytest.mark.parametrize("shape", [(3, 6, 5, 7), (2, 24, 39, 37), (1, 5, 80, 84)], ids=str)
@pytest.mark.parametrize("call", [{}, {"kernel": torch.ones(2, 2) / 4}], ids=["plain", "blurred"])
def test_looped_channels_give_the_iterates_and_the_state_of_split_ones(
    shape, call, threads, monkeypatch
):
    threads(2)
    f, rof = (
        rand(*shape).requires_grad_(),
        tvlayers.ROF(0.3, couple_channels=True, iterations=5, learnable=True),
    )

    def results(made, init=None):
        solution = made.solve(f, init=init, **call)
        return solution, torch.autograd.grad(solution.u.square().sum(), [f, made.log_lam])

    looped, to_looped = results(rof)
    monkeypatch.setattr("tvlayers._layer.statement.MOST_SPLIT_CHANNELS", 100)
    split, to_split = results(rof.replace(backend="torch"))
    torch.testing.assert_close(
        (looped.u, looped._state, to_looped), (split.u, split._state, to_split)
    )
    resumed = results(rof.replace(backend="torch"), looped)[0].u
    monkeypatch.undo()
    torch.testing.assert_close(results(rof, split)[0].u, resumed)
