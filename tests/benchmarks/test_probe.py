import sys

import pytest
import torch

from benchmarks.probe import peak_growth

MIB = 2**20


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_peak_counts_memory_freed_within_the_call_and_no_earlier_peak():
    torch.ones(200 * MIB, dtype=torch.uint8)
    growth = peak_growth(lambda: torch.ones(64 * MIB, dtype=torch.uint8)[0].item(), "cpu")
    assert growth == pytest.approx(64 * MIB, rel=0.1)
