"""The manual's regularisers get all that it promises, and a malformed one gets a clear error."""

import pickle
import sys
from types import ModuleType

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import tvlayers
from examples.pages import ROOT, code_blocks
from tests import exact
from tests.cases import noisy_photograph, rand, relative_distance
from tvlayers import Layer, Term

manual = sys.modules["newcomer"] = ModuleType("newcomer")
for example in code_blocks(ROOT / "docs/own-regulariser.md"):
    exec(example.partition("\n\n\nspots =")[0] if "class" in example else "", vars(manual))
LLT, Diagonals, Spots = manual.LLT, manual.Diagonals, manual.Spots
WEIGHTS = {
    LLT: {"bend": 0.04},
    Diagonals: {"edge": 0.06, "bend": 0.02},
    Spots: {"edge": 0.1, "size": 0.2},
}


def made(kind, **options):
    return kind(WEIGHTS[kind], **options) if kind is Spots else kind(**options)


def minimiser(kind, f, weights=None, boundary="neumann", spacing=None, mask=1.0, **norm):
    ops, weights = exact.Operators(f.shape[1:], boundary, spacing), weights or WEIGHTS[kind]
    data = f.flatten(1).numpy()
    u, spots = cp.Variable(data.shape), cp.Variable(data.shape)

    def prior(name, x, rows):
        weight = np.full(data.shape, weights[name])
        return exact.penalty([exact.times(x, row) for row in rows], weight, **norm)

    trust = np.broadcast_to(mask, f.shape).reshape(data.shape)
    energy, (xx, _, _, yy) = cp.sum(cp.multiply(trust, cp.square(u - data))) / 2, ops.hessian
    if kind is LLT:
        energy += prior("bend", u, [xx]) + prior("bend", u, [yy])
    elif kind is Diagonals:
        diagonals = [ops.stencil({(0, 0): -1, (1, side): 1}) for side in (1, -1)]
        energy += prior("edge", u, diagonals) + prior("bend", u, [xx + yy])
    else:
        energy += prior("edge", u - spots, ops.forward)
        energy += prior("size", spots, [np.eye(data.shape[1])])
    return torch.tensor(exact.optimum(energy, u)[0].reshape(f.shape))


@pytest.mark.usual(2)
@pytest.mark.parametrize("solver", ["auto", "pdhg", "admm", "fista", "chambolle"])
@pytest.mark.parametrize("kind", [LLT, Diagonals])
def test_every_solver_reaches_the_minimiser_and_proves_it(kind, solver):
    f = rand(1, 6, 5)
    solution = kind(solver=solver, tol=1e-7).solve(f)
    assert (solution.u - minimiser(kind, f)).square().mean().sqrt() < solution.error_bound < 2e-4


@pytest.mark.usual(2)
@pytest.mark.parametrize(
    "options",
    [
        {"boundary": "periodic", "huber": 0.1, "solver": "admm"},
        {"boundary": "free", "spacing": (0.7, 1.4), "couple_channels": True},
        {"norm": "anisotropic", "mask": 0.3 + rand(5, 6)},
    ],
    ids=list,
)
@pytest.mark.parametrize("kind", WEIGHTS)
def test_options(kind, options):
    f, options = rand(2, 5, 6), dict(options)
    if kind is Spots and options.get("boundary") == "free":
        del options["boundary"]
    solver, mask = options.pop("solver", "auto"), options.pop("mask", None)
    u = made(kind, tol=1e-7, solver=solver, **options)(f, mask=mask)
    assert (
        relative_distance(u, minimiser(kind, f, mask=1 if mask is None else mask, **options)) < 1e-4
    )


@pytest.mark.parametrize("backward", ["unrolled", "implicit"])
@pytest.mark.parametrize("kind", [LLT, Diagonals])
def test_both_gradients_are_those_of_the_minimiser(kind, backward):
    f, seed, weights = rand(1, 6, 5), rand(1, 6, 5), WEIGHTS[kind]
    bend = torch.tensor(weights["bend"], dtype=f.dtype, requires_grad=True)
    (found,) = torch.autograd.grad(
        kind(iterations=600, backward=backward)(f, bend=bend), bend, seed
    )
    above, below = (minimiser(kind, f, weights | {"bend": bend.item() + h}) for h in (2e-5, -2e-5))
    assert found.item() == pytest.approx(((above - below) / 4e-5 * seed).sum().item(), rel=2e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(12))
def test_the_backends_agree_on_random_stencils(seed, request):
    rng, dims = np.random.default_rng(seed), 1 + seed % 3
    taps = [{tuple(o): rng.normal() for o in rng.integers(-3, 4, (3, dims))} for _ in range(2)]

    class Random(Layer):
        @staticmethod
        def terms(grid):
            rows = [grid.stencil(grid.u, taps[0]), grid.stencil(grid.forward(grid.u, 0), taps[1])]
            return [Term("weight", rows)]

    backends = ["torch", "cpu"]
    if seed < 5 and dims < 3:
        request.getfixturevalue("interpreter")
        backends.append("triton")
    options = {"dims": dims, "boundary": ("neumann", "periodic")[seed % 2], "iterations": 2}
    for shape in ((8, 8, 7), (2, 1, 3)):
        inputs = [rand(2, *shape[:dims]).requires_grad_() for _ in range(2)]
        found = []
        for backend in backends:
            u = Random({"weight": 1}, backend=backend, **options)(inputs[0], weight=inputs[1] / 9)
            found.append([u, *torch.autograd.grad(u.sin().sum(), inputs)])
        assert_close(found[1:], found[:1] * (len(found) - 1))


