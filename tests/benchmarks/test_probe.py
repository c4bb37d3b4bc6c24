import sys

import pytest
import torch

from benchmarks.probe import measure, peak_growth

MIB = 2**20


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_peak_counts_memory_freed_within_the_call_and_no_earlier_peak():
    torch.ones(200 * MIB, dtype=torch.uint8)
    growth = peak_growth(lambda: torch.ones(64 * MIB, dtype=torch.uint8)[0].item(), "cpu")
    assert growth == pytest.approx(64 * MIB, rel=0.1)


@pytest.mark.thorough
def test_a_first_call_is_made_in_a_new_process_with_the_given_environment(tmp_path):
    job = {"model": "ROF", "gradient": None, "shape": [1, 1, 4, 4], "iterations": 1}
    found = measure("first_call", {"TVLAYERS_CACHE_DIR": str(tmp_path)}, device="cpu", **job)
    assert found["seconds"] > 0
    assert list(tmp_path.glob("*.bin"))
