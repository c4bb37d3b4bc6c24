"""A layer as a torchvision v2 transform."""

from typing import Any

import numpy as np
import PIL.Image
import torch
from torch import Tensor

from ._public import ROF, Layer

try:
    from torchvision import tv_tensors
    from torchvision.transforms import v2
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "tvlayers.transforms needs torchvision: pip install torchvision", name=error.name
    ) from error

__all__ = ["Denoise"]

_INTEGERS = (torch.uint8, torch.int16, torch.uint16)
_MODES = ("L", "LA", "RGB", "RGBA", "CMYK", "I;16", "I;16B", "I;16L", "F")


class Denoise(v2.Transform):
    """Applies a layer to images and videos, and leaves masks, boxes and key points alone.

    The result has the input's type and dtype. The layer sees integer pixels divided by the
    largest value of their dtype, as `ToDtype(scale=True)` would give them, and floats as they are.

    Args:
        layer: Any layer; `ROF()` by default. The transform keeps a copy with fixed weights. With
            `dims=3` it takes a `Video` as a volume, with time as the first axis.

    Example:
        >>> image = torch.randint(256, (3, 32, 32), dtype=torch.uint8)
        >>> Denoise(tvlayers.TGV(lam=0.05, mu=0.1))(image).dtype
        torch.uint8
    """

    def __init__(self, layer: Layer | None = None) -> None:
        super().__init__()
        if not isinstance(layer, Layer | None):
            raise TypeError(f"layer must be a tvlayers layer, such as ROF(0.1), got {layer!r}")
        # A result that carried gradients could not leave a DataLoader's worker.
        self.layer = (
            ROF() if layer is None else layer.replace(learnable=False).requires_grad_(False)
        )

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        picture = isinstance(inpt, PIL.Image.Image | tv_tensors.Image)
        if picture and self.layer.options.dims == 3:
            raise ValueError("a layer with dims=3 takes a Video or a plain tensor, not an image")
        if isinstance(inpt, PIL.Image.Image):
            return self._pillow(inpt)
        if not isinstance(inpt, tv_tensors.TVTensor):
            return self._tensor(inpt)
        if not isinstance(inpt, tv_tensors.Image | tv_tensors.Video):
            return inpt
        pixels = inpt.as_subclass(Tensor)
        if self.layer.options.dims == 3:
            result = self._tensor(pixels.transpose(-4, -3)).transpose(-4, -3)
        else:
            result = self._tensor(pixels)
        return tv_tensors.wrap(result, like=inpt)

    def _tensor(self, pixels: Tensor) -> Tensor:
        if pixels.is_floating_point():
            return self.layer(pixels)
        if pixels.dtype not in _INTEGERS:
            raise TypeError(
                f"Denoise takes floats and integers of 8 or 16 bits, got {pixels.dtype}: convert "
                "an image to float, and wrap labels in tv_tensors.Mask"
            )
        limits = torch.iinfo(pixels.dtype)
        result = self.layer(pixels.float() / limits.max) * limits.max
        return result.round().clamp(limits.min, limits.max).to(pixels.dtype)

    def _pillow(self, image: PIL.Image.Image) -> PIL.Image.Image:
        if image.mode not in _MODES:
            raise ValueError(
                f"Denoise does not take images of mode {image.mode!r}: convert one to 'RGB' or "
                "'L', and wrap labels in tv_tensors.Mask"
            )
        stored = np.atleast_3d(np.array(image))
        colours = stored[..., :-1] if image.mode.endswith("A") else stored
        pixels = torch.from_numpy(colours.astype(colours.dtype.newbyteorder("=")))
        colours[:] = self._tensor(pixels.movedim(-1, 0)).movedim(0, -1).numpy()
        result = PIL.Image.frombytes(image.mode, image.size, stored.tobytes())
        result.info = image.info.copy()
        return result
