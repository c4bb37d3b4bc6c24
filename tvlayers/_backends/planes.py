"""Takes some planes out of a batch, and puts their results back."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._support.tensors import Tensors


class Planes:
    """The planes for which a flag is set. If it is set `by_sample`, they are whole samples."""

    def __init__(self, chosen: Tensor, by_sample: bool) -> None:
        chosen = chosen.flatten(1)
        self.everything = bool(chosen.all())
        self.by_sample = by_sample
        self.index = (chosen[:, 0] if by_sample else chosen).nonzero().unbind(1)

    def take(self, tensors: Tensors) -> Tensors:
        return tensors if self.everything else {n: self._take(x) for n, x in tensors.items()}

    def _take(self, x: Tensor) -> Tensor:
        if all(n == 1 for n in x.shape[: len(self.index)]):
            return x
        if self.by_sample:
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
                # Autograd may have saved a scalar too, though that has no gradient itself.
                is_saved = x.requires_grad or all(n == 1 for n in x.shape[2:])
                write = torch.index_put if is_saved else torch.index_put_
                whole[name] = write(whole[name], self.index, x if self.by_sample else x[:, 0])


def distinct(labels: Tensor) -> list[int]:
    """Return the labels that some plane has, in ascending order. That waits for a GPU once."""
    return sorted(map(int, set(labels.flatten().tolist())))


def by_groups(
    function: Callable[[int, Tensors], Tensors], labels: Tensor, tensors: Tensors, by_sample: bool
) -> Tensors:
    """Call a function on each label and the planes that have it, and gather its results."""
    first, *others = distinct(labels)
    if not others:
        return function(first, tensors)
    whole: Tensors = {}
    for label in (first, *others):
        planes = Planes(labels == label, by_sample)
        part = function(label, planes.take(tensors))
        for name in part.keys() - whole.keys():
            whole[name] = part[name].new_zeros(*labels.shape[:2], *part[name].shape[2:])
        planes.put(whole, part)
    return whole
