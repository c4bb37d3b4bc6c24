"""The CNN of `DenoisingNet` and of `Refiner`."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ._cells import cells_to_channels, channels_to_cells, cropped


def compressed(x: Tensor) -> Tensor:
    """Bring steps into a CNN's range. An edge may be hundreds of times the usual step."""
    return x * (1 + x.abs()).rsqrt()


class Residual(nn.Module):
    def __init__(self, width: int):
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1)
        self.second = nn.Conv2d(width, width, 3, padding=1)
        with torch.no_grad():
            self.second.weight *= 0.3

    def forward(self, x: Tensor) -> Tensor:
        return x + self.second(self.first(x).relu_())


class UNet(nn.Module):
    """Maps to maps of any size. It works at a half and a quarter of their resolution."""

    def __init__(self, inputs: int, outputs: int, width: int = 32, blocks: int = 3):
        super().__init__()
        coarse_width = 3 * width // 2
        self.stem = nn.Conv2d(4 * inputs, width, 3, padding=1)
        self.coarse = nn.Sequential(
            nn.Conv2d(width, coarse_width, 2, stride=2),
            *(Residual(coarse_width) for _ in range(blocks)),
            nn.Conv2d(coarse_width, 4 * width, 1),
        )
        self.fine = nn.Sequential(*(Residual(width) for _ in range(blocks)))
        self.head = nn.Conv2d(width, 4 * outputs, 1)
        with torch.no_grad():
            self.head.weight *= 0.1
            self.head.get_parameter("bias").zero_()

    def forward(self, x: Tensor) -> Tensor:
        return self.maps(self.features(x), x.shape[-2:])

    def features(self, x: Tensor, earlier: Tensor | None = None) -> Tensor:
        """Return the last hidden layer. Another net's `earlier` features are added to the first."""
        height, width = x.shape[-2:]
        x = self.stem(cells_to_channels(F.pad(x, (0, -width % 4, 0, -height % 4))))
        x = x if earlier is None else x + earlier
        return self.fine(x + channels_to_cells(self.coarse(x)))

    def maps(self, features: Tensor, size: torch.Size) -> Tensor:
        return cropped(channels_to_cells(self.head(features)), size)
