"""Takes some planes out of a batch, and puts their results back."""

import torch
from torch import Tensor

from .._support.tensors import Tensors


class Planes:
    """The planes for which a flag is set. If the norm `reduces_channels`, whole samples are."""

    def __init__(self, chosen: Tensor, reduces_channels: bool) -> None:
        chosen = chosen.flatten(1)
        self.everything = bool(chosen.all())
        self.reduces_channels = reduces_channels
        self.index = (chosen[:, 0] if reduces_channels else chosen).nonzero().unbind(1)

    def take(self, tensors: Tensors) -> Tensors:
        return tensors if self.everything else {n: self._take(x) for n, x in tensors.items()}

    def _take(self, x: Tensor) -> Tensor:
        if all(n == 1 for n in x.shape[: len(self.index)]):
            return x
        if self.reduces_channels:
            return x.index_select(0, self.index[0])
        samples, channels = self.index
        flat = samples % len(x) * x.shape[1] + channels % x.shape[1]
        return x.flatten(0, 1).index_select(0, flat).unsqueeze(1)

    def put(self, whole: Tensors, part: Tensors) -> None:
        """Write the planes' results into those of the batch, which nobody else may hold."""
        for name, x in part.items():
            if self.everything:
                whole[name] = x
            else:
                write = torch.index_put if x.requires_grad else torch.index_put_
                whole[name] = write(
                    whole[name], self.index, x if self.reduces_channels else x[:, 0]
                )
