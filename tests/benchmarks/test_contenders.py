"""A peer may be measured against our solver's result only if it converges to the same image."""

import pytest
import torch

import tvlayers
from benchmarks import contenders, inputs, store
from benchmarks.references import relative_distance

IMAGE = inputs.noisy(inputs.astronaut(7))[:, :2, :, :6].double()
PLANE = IMAGE[:, :1]
VOLUME = inputs.noisy(inputs.volume(4)).double()
needs_prox_tv = pytest.mark.skipif(not store.version("prox_tv"), reason="prox_tv is optional")


@pytest.mark.usual(1)
@pytest.mark.parametrize(
    ("make", "f", "count"),
    [
        pytest.param(lambda: contenders.deepinv("ROF", 0.1, 1)[0], IMAGE, 1200, id="deepinv"),
        pytest.param(
            lambda: contenders.deepinv("ROF", 0.1, 1, dims=3)[0], VOLUME, 1200, id="deepinv 3-D"
        ),
        pytest.param(lambda: contenders.deepinv("TGV", 0.8, 1)[0], PLANE, 2800, id="deepinv TGV"),
        pytest.param(lambda: contenders.chambolle(0.05, 1), PLANE, 3000, id="Chambolle"),
        pytest.param(lambda: contenders.pyproximal(0.1), PLANE, 600, id="pyproximal"),
        pytest.param(lambda: contenders.prox_tv(0.1), PLANE, 300, id="dr", marks=needs_prox_tv),
    ],
)
def test_a_peer_converges_to_its_reference(make, f, count):
    peer = make()
    u = peer.solve(f, count, **peer.settings)
    assert relative_distance(u, peer.energy.minimiser(f)) < 1e-5


def test_bregman_and_deepinvs_tgv_need_references_of_their_own():
    for peer, layer in (
        (contenders.bregman(0.1), tvlayers.ROF(0.1)),
        (contenders.deepinv("TGV", 0.8, 1)[0], tvlayers.TGV(0.08, 0.12)),
    ):
        theirs, ours = peer.energy.minimiser(PLANE), contenders.energy_of(layer).minimiser(PLANE)
        assert relative_distance(theirs, ours) > 1e-3


@pytest.mark.parametrize("model", ["ROF", "TGV"])
def test_deepinv_step_by_step_is_deepinv_in_one_call(model):
    peer, steps = contenders.deepinv(model, 0.3, 1)[1], {"tau": 0.04, "rho": 1.5}
    iterates = peer.iterates(IMAGE, steps)
    seventh = [next(iterates) for _ in range(7)][-1]
    assert torch.equal(seventh, peer.solve(IMAGE, 7, **steps))
    assert not torch.allclose(seventh, peer.solve(IMAGE, 7))
