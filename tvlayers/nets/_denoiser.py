"""A denoiser for photographs, and its trained parameters."""

import math
from collections.abc import Mapping, Sequence
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
import torch
from torch import Tensor, nn

from .._layer.weights import as_tensor, checked_nonnegative
from .._public import TVTV2
from .._support.checks import real_working_dtype
from .._support.constants import numbers_like
from .._support.unchecked import unchecked
from ._neighbours import Neighbours
from ._prediction import HUBER, INPUTS, OUTPUTS, Draft, predicted
from ._unet import UNet

NoiseLevel = float | Sequence[float] | Tensor

_FILES = {1: "grey.npz", 3: "colour.npz"}
_LEAST_PROFILE = 1e-4  # of a map of sigma over its peak, since the CNN's input is divided by it
# Brightness and two colour differences. Orthonormal, so the data term and the noise stay the same.
_COLOURS = (1, 1, 1), (1, 0, -1), (1, -2, 1)
_OPPONENT = tuple(x / math.hypot(*row) for row in _COLOURS for x in row)


class DenoisingNet(nn.Module):
    """Minimises ½‖u - f‖² + σ² Σₖ Σₓ wₖ(x) huber(|Kₖu|(x) / σ), with weights that a CNN predicts.

    The Kₖ are the gradient, with a predicted direction, and 13 other differences within 3 × 3
    pixels. The CNN sees a first, rough solution and its residual, in units of σ, so the net works
    at any scale and offset. This class starts untrained: `pretrained` gives a trained one.

    Args:
        channels: 1 for grey, 3 for RGB.
        draft: Predict the weights twice, as the pretrained nets do. A small CNN and a short solve
            improve the rough solution, and the large CNN reads that. Loading a state dict adds
            or removes this step, to match the net that the state came from.

    Example:
        >>> DenoisingNet().maps(torch.rand(4, 1, 33, 48), 0.1)["lam"].shape
        torch.Size([4, 1, 33, 48])
    """

    def __init__(self, channels: int = 1, *, draft: bool = False):
        super().__init__()
        if type(channels) is not int or channels not in _FILES:
            raise ValueError(f"channels must be 1 for grey or 3 for RGB, got {channels!r}")
        self.channels = channels
        self.pilot = TVTV2(0.25, 0.12, iterations=10)
        # Colour differences get large weights, which take longer.
        self.layer = Neighbours(huber=HUBER, iterations=20 if channels == 1 else 30)
        self.cnn = UNet(INPUTS * channels, OUTPUTS * channels)
        self.draft = Draft(channels, self.cnn) if draft else None

    def __setattr__(self, name: str, value: Any) -> None:
        """Keep the draft on the backend of `self.layer`, so that replacing that is enough."""
        super().__setattr__(name, value)
        draft = getattr(self, "draft", None) if name in ("layer", "draft") else None
        if draft is not None and isinstance(self.layer, Neighbours):
            draft.layer = draft.layer.replace(backend=self.layer.options.backend)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "draft"):  # pickled by release 0.2
            self.draft = None

    def _load_from_state_dict(self, state: Mapping[str, Any], prefix: str, *rest: Any) -> None:
        """The large CNN's parameters fit only the steps that they were trained behind."""
        if any(name.startswith(f"{prefix}draft.") for name in state):
            if self.draft is None:
                like = self.cnn.stem.weight
                with torch.random.fork_rng(devices=[]):
                    draft = Draft(self.channels, self.cnn)
                self.draft = draft.to(like).requires_grad_(like.requires_grad).train(self.training)
        elif f"{prefix}cnn.stem.weight" in state:
            self.draft = None
        super()._load_from_state_dict(state, prefix, *rest)

    def forward(self, f: Tensor, sigma: NoiseLevel) -> Tensor:
        """The denoised image, a tensor like f.

        Args:
            f: Of shape (..., channels, height, width).
            sigma: The standard deviation of the noise, in the units of f: a number, one value per
                sample, or a map that broadcasts to f. If all of it is zero, f comes back as it is.
        """
        level, profile = self._level(f, sigma)
        g = self._standardised(f, level)
        with unchecked():
            noise = g - self.layer(g, **self._predict(g, profile))
        if self.channels == 3:
            noise = _mixed(numbers_like(g, _OPPONENT).view(3, 3).T, noise)
        return (f - level * noise.reshape(f.shape)).to(f.dtype)

    def maps(self, f: Tensor, sigma: NoiseLevel) -> dict[str, Tensor]:
        """The weights and the `direction` that `self.layer` gets for f / sigma.

        Of a map of sigma, that takes the root mean square in each sample. For RGB, the channels
        are those of the opponent colours.
        """
        level, profile = self._level(f, sigma)
        maps = self._predict(self._standardised(f, level), profile)
        return {name: x.reshape(*f.shape[:-3], *x.shape[1:]) for name, x in maps.items()}

    def _level(self, f: Tensor, sigma: NoiseLevel) -> tuple[Tensor, Tensor | None]:
        """Check the arguments. Return each sample's sigma, and a map's profile relative to that."""
        dtype = real_working_dtype(f)
        if f.ndim < 3 or f.shape[-3] != self.channels or 0 in f.shape[-2:]:
            raise ValueError(
                f"f must have the shape (..., {self.channels}, height, width) for a net of "
                f"channels={self.channels}, got {tuple(f.shape)}"
            )
        try:
            level = as_tensor("sigma", sigma, dtype, f.device)
            # A plain number has been checked on the host.
            if torch.compiler.is_compiling() or not isinstance(sigma, int | float):
                level = checked_nonnegative("sigma", level)
        except ValueError:
            raise ValueError(f"sigma must be finite and not negative, got {sigma}") from None
        per_sample = (*f.shape[:-3], 1, 1, 1)
        if level.numel() == 1:
            return level.reshape([1] * f.ndim), None
        if level.shape in (f.shape[:-3], per_sample):
            return level.reshape(per_sample), None
        sizes = zip(reversed(level.shape), reversed(f.shape), strict=False)
        if not 2 <= level.ndim <= f.ndim or any(n not in (1, size) for n, size in sizes):
            raise ValueError(
                f"sigma of shape {tuple(level.shape)} does not fit f of shape {tuple(f.shape)}: "
                "give a number, one value per sample, or a map that broadcasts to f"
            )
        level, profile = _split(level.expand(f.shape).reshape(-1, *f.shape[-3:]))
        return level.reshape(per_sample), profile

    def _standardised(self, f: Tensor, level: Tensor) -> Tensor:
        """With one batch axis, noise of variance 1, and opponent colours."""
        g = (f / level.masked_fill(level == 0, 1.0)).reshape(-1, *f.shape[-3:])
        return g if self.channels == 1 else _mixed(numbers_like(g, _OPPONENT).view(3, 3), g)

    def _predict(self, g: Tensor, profile: Tensor | None) -> dict[str, Tensor]:
        names = () if profile is None else self.pilot.weight_names
        u = self.pilot(g, **{name: getattr(self.pilot, name) * profile for name in names})
        u, features = (u, None) if self.draft is None else self.draft(g, u, profile)
        return predicted(self.cnn, g, u, profile, features)[0]


