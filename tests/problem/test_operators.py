import numpy as np
import pytest
import scipy.fft
import torch

from tests import exact
from tests.cases import MODELS, layer, rand
from tvlayers._backends.plain import Machine
from tvlayers._ir import transforms
from tvlayers._ir.expr import Graph, lift, symbol
from tvlayers._layer import differences
from tvlayers._problem.functionals.norms import Norm
from tvlayers._problem.functionals.squared import Squared
from tvlayers._problem.grid import spectra, stencils
from tvlayers._problem.grid.spectra import gram
from tvlayers._problem.grid.terms import IMAGE, Grid, Term
from tvlayers._problem.problem import Problem

GRIDS = pytest.mark.parametrize("shape", [(6,), (1, 1), (1, 4), (2, 5), (3, 4, 2)], ids=str)
BOUNDARIES = pytest.mark.parametrize("boundary", ["neumann", "periodic", "free"])
SPACING = (0.5, 2.0, 1.5)


def matrices(grid, rows, unknowns, shape):
    """K and Kᵀ as the package applies them, as dense matrices."""

    def dense(names, outputs):
        size = np.prod(shape)
        basis = torch.eye(len(names) * size).double().reshape(-1, len(names), 1, *shape)
        machine = Machine(basis[:, 0], len(shape), grid.periodic)
        graph = Graph({str(i): lift(each) for i, each in enumerate(outputs)})
        found = machine.evaluate(graph, dict(zip(names, basis.unbind(1), strict=True)))
        return torch.stack(list(found.values()), 1).flatten(1).T.numpy()

    xs, ps = [f"x{i}" for i in range(len(unknowns))], [f"p{i}" for i in range(len(rows))]
    x = dict(zip(unknowns, map(symbol, xs), strict=True))
    forward = dense(xs, [stencils.apply(grid, row, x) for row in rows])
    return forward, dense(ps, [stencils.adjoint(grid, rows, map(symbol, ps), j) for j in unknowns])


@GRIDS
@BOUNDARIES
@pytest.mark.parametrize("model", MODELS[:-1])
def test_every_operator_has_its_adjoint_and_stays_within_its_bound(model, shape, boundary):
    grid = Grid(SPACING[: len(shape)], "neumann" if model == "TVStokes" else boundary)
    problem = Problem(grid, tuple(layer(model).terms(grid)), Norm(), Squared())
    for term in problem.terms:
        forward, adjoint = matrices(grid, term.rows, problem.unknowns, shape)
        np.testing.assert_allclose(adjoint, forward.T, atol=1e-12)
        assert np.linalg.norm(forward, 2) <= np.linalg.norm(problem.norm_bounds(term), 2) + 1e-9


@GRIDS
@BOUNDARIES
def test_gradient_and_hessian_follow_their_definitions(shape, boundary):
    grid = Grid(SPACING[: len(shape)], boundary)
    ops, u = exact.Operators(shape, boundary, grid.spacing), rand(1, 1, *shape)
    for rows, expected in (grid.gradient(grid.u), ops.forward), (grid.hessian(grid.u), ops.hessian):
        found = differences.apply(grid, rows, u).flatten()
        np.testing.assert_allclose(
            found, np.concatenate(expected) @ u.flatten().numpy(), atol=1e-12
        )


@GRIDS
@BOUNDARIES
@pytest.mark.parametrize("model", ["ROF", "TV2", "TVStokes"])
def test_the_spectrum_is_the_gram_matrix_or_lies_above_it(model, shape, boundary):
    grid = Grid(SPACING[: len(shape)], "neumann" if model == "TVStokes" else boundary)
    size, dims = np.prod(shape), len(shape)
    basis = torch.eye(size).double().reshape(-1, *shape)
    change = (
        (transforms.hartley if grid.periodic else transforms.cosine)(basis, dims).flatten(1).numpy()
    )
    eigenvalues = spectra.eigenvalues(grid, basis[0])
    for term in layer(model).terms(grid):
        forward, _ = matrices(grid, term.rows, [IMAGE], shape)
        diagonal = gram(grid, term, IMAGE, IMAGE, eigenvalues).expand(shape).flatten().numpy()
        surplus = np.linalg.eigvalsh(change * diagonal @ change.T - forward.T @ forward)
        assert surplus.min() > -1e-9
        if boundary != "free" and model != "TVStokes":
            assert surplus.max() < 1e-9


@GRIDS
@pytest.mark.parametrize("kind", ["cosine", "uncosine", "hartley", "mirror"])
def test_transforms_are_orthonormal(kind, shape):
    x, y, dims = rand(2, *shape), rand(2, *shape), len(shape)
    there, back = transforms.TRANSFORMS[kind], transforms.TRANSFORMS[transforms.ADJOINT[kind]]
    torch.testing.assert_close((there(x, dims) * y).sum(), (x * back(y, dims)).sum())
    torch.testing.assert_close(back(there(x, dims), dims), x)


@GRIDS
def test_the_cosine_transform_is_scipys(shape):
    x = rand(*shape)
    expected = scipy.fft.dctn(x.numpy(), norm="ortho")
    np.testing.assert_allclose(transforms.cosine(x, len(shape)), expected, atol=1e-12)


@pytest.mark.parametrize("seed", range(24))
def test_a_random_stencil_is_its_definition_and_has_an_adjoint_and_a_spectrum_above_it(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(1, 9, 1 + seed % 3) // (1 + (seed % 3 == 2)) + 1)
    grid = Grid(SPACING[: len(shape)], rng.choice(["neumann", "periodic"]))
    reach = rng.integers(1, 4)
    offsets = rng.integers(-reach, reach + 1, (rng.integers(1, 5), len(shape)))
    taps = {tuple(offset): rng.normal() for offset in offsets}
    expected = exact.Operators(shape, grid.boundary).stencil(taps)
    row = grid.stencil(grid.u, taps)
    np.testing.assert_allclose(matrices(grid, [row], [IMAGE], shape)[0], expected, atol=1e-12)

    basis = torch.eye(np.prod(shape)).double().reshape(-1, *shape)
    change = (transforms.hartley if grid.periodic else transforms.cosine)(
        basis, len(shape)
    ).flatten(1)
    eigenvalues = spectra.eigenvalues(grid, basis[0])
    for form in (row, grid.forward(row, 0), grid.stencil(grid.backward(grid.u, 0), taps) + row):
        forward, adjoint = matrices(grid, [form], [IMAGE], shape)
        np.testing.assert_allclose(adjoint, forward.T, atol=1e-12)
        diagonal = gram(grid, Term("w", [form]), IMAGE, IMAGE, eigenvalues) + 0 * basis[0]
        above = (change * diagonal.flatten() @ change.T).numpy()
        assert np.linalg.eigvalsh(above - forward.T @ forward).min() > -1e-8
