"""That the host does not wait where it has promised not to, on a real device."""

from contextlib import contextmanager

import pytest
import torch

from tests.cuda.test_calls import assert_near, both_passes, made, noisy
from tvlayers._support import constants

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.filterwarnings("ignore:Synchronization debug mode"),
]

SHAPE, REFLECT = (2, 1, 12, 14), {"kernel_boundary": "reflect"}
COUNTED = {
    "plain": {"iterations": 8},
    "multigrid": {"iterations": 8, "solver": "multigrid"},
    "reflect": {"iterations": 8, "solver": "adaptive"} | REFLECT,
}
DEFAULT = {"default": {}, "default reflect": REFLECT}


def case(options):
    """A layer, and the further arguments of its call."""
    given = {"kernel": torch.ones(3, 3).cuda() / 9} if "kernel_boundary" in options else {}
    return made("ROF", SHAPE, **options), given


@contextmanager
def no_wait():
    torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode("default")


@contextmanager
def side_stream():
    torch.cuda.synchronize()
    with torch.cuda.stream(torch.cuda.Stream()):
        yield
    torch.cuda.synchronize()


@pytest.fixture(autouse=True)
def _nothing_on_the_device(monkeypatch):
    """Or else a capture would take the tables that other tests have left there."""
    for cache in ("_constants", "_buffers"):
        monkeypatch.setattr(constants, cache, constants.Recent(constants.MOST_BYTES))
    monkeypatch.setattr(constants, "_captured_buffers", {})
    monkeypatch.setattr("tvlayers._solvers.solver._warmed_up", constants.Recent(9))


def test_a_wait_would_be_seen():
    x = torch.ones(1).cuda()
    with no_wait(), pytest.raises(RuntimeError, match="synchronizing"):
        x.item()


@pytest.mark.parametrize("name", COUNTED)
def test_a_count_of_iterations_never_waits(name):
    (layer, given), f = case(COUNTED[name]), noisy(SHAPE)
    expected = both_passes(layer, f, **given)  # which checks the kernels
    with no_wait():
        found = both_passes(layer, f, **given)
    with side_stream(), no_wait():
        aside = both_passes(layer, f, **given)
    torch.testing.assert_close([found, aside], [expected, expected], rtol=0, atol=0)


@pytest.mark.parametrize("name", COUNTED | DEFAULT)
def test_a_capture_reads_nothing_and_serves_other_data(name, monkeypatch):
    monkeypatch.setattr("tvlayers._backends.executor.BLIND_LIMIT", 200)  # quicker to capture
    monkeypatch.setattr(constants, "PINS_IN_A_CAPTURE", False)  # the warm-up has to suffice
    (layer, given), f = case((COUNTED | DEFAULT)[name]), noisy(SHAPE, seed=1)
    with side_stream():
        both_passes(layer, f, **given)
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        found = both_passes(layer, f, **given)
    with side_stream():
        expected = both_passes(layer, f.copy_(noisy(SHAPE)), **given)
    graph.replay()
    assert_near(found, expected, 1e-5 if name in COUNTED else 1e-1)


@pytest.mark.skipif(not constants.PINS_IN_A_CAPTURE, reason="needs torch 2.11")
def test_a_capture_pins_a_table_that_no_warm_up_has_made():
    like = torch.empty(1).cuda()
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        found = constants.from_host(object(), like, lambda: torch.arange(1000.0))
    found.zero_()
    graph.replay()
    assert found.tolist() == list(range(1000))