def _split(sigma: Tensor) -> tuple[Tensor, Tensor]:
    """Return each sample's root mean square, and the map over that in opponent colours."""
    peak = sigma.detach().amax((1, 2, 3), keepdim=True)  # keeps the squares in range
    variance = (sigma / peak.masked_fill(peak == 0, 1.0)).square() + _LEAST_PROFILE**2
    mean = variance.mean((1, 2, 3), keepdim=True)
    if sigma.shape[1] == 3:
        variance = _mixed(numbers_like(sigma, _OPPONENT).view(3, 3).square(), variance)
    return peak * mean.sqrt(), (variance / mean).sqrt()


def _mixed(matrix: Tensor, image: Tensor) -> Tensor:
    """The matrix applied to each pixel's colour. Autocast would do a product in 16 bits."""
    return (matrix[:, :, None, None] * image[:, None]).sum(2)


def pretrained(channels: int = 1, path: str | PathLike[str] | None = None) -> DenoisingNet:
    """A `DenoisingNet` trained on photographs with Gaussian noise, called as net(f, sigma).

    Its parameters come with the package, and are frozen: `net.requires_grad_()` frees them. The
    photographs are under CC BY 2.0 and CC0, and `attribution.csv` beside this module credits them.

    Args:
        channels: 1 for grey, 3 for RGB.
        path: The `weights.npz` of a training run of your own, to load instead.

    Example:
        >>> clean = torch.ones(1, 1, 32, 32).tril()
        >>> noisy = clean + 0.1 * torch.randn_like(clean)
        >>> bool((pretrained()(noisy, 0.1) - clean).std() < 0.04)
        True
    """
    with torch.random.fork_rng(devices=[]):  # loading should not move the caller's random numbers
        net = DenoisingNet(channels)
    source = files(__package__) / _FILES[channels] if path is None else Path(path)
    try:
        with source.open("rb") as stream, np.load(stream, allow_pickle=False) as arrays:
            state = {name: torch.from_numpy(x) for name, x in arrays.items()}
        if "stem.weight" in state:  # release 0.2 stored the large CNN alone
            state = net.state_dict() | {f"cnn.{name}": x for name, x in state.items()}
        net.load_state_dict(state)
    except (BadZipFile, EOFError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(
            f"{source} does not hold the parameters of a DenoisingNet with channels={channels}"
        ) from error
    return net.requires_grad_(False).eval()
