import pytest
import torch
from skimage import data


@pytest.fixture
def clean():
    return torch.from_numpy(data.camera()[80:176, 200:296]).float() / 255


@pytest.fixture
def noisy(clean):
    return clean + 0.1 * torch.randn_like(clean)
