"""The manual's tables of options say what the layers do."""

import itertools

import deepinv
import pytest
import torch
from skimage import data, restoration

import tvlayers
from examples.pages import DOCS
from tvlayers._layer.options import CALL_ARGUMENTS

PAGE = DOCS / "options.md"
IDENTITY = tvlayers.Operator(torch.clone, torch.clone, norm=1)
SHAPES = {1: (2, 6), 2: (2, 5, 6)}


def table(first_column):
    """{(row, column): cell}, where a line of the table may name several rows."""
    block = next(
        b for b in PAGE.read_text("utf-8").split("\n\n") if b.startswith(f"| | {first_column}")
    )
    head, _, *rows = ([c.strip(" `") for c in line.split("|")[1:-1]] for line in block.splitlines())
    return {
        (label, name): cell
        for labels, *cells in rows
        for label in labels.split("`, `")
        for name, cell in zip(head[1:], cells, strict=True)
    }


BY_MODEL, BY_SOLVER = table("ROF"), table("pdhg")
MODELS = sorted({model for _, model in BY_MODEL})
SOLVERS = sorted({solver for _, solver in BY_SOLVER})
OPTIONS = sorted({option for option, _ in BY_SOLVER})


def run(model, solver, options, dims, method="forward"):
    f = torch.rand(SHAPES[dims], generator=torch.Generator().manual_seed(0))
    values = {"couple_channels": True, "huber": 0.1, "spacing": (2,) * dims, "bregman": 1}
    values |= {"mask": f > 0.2, "kernel": torch.ones([3] * dims) / 3**dims, "bounds": (0.1, 0.9)}
    values |= {"operator": IDENTITY, "direction": torch.full((dims, *f.shape[1:]), 0.5)}
    values |= {"coefficients": torch.rand(2, 3, *[1] * dims), "background": 0.1}
    if 'kernel_boundary="reflect"' in options:
        options = [*options, "kernel"]
    if "complex" in options:
        f, options = f * 1j, [each for each in options if each != "complex"]
    given = {n: v.strip('"') or values[n] for n, _, v in (o.partition("=") for o in options)}
    call = {name: given.pop(name) for name in CALL_ARGUMENTS if name in given}
    quick = {} if solver == "direct" else {"iterations": 1, "backend": "torch"}
    layer = getattr(tvlayers, model)(dims=dims, solver=solver, **quick, **given)
    return getattr(layer, method)(f, **call)


def works(*arguments):
    try:
        assert run(*arguments).isfinite().all()
    except ValueError:
        return False
    return True


def test_every_model_and_choice_is_listed():
    layers = {
        name for name in tvlayers.__all__ if getattr(getattr(tvlayers, name), "weight_names", ())
    }
    assert set(MODELS) == layers - {"Analysis"}  # its own page lists what it takes
    assert {"auto", *SOLVERS} == set(tvlayers._layer.options.CHOICES["solver"])
    assert {row for row, _ in BY_MODEL} == {*OPTIONS, *(f'solver="{s}"' for s in SOLVERS)}


@pytest.mark.thorough
@pytest.mark.parametrize("model", MODELS)
def test_exactly_the_marked_combinations_work(model):
    wrong = []
    for dims, solver, option in itertools.product(SHAPES, SOLVERS, [None, *OPTIONS]):
        marked = BY_MODEL[f'solver="{solver}"', model] and (solver != "direct" or dims == 1)
        if option:
            marked = marked and BY_MODEL[option, model] and BY_SOLVER[option, solver]
        if works(model, solver, [option] if option else [], dims) != bool(marked):
            wrong.append((dims, solver, option))
    assert not wrong


@pytest.mark.parametrize("model", MODELS)
def test_auto_is_the_marked_solver_and_takes_every_marked_option(model):
    (solver,) = (s for s in SOLVERS if BY_MODEL[f'solver="{s}"', model] in ("auto", "step 1"))
    auto, named = (run(model, each, [], 2, "solve") for each in ("auto", solver))
    part = "normal" if model == "TVStokes" else "u"
    assert torch.equal(getattr(auto, part), getattr(named, part))
    assert [o for o in OPTIONS if BY_MODEL[o, model] and not works(model, "auto", [o], 1)] == []


@pytest.mark.thorough
def test_options_combine_but_for_the_stated_pairs():
    pairs = itertools.combinations(OPTIONS, 2)
    assert {pair for pair in pairs if not works("TVTV2", "auto", pair, 1)} == {
        ("bregman", 'fidelity="l1"'),
        ("bregman", 'fidelity="poisson"'),
        ("background", 'mode="sharpen"'),
        ("bounds", "complex"),
        *(("coefficients", other) for other in ("complex", "kernel", "operator")),
        *(("coefficients", other) for other in ('kernel_boundary="reflect"', 'mode="sharpen"')),
        ("bounds", 'mode="sharpen"'),
        ("complex", 'fidelity="poisson"'),
        ("kernel", 'mode="sharpen"'),
        ("kernel", "operator"),
        ('kernel_boundary="reflect"', 'mode="sharpen"'),
        ('kernel_boundary="reflect"', "operator"),
        ('mode="sharpen"', "operator"),
        ("mask", 'mode="sharpen"'),
    }


@pytest.mark.thorough
def test_the_weights_of_other_libraries_map_as_stated():
    f = torch.from_numpy(data.camera()[100:140, 220:260] / 255) + 0.1 * torch.randn(40, 40)
    rof = tvlayers.ROF(0.1, iterations=500)

    def distance(theirs, layer):
        return (torch.as_tensor(theirs).squeeze() - layer(f))[8:-8, 8:-8].square().mean().sqrt()

    assert distance(restoration.denoise_tv_chambolle(f.numpy(), 0.1, 1e-12, 2000), rof) < 1e-3
    bregman = restoration.denoise_tv_bregman(f.numpy(), 10, 2000, 1e-9, isotropic=False)
    assert distance(bregman, rof.replace(norm="anisotropic")) < 2e-3
    assert distance(deepinv.models.TVDenoiser()(f[None, None], 0.1), rof) < 1e-3
    tgv = deepinv.models.TGVDenoiser()(f[None, None], 0.8)
    near, *others = (distance(tgv, tvlayers.TGV(lam, 1.5 * lam)) for lam in (0.08, 0.07, 0.09))
    assert near < min(others)
