"""From one solution of `DenoisingNet` to the weights of the next. All is in units of sigma."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .._support.constants import numbers_like
from ._neighbours import USUAL_WEIGHTS, Neighbours
from ._unet import UNet, compressed

INPUTS, OUTPUTS = 3, 2 + len(USUAL_WEIGHTS)  # of a CNN, for each channel of the image
HUBER = 0.2
# A map stays below this multiple of its usual weight: larger ones need more iterations.
_MAX_GAIN = 16.0
_MOST_WEIGHTS = tuple(_MAX_GAIN * weight for weight in USUAL_WEIGHTS.values())


class Draft(nn.Module):
    """A small CNN and a short solve, which improve the solution that the large CNN reads."""

    def __init__(self, channels: int, reader: UNet):
        super().__init__()
        self.cnn = UNet(INPUTS * channels, OUTPUTS * channels, width=20, blocks=1)
        self.layer = Neighbours(huber=HUBER, iterations=8)
        self.handover = nn.Conv2d(self.cnn.stem.out_channels, reader.stem.out_channels, 1)

    def forward(self, g: Tensor, rough: Tensor, profile: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return a better solution than `rough`, and features for the large CNN to build on."""
        maps, features = predicted(self.cnn, g, rough, profile)
        return self.layer(g, **maps), self.handover(features)


def predicted(
    cnn: UNet, g: Tensor, u: Tensor, profile: Tensor | None, earlier: Tensor | None = None
) -> tuple[dict[str, Tensor], Tensor]:
    """Return the maps that a CNN predicts from the slopes and the residual of u, and its features.

    Under a `profile` of the noise, the CNN sees each pixel in units of its own noise, and the
    weights are scaled to match.
    """
    beyond = F.pad(u, (0, 1, 0, 1), "replicate")
    steps = torch.stack([g, beyond[..., 1:, :-1], beyond[..., :-1, 1:]], 2) - u[:, :, None]
    most = numbers_like(g, _MOST_WEIGHTS).view(-1, 1, 1)
    if profile is not None:
        steps, most = steps / profile[:, :, None], most * profile[:, :, None]
    residual, slope = steps[:, :, :1], compressed(steps[:, :, 1:])
    seen = torch.cat([residual, 2 * slope], 2).flatten(1, 2)
    features = cnn.features(seen.to(cnn.stem.weight.dtype), earlier)
    found = cnn.maps(features, g.shape[-2:]).to(g.dtype)
    turn, logits = found.unflatten(1, (-1, OUTPUTS)).split([2, len(USUAL_WEIGHTS)], 2)

    weights = most * torch.sigmoid(logits - math.log(_MAX_GAIN - 1))
    normal = slope + turn
    down, across = normal.split(1, 2)
    direction = normal * numbers_like(g, (1.0,)).addcmul(down, down).addcmul(across, across).rsqrt()
    maps = dict(zip(USUAL_WEIGHTS, weights.unbind(2), strict=True))
    return maps | {"direction": direction}, features