@pytest.mark.thorough
@pytest.mark.parametrize("kind", WEIGHTS)
def test_it_compiles_exports_pickles_and_loads(kind):
    layer, f = made(kind, iterations=3, learnable=True), torch.rand(2, 1, 6, 7)
    fixed = layer.replace(learnable=False, **dict.fromkeys(layer.weight_names, 1.0))
    fixed.load_state_dict(layer.state_dict())
    torch.compiler.reset()
    solve = torch.compile(layer.solve, fullgraph=True, backend="aot_eager")
    for twin in (
        fixed,
        pickle.loads(pickle.dumps(layer)),
        torch.export.export(layer, (f,)).module(),
    ):
        assert_close(twin(f), layer(f))
    assert_close([solve(f).u, solve(f).parts], [layer(f), layer.solve(f).parts])


@pytest.mark.thorough
@pytest.mark.parametrize("kind", WEIGHTS)
def test_tune_finds_weights_that_remove_the_noise(kind):
    clean = torch.linspace(0, 1, 48).expand(1, 48, 48)
    f = clean + 0.1 * torch.randn_like(clean)
    tiny = made(kind).replace(**{name: w / 100 for name, w in WEIGHTS[kind].items()})
    assert (tvlayers.tune(tiny, f)(f) - clean).std() < 0.03


def test_a_class_defined_again_in_a_notebook_leaves_earlier_layers_as_they_were():
    def define(axis):
        class Cell(Layer):
            terms = staticmethod(lambda grid: [Term("w", [grid.forward(grid.u, axis)])])

        return Cell({"w": 0.1}, iterations=3)

    f, layers = torch.rand(5, 5), [define(0), define(1)]
    torch.compiler.reset()
    for layer in layers:
        assert_close(torch.compile(layer, fullgraph=True, backend="aot_eager")(f), layer(f))
    assert_close(layers[0](f), layers[1](f.T).T)


@pytest.mark.parametrize("name", ["weight", "balance", "age", "y", "p0_0", "x_axis0", "λ"])
def test_a_weight_of_any_name_on_rof_s_terms_is_rof(name):
    class Mine(Layer):
        def __init__(self, strength, **options):
            super().__init__({name: strength}, **options)
            self.register_buffer("note", torch.ones(1))

        terms = staticmethod(lambda grid: [Term(name, grid.gradient(grid.u))])

    f, mask = noisy_photograph(12), torch.rand(12, 12)
    layer = Mine(0.3).replace(iterations=5, **{name: 0.1})
    assert torch.equal(layer(f, mask=mask), tvlayers.ROF(0.1, iterations=5)(f, mask=mask))
    assert list(layer.state_dict()) == [name, "note"]


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (lambda g: [Term("egde", [g.u])], "term 'egde' of Bad has no weight: there are 'edge'"),
        (lambda g: [Term("edge", [])], "term 'edge', item 0.* has no rows"),
        (lambda g: [Term("edge", g.u)], r"term 'edge' needs a list.*\[x\]"),
        (lambda g: [Term("edge", [g.u, torch.ones(2)])], "term 'edge'.*Tensor as row 1"),
        (lambda g: [Term("edge", [g.gradient(g.u)])], r"term 'edge'.*unpack a vector with \*"),
        (lambda g: [Term("edge", [g.u - g.u])], "term 'edge'.* is zero in row 0"),
        (lambda g: [Term("edge", [g.u * np.nan])], "term 'edge'.* multiplies grid.u by nan"),
        (lambda g: [Term("edge", [g.forward(g.u, 2)])], r"term 'edge'.*axis 2.*\[0, 1\]"),
        (lambda g: [Term("edge", [g.stencil(g.u, {(0, 4): 1})])], "term 'edge'.*3 pixels at most"),
        (lambda g: [Term("edge", [g.stencil(g.u, {1: 1})])], "term 'edge'.*dims=2 needs 2"),
        (lambda g: [Term("edge", [g.stencil(g.u, {})])], "term 'edge'.*no tap"),
        (lambda g: [Term("edge", [g.stencil(g.u, {(0.5, 0): 1})])], "whole offsets"),
        (lambda g: [Term("edge", [g.unknown("v")])], "takes grid.u, not even 'edge'"),
        (lambda g: [Term(0.1, [g.u])], "term 0.1.*name of a weight"),
        (lambda g: [Term("edge", [g.u]), ("edge", [g.u])], "item 1 of .* must be a Term"),
        (lambda g: Term("edge", [g.u]), "must return a list.*'edge'"),
        (lambda self, g: [], "@staticmethod"),
    ],
)
def test_a_malformed_term_is_named(terms, message):
    with pytest.raises((TypeError, ValueError), match=message):
        type("Bad", (Layer,), {"terms": staticmethod(terms)})({"edge": 0.1})


@pytest.mark.parametrize(
    ("name", "others", "message"),
    [
        ("edge", {"spare": 1}, "no term of Bad has the weight 'spare'"),
        *(
            (name, {}, f"term '{name}' needs another name")
            for name in ("mask", "tol", "train", "a b")
        ),
    ],
)
def test_a_weight_that_cannot_work_is_named(name, others, message):
    kind = type("Bad", (Layer,), {"terms": staticmethod(lambda grid: [Term(name, [grid.u])])})
    with pytest.raises(ValueError, match=message):
        kind({name: 0.1, **others})
