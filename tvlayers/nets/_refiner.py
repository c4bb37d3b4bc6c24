"""A block that aligns a dense prediction with the edges of a guide image."""

import torch
from torch import Tensor, nn

from .._layer.options import positive
from .._public import ROF, PerAxis
from .._support.checks import check_positive_integers
from ._evidence import Evidence, feature_count, gather
from ._unet import UNet

_GAIN = 4.0  # lets the maps span decades at an ordinary learning rate
_MOST_LOG = 12.0  # far beyond what training reaches, and short of any overflow


class Refiner(nn.Module):
    """Minimises ½ Σ c (u - x)² + Σₐ Σ wₐ |Dₐu|, with a confidence c and weights w from a CNN.

    Good as the last block of a net whose output is a map with edges, such as depth or logits. The
    CNN looks at the prediction x and at a guide image. Where it doubts x, the result comes from
    the neighbours on the same side of an edge. Neither image's units or offset matter.

    Gradients reach x through the layer alone, and not through what the CNN sees of it.

    Args:
        channels: Channels of the prediction. They share their maps.
        guide_channels: Channels of the guide.
        lam: The weight that training starts from, in mean steps between neighbours of x. No pixel
            then moves by much more than 4 `lam` such steps, so the default is near the identity.
            Enlarged logits are smooth, and train faster from about 2.
        width: Feature channels of the CNN.
        iterations: Iterations of the layer. A value spreads by one pixel in each at most.

    Example:
        >>> refiner = tvlayers.nets.Refiner(channels=5, guide_channels=3)
        >>> logits, photograph = torch.randn(2, 5, 8, 12), torch.rand(2, 3, 32, 48)
        >>> refiner(logits, photograph).shape
        torch.Size([2, 5, 32, 48])
    """

    def __init__(
        self,
        channels: int,
        guide_channels: int,
        *,
        lam: float = 0.1,
        width: int = 16,
        iterations: int = 20,
    ):
        super().__init__()
        check_positive_integers(channels=channels, guide_channels=guide_channels)
        check_positive_integers(width=width, iterations=iterations)
        self.channels, self.guide_channels = channels, guide_channels
        self.layer = ROF(positive("lam", lam), norm="anisotropic", iterations=iterations)
        self.cnn = UNet(feature_count(channels, guide_channels), 3, width, blocks=1)

    def forward(self, x: Tensor, guide: Tensor, mask: Tensor | None = None) -> Tensor:
        """Return the refined prediction: a tensor like x, with the guide's height and width.

        Args:
            x: Of shape (..., channels, height, width). If it is smaller than the guide, it is
                enlarged bilinearly to cover it.
            guide: Of shape (..., guide_channels, height, width).
            mask: The trust in each pixel of x, which multiplies the confidence. Where it is zero
                x is ignored, even if NaN, and is filled in.
        """
        seen = gather(x, guide, mask, self.channels, self.guide_channels)
        confidence, *weights = self._predict(seen)
        u = self.layer(seen.start, mask=confidence, lam=PerAxis(*weights), init=seen.start)
        return u.reshape(*x.shape[:-3], *u.shape[1:]).to(x.dtype)

    def maps(self, x: Tensor, guide: Tensor, mask: Tensor | None = None) -> dict[str, Tensor]:
        """Return the `confidence`, and the weights `lam_0` down and `lam_1` across in x's units."""
        found = self._predict(gather(x, guide, mask, self.channels, self.guide_channels))
        maps = (each.reshape(*x.shape[:-3], *each.shape[1:]) for each in found)
        return dict(zip(("confidence", "lam_0", "lam_1"), maps, strict=True))

    def _predict(self, seen: Evidence) -> tuple[Tensor, Tensor, Tensor]:
        found = self.cnn(seen.features.to(self.cnn.stem.weight.dtype))
        # Under autocast the CNN may run in 16 bits, but the maps should not.
        found = found.to(seen.start.dtype).contiguous()
        # These grow like the square of the CNN's output. An exponential would overflow after one
        # long step, and a sigmoid would saturate there and never learn again.
        logs = (2 * torch.asinh(_GAIN * found)).clamp(-_MOST_LOG, _MOST_LOG)
        confidence, down, across = logs.exp().split(1, 1)
        if seen.mask is not None:
            confidence = confidence * seen.mask
        weight = self.layer.lam * seen.roughness
        return confidence, weight * down, weight * across
