import pytest
import torch


@pytest.fixture(autouse=True)
def _on_cuda():
    if not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")
