"""Modules as a user would build them. Stored state dicts must load into these."""

import torch

import tvlayers
from tests.cases import MODELS
from tests.stored.own import Spots, filters, graph
from tvlayers.nets import DenoisingNet, Refiner, WeightMapNet


def chain():
    """Returns every model in a row, with a net at the end."""
    maps = WeightMapNet(tvlayers.TVTV2(iterations=5), channels=2, width=2, blocks=1)
    torch.nn.init.normal_(maps.head.weight)
    return torch.nn.Sequential(
        *(getattr(tvlayers, model)(0.01, iterations=5, learnable=True) for model in MODELS),
        tvlayers.ROF(tvlayers.PerAxis(0.01, [0.02, 0.0]), norm="anisotropic", iterations=5),
        tvlayers.ROF(0.01, dims=1, solver="direct", backend="numba"),
        tvlayers.TVHs(0.01, 0.5, 2.0, True, iterations=5, backend="numba", spacing=(1, 2)),
        maps,
    )


def assorted():
    """Returns modules for images of two channels, which between them have every option."""
    plain = {"iterations": 5, "backend": "torch"}
    implicit = {"backward": "implicit", "backward_iterations": 4}
    axes = tvlayers.PerAxis(0.05, 0.1)
    return {
        "ROF": tvlayers.ROF([0.1, 0.2], fidelity="poisson", bounds=(None, 0.8), **plain),
        "ROF per axis": tvlayers.ROF(axes, norm="anisotropic", learnable=True, **plain),
        "TV2": tvlayers.TV2(boundary="free", huber=0.05, solver="fista", mode="sharpen", **plain),
        "TVTV2": tvlayers.TVTV2(solver="chambolle", bregman=1, learnable="mu", **plain),
        "InfConv": tvlayers.InfConv(
            0.6, 0.9, fidelity="l1", solver="pdhg", spacing=(1, 2), **plain
        ),
        "TGV": tvlayers.TGV(couple_channels=True, solver="admm", **implicit, **plain),
        "TVStokes": tvlayers.TVStokes(eps=0.05, learnable=True, **plain),
        "TVHs": tvlayers.TVHs(s=0.5, boundary="periodic", learnable=["s"], **plain),
        "own": Spots(learnable=True, **plain),
        "maps": WeightMapNet(tvlayers.ROF(norm="anisotropic", **plain), 2, width=2, blocks=1),
    }


def denoisers():
    return {
        "grey": DenoisingNet(1),
        "colour": DenoisingNet(3),
        "draft": DenoisingNet(1, draft=True),
    }


def refiner():
    return Refiner(2, 2, lam=0.5, width=2, iterations=5)


def analyses():
    """Returns a layer with each kind of transform, for images of the shape (2, 6, 5)."""
    plain = {"iterations": 5, "backend": "torch", "learnable": True}
    matrix = tvlayers.Operator.from_matrix(torch.nn.Parameter(torch.rand(7, 60)), (2, 6, 5))
    return {
        "filters": tvlayers.Analysis(filters(2), [0.05, 0.1, 0.2], huber=0.05, **plain),
        "graph": tvlayers.Analysis(graph(5), norm="isotropic", **plain),
        "matrix": tvlayers.Analysis(matrix, **plain),
    }


def unpinned():
    """Returns layers whose iterates may change. Only their options and weights must last."""
    return [
        tvlayers.ROF(),
        tvlayers.TGV(solver="multigrid", tol=1e-3, backward="implicit", backward_tol=1e-2),
        tvlayers.TV2(kernel_boundary="reflect", dims=3, backend="cpu"),
    ]
