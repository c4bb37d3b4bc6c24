"""A convolution that mirrors the image at its border, as an operator."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .._support.tensors import by_parts


class ReflectedBlur(nn.Module):
    """Blurs tensors of shape (batch, channels, *spatial) by a kernel centred at size // 2."""

    def __init__(self, kernel: Tensor, spatial: Sequence[int]) -> None:
        super().__init__()
        self.axes = tuple(range(2, kernel.ndim))
        self.sides = list(zip(spatial, kernel.shape[2:], strict=True))
        self.padded = [_smooth_size(n + size - 1) for n, size in self.sides]
        self.spectrum = torch.fft.rfftn(kernel, self.padded, self.axes)

    def forward(self, u: Tensor) -> Tensor:
        return by_parts(self._blurred, u)

    def adjoint(self, y: Tensor) -> Tensor:
        return by_parts(self._spread, y)

    def _blurred(self, x: Tensor) -> Tensor:
        for axis, (n, size) in zip(self.axes, self.sides, strict=True):
            before, after = (size - 1) // 2, size // 2
            ends = x.narrow(axis, 0, before), x.narrow(axis, n - after, after)
            x = torch.cat([ends[0].flip(axis), x, ends[1].flip(axis)], axis)
        x = self._filtered(x, self.spectrum)
        for axis, (n, size) in zip(self.axes, self.sides, strict=True):
            x = x.narrow(axis, size - 1, n)
        return x

    def _spread(self, x: Tensor) -> Tensor:
        margins = [side for _, size in reversed(self.sides) for side in (size - 1, 0)]
        x = self._filtered(nn.functional.pad(x, margins), self.spectrum.conj())
        for axis, (n, size) in zip(self.axes, self.sides, strict=True):
            before, after = (size - 1) // 2, size // 2
            start, x, end = x.narrow(axis, 0, before + n + after).split([before, n, after], axis)
            x.narrow(axis, 0, before).add_(start.flip(axis))
            x.narrow(axis, n - after, after).add_(end.flip(axis))
        return x

    def _filtered(self, x: Tensor, spectrum: Tensor) -> Tensor:
        waves = torch.fft.rfftn(x, self.padded, self.axes)
        return torch.fft.irfftn(waves * spectrum, self.padded, self.axes)


def _smooth_size(least: int) -> int:
    """Return the next size with no prime factor above 5, for which transforms are fast."""
    return next(n for n in range(least, 2 * least + 1) if pow(30, n.bit_length(), n) == 0)
