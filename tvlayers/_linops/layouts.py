"""Fits functions that were written for images of one shape to the measurement of a call.

They may take a batch or a single image, and y may have any number of batch axes.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.tensors import probe

Linear = Callable[[Tensor], Tensor]
Shape = tuple[int, ...]


class Layout(NamedTuple):
    """The shapes of the whole image and measurement, and of what the functions see at a time."""

    image: Shape
    data: Shape
    image_piece: Shape
    data_piece: Shape

    def forward(self, function: Linear) -> Linear:
        return _by_pieces(function, self.image_piece, self.data)

    def adjoint(self, function: Linear) -> Linear:
        return _by_pieces(function, self.data_piece, self.image)


def _by_pieces(function: Linear, piece: Shape, whole: Shape) -> Linear:
    def applied(x: Tensor) -> Tensor:
        if x.numel() == math.prod(piece):
            return function(x.reshape(piece)).reshape(whole)
        return torch.stack([function(each) for each in x.reshape(-1, *piece)]).reshape(whole)

    return applied


def layout_for(
    forward: Linear, adjoint: Linear | None, shape: Shape, dtype: torch.dtype, y: Tensor
) -> Layout:
    """Find out by trial how the functions take images of this shape and type."""
    trial, data = _Trial(forward, adjoint, dtype, y), tuple(y.shape)
    alone, first = trial.gives(shape), trial.gives((1, *shape))

    single = batched = None
    for piece, seen in (((1, *shape), first), (shape, alone)):  # the later one is preferred
        if seen is not None and (batch := _batch_axes(data, seen)) is not None:
            single = Layout((*batch, *shape), data, piece, seen)
    if first and (batch := _batch_axes(data, first[1:])) is not None:
        count = math.prod(batch)
        if first[0] in (1, count) and trial.gives((count, *shape)) == (count, *first[1:]):
            batched = Layout((*batch, *shape), data, (count, *shape), (count, *first[1:]))

    if single and batched and math.prod(single.image) == math.prod(batched.image):
        # A function for one image may accept a batch, and take that for a volume.
        return batched if trial.agree(single, batched) else single
    if single and batched and shape[0] != 1:  # a first axis of one is the channel's
        raise ValueError(
            f"with shape={shape}, y of shape {data} may come from one image or from a batch: "
            f"say which, with shape={(1, *shape)} or shape={batched.image}"
        )
    if layout := batched or single:
        return layout
    cure = "shape is that of one image, or else of the whole batch, and dtype= gives its type"
    if len(data) == 2 and alone == data[:1]:
        cure = "A batch has its measurements in rows: pass y.T"
    raise ValueError(
        f"the operator does not take images of shape={shape} to y of shape {data}: {trial.report}. "
        + cure
    ) from trial.error


def _batch_axes(data: Shape, seen: Shape) -> Shape | None:
    """Return the axes of y before those of one measurement. A flat one may have been reshaped."""
    for count in range(len(data), -1, -1):
        rest = data[count:]
        if rest == seen or (rest and seen == (math.prod(rest),)):
            return data[:count]
    return None


class _Trial:
    def __init__(
        self, forward: Linear, adjoint: Linear | None, dtype: torch.dtype, y: Tensor
    ) -> None:
        self.forward, self.adjoint, self.dtype, self.y = forward, adjoint, dtype, y
        self.outcomes: dict[Shape, str] = {}
        self.error: Exception | None = None

    @property
    def report(self) -> str:
        return "; ".join(f"for {self.dtype} of shape {n} {x}" for n, x in self.outcomes.items())

    def zeros(self, shape: Sequence[int]) -> Tensor:
        return torch.zeros(shape, dtype=self.dtype, device=self.y.device)

    def gives(self, shape: Shape) -> Shape | None:
        """Return the shape of the measurement of an image, if both functions can do with it."""
        name = "forward"
        try:
            seen = tuple(self.forward(self.zeros(shape)).shape)
            self.outcomes[shape], name = f"forward gives {seen}", "adjoint"
            if self.adjoint:
                self.adjoint(self.y.new_zeros(seen)).reshape(shape)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:
            self.outcomes[shape], self.error = f"{name} fails ({error})", self.error or error
            return None
        return seen

    def agree(self, one: Layout, other: Layout) -> bool:
        x = probe(self.zeros(one.image)[None], seed=0)[0]
        a, b = (each.forward(self.forward)(x.clone()).clone() for each in (one, other))
        return bool((a - b).abs().max() <= 1e-2 * a.abs().max())
