"""Total variation on graphs."""

import numpy as np
import pytest
import torch

import tvlayers
from tests.analysis.transforms import blocks, minimisers, relative_errors
from tvlayers import Analysis, Operator


def test_the_operator_takes_differences_along_the_edges():
    edges = np.array([[0, 2, 2, 1], [1, 0, 2, 0]], dtype=np.uint16)
    D, u = Operator.from_edges(edges, 4), torch.tensor([[1.0, 10, 100, 1000]])
    assert D.forward(u).tolist() == [[9, -99, 0, -9]]
    assert D.adjoint(torch.tensor([1.0, 10, 100, 1000])).tolist() == [1009, -999, -10, 0]


@pytest.mark.usual(1)
@pytest.mark.parametrize("norm", ["anisotropic", "isotropic"])
def test_a_weight_per_edge_against_the_exact_solver(norm):
    """Random edges include loops and repeats, and leave some nodes alone."""
    edges, f, lam = torch.randint(25, (2, 60)), blocks(2, 3, 30), 0.1 * torch.rand(60).double()
    best, _ = minimisers(lambda u: u[..., edges[1]] - u[..., edges[0]], f, lam, norm=norm)
    solution = Analysis(Operator.from_edges(edges, 30), lam, norm=norm).solve(f)
    assert (relative_errors(solution.u, best, f) <= solution.error_estimate).all()
    assert solution.converged.all()


def test_a_chain_in_any_order_equals_rof():
    f, order = blocks(40), torch.randperm(40)
    D = Operator.from_edges(torch.stack([order[:-1], order[1:]]), 40)
    expected = tvlayers.ROF(0.3, dims=1)(f[order])
    torch.testing.assert_close(Analysis(D, 0.3, tol=1e-9)(f)[order], expected, rtol=0, atol=1e-4)


def test_a_hub_does_not_slow_the_other_edges():
    chain = torch.arange(300).unfold(0, 2, 1).T
    hub = torch.stack([torch.zeros(298, dtype=torch.int64), torch.arange(2, 300)])
    D, f = Operator.from_edges(torch.cat([chain, hub], 1), 300), blocks(300)
    plain = Operator(D.forward, D.adjoint, shape=D.shape)
    counts = [Analysis(each, 0.05).solve(f).iterations for each in (D, plain)]
    assert 1.5 * counts[0] < counts[1]


@pytest.mark.thorough
def test_labels_spread_along_a_graph_whose_nodes_are_in_no_order():
    order, known = torch.randperm(60), torch.rand(60) < 0.3
    D = Operator.from_edges(torch.stack([order[:-1], order[1:]]), 60)
    f = blocks(1, 1, 60)[..., order.argsort()]
    best, _ = minimisers(D.forward, f, 0.05, mask=known, huber=1.0)
    u = Analysis(D, 0.05, huber=1.0)(f.masked_fill(~known, torch.nan), mask=known)
    assert relative_errors(u, best, f) < 0.01


@pytest.mark.thorough
def test_a_million_edges():
    """The minimum is within the gap, which is checked here from the energy's own formula."""
    nodes, edges = 250_000, torch.randint(250_000, (2, 1_000_000))
    f, lam = torch.randn(nodes), torch.full((1_000_000,), 0.05, requires_grad=True)
    solution = Analysis(Operator.from_edges(edges, nodes), backward="implicit").solve(f, lam=lam)
    u = solution.u.double()
    energy = (u - f).square().sum() / 2 + 0.05 * (u[edges[1]] - u[edges[0]]).abs().sum()
    torch.testing.assert_close(solution.energy, energy.float())
    assert solution.converged
    assert solution.gap < 1e-4 * energy
    u.square().sum().backward()
    assert lam.grad.sum() < 0


def test_the_edges_are_copied_and_stay_out_of_the_state_dict():
    edges = torch.tensor([[0, 1], [1, 2]])
    layer, f = Analysis(Operator.from_edges(edges, edges.max() + 1)), blocks(3)
    before = layer(f)
    edges += 5
    torch.testing.assert_close(layer(f), before)
    assert list(layer.state_dict()) == ["lam"]
    assert layer.to("meta").transform.forward.edges.is_meta


@pytest.mark.parametrize(
    ("edges", "nodes", "message"),
    [
        ([[0, 1, 2], [1, 2, 3]], 3, r"edge 2 joins the nodes \[2, 3\].*from 0 to 2"),
        ([[0, -1], [1, 2]], 3, r"edge 1 joins the nodes \[-1, 2\]"),
        ([[0, 1], [1, 2], [2, 0]], 3, r"shape \(2, E\).*transpose it"),
        ([0, 1], 3, r"shape \(2, E\)"),
        ([[], []], 3, "one or more edges"),
        ([[0.0], [1.0]], 3, "integer indices"),
        ([[True], [False]], 3, "integer indices"),
        ([[0, 1], [1]], 3, "must be an array"),
        (torch.eye(2).to_sparse(), 3, "sparse matrix"),
        (None, 3, "must be an array"),
        ([[0], [1]], 2.0, "number of nodes"),
        ([[0], [1]], 0, "number of nodes"),
    ],
)
def test_bad_edges_are_named(edges, nodes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Operator.from_edges(edges, nodes)


def test_data_of_another_length_are_named():
    layer = Analysis(Operator.from_edges([[0], [1]], 5))
    with pytest.raises(ValueError, match=r"shape=\(5,\).*\(1, 5, 3\): put the channels first"):
        layer(torch.rand(5, 3))
