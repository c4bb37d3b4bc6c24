"""A small network that predicts a layer's weights pixel by pixel."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .._public import ROF, Layer, PerAxis
from .._support.checks import check_positive_integers, not_traceable
from ._cells import cells_to_channels, channels_to_cells, cropped

_CONVOLUTIONS = {1: nn.Conv1d, 2: nn.Conv2d, 3: nn.Conv3d}
# A map stays below this multiple of the layer's weight: larger ones need more iterations.
_MAX_GAIN = 16.0


class WeightMapNet(nn.Module):
    """A total-variation layer whose weights a CNN predicts from the input.

    ``u = layer(f, lam=layer.lam * gain(f))``, and likewise for ``mu``, with a gain between 0
    and 16 at each pixel. The gain starts at 1, so the untrained net equals ``layer``.

    Good for smoothing flat regions hard while sparing edges and texture, with a result that is
    still that of a known energy. The CNN works at half resolution, on values of about [0, 1].

    Args:
        layer: A layer of up to three spatial axes. Each of its weights gets a map, which all
            channels share; anisotropic ROF gets one map per axis. An `Analysis` needs a
            transform that keeps the size of the image.
        channels: Channels of the input.
        width: Feature channels of the CNN.
        blocks: Residual blocks, of two convolutions each.

    Example:
        >>> net = WeightMapNet(tvlayers.TGV())
        >>> net.maps(torch.rand(4, 1, 33, 48))["mu"].shape
        torch.Size([4, 1, 33, 48])

    The method follows Kofler et al. (2023).
    """

    def __init__(self, layer: Any, channels: int = 1, width: int = 32, blocks: int = 3):
        super().__init__()
        if not isinstance(layer, Layer):
            raise TypeError(f"layer must be a layer such as tvlayers.ROF(), got {layer!r}")
        if layer.options.dims not in _CONVOLUTIONS:
            raise ValueError("layer must have dims=1, 2 or 3, as torch's convolutions do")
        check_positive_integers(channels=channels, width=width, blocks=blocks)
        self.layer = layer
        self.channels = channels
        self.dims: int = self.layer.options.dims
        self.per_axis = isinstance(layer, ROF) and layer.options.norm == "anisotropic"
        map_count = self.dims if self.per_axis else len(self.layer.weight_names)

        def convolution(inputs: int, outputs: int) -> Any:
            return _CONVOLUTIONS[self.dims](inputs, outputs, kernel_size=3, padding=1)

        cell = 2**self.dims
        self.stem = convolution(channels * cell, width)
        self.blocks = nn.ModuleList(
            nn.Sequential(convolution(width, width), nn.ReLU(True), convolution(width, width))
            for _ in range(blocks)
        )
        self.head = convolution(width, map_count * cell)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)

    def forward(
        self, f: Tensor, *, mask: Tensor | None = None, kernel: Tensor | None = None
    ) -> Tensor:
        """Restore ``f``; ``mask`` and ``kernel`` go to the layer."""
        maps = self.maps(f, mask=mask)
        if self.per_axis:
            maps = {"lam": PerAxis(*maps.values())}
        return self.layer(f, mask=mask, kernel=kernel, **maps)

    def maps(self, f: Tensor, *, mask: Tensor | None = None) -> dict[str, Any]:
        """The weights for ``f``, by name: ``lam`` and ``mu``, or ``lam_0``, ... per axis.

        Each is a tensor. Outside anisotropic ROF, a `PerAxis` weight gives a `PerAxis` of maps.
        """
        self._check(f)
        if mask is not None:
            f = torch.where(mask > 0, f, 0.0)  # f may be NaN where it was not measured
        gains = self._gains(f).split(1, dim=-self.dims - 1)
        weights = {name: getattr(self.layer, name) for name in self.layer.weight_names}
        if self.per_axis:
            lam = weights["lam"]
            along = lam if isinstance(lam, PerAxis) else [lam] * self.dims
            weights = {f"lam_{axis}": each for axis, each in enumerate(along)}
        pairs = zip(weights.items(), gains, strict=True)
        return {name: self._times(gain, weight) for (name, weight), gain in pairs}

    def _times(self, gain: Tensor, weight: Any) -> Tensor | PerAxis:
        if isinstance(weight, PerAxis):
            return PerAxis(*(self._times(gain, each) for each in weight))  # type: ignore[arg-type]
        # As in a layer, a vector that fits both the channels and a signal goes by channel.
        by_channel = weight.ndim == 1 and (
            len(weight) == self.channels or weight.shape != gain.shape[-self.dims :]
        )
        return gain * (weight.view(-1, *[1] * self.dims) if by_channel else weight)

    def _gains(self, f: Tensor) -> Tensor:
        batch, space = f.shape[: -self.dims - 1], f.shape[-self.dims :]
        x = f.reshape(-1, self.channels, *space).to(self.stem.weight.dtype)
        x = F.pad(x, [side for size in reversed(space) for side in (0, size % 2)], "replicate")
        x = cells_to_channels(4 * (x - 0.5))  # about unit variance on photographs
        x = self.stem(x)
        for block in self.blocks:
            x = x + block(x)
        logits = cropped(channels_to_cells(self.head(x)), space)
        # Under autocast the CNN may run in 16 bits, but the weights should not.
        logits = logits.to(torch.promote_types(f.dtype, torch.float32))
        gains = _MAX_GAIN * torch.sigmoid(logits - math.log(_MAX_GAIN - 1))
        return gains.reshape(*batch, *gains.shape[1:])

    def _check(self, f: Tensor) -> None:
        if isinstance(f, torch.fx.Proxy):
            raise not_traceable()
        if not isinstance(f, Tensor) or not f.is_floating_point():
            raise TypeError("f must be a floating-point tensor with values of about [0, 1]")
        if f.ndim <= self.dims or f.shape[-self.dims - 1] != self.channels:
            raise ValueError(
                f"f must have {self.channels} channel(s) before its {self.dims} spatial axes, got "
                f"shape {tuple(f.shape)}; add a channel axis or build the net with other channels"
            )
