"""How tensors are laid out as the real fields that graphs read and write."""

from collections.abc import Collection, Sequence
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._ir.expr import Fields, symbol
from .keys import START, F, Key, Numbers


class Input(NamedTuple):
    """The layout of one of a problem's numbers."""

    key: Key
    uniform: bool  # one value per image, not per pixel
    channels: int  # more than one only where channels are coupled, or numbers are complex


def symbols(key: Key, channels: int = 1, uniform: bool = False) -> Fields:
    return np.array([symbol(each, uniform) for each in key.channels(channels)], dtype=object)


def as_fields(
    numbers: Numbers, coupled: bool, unsplit: Collection[Key] = ()
) -> tuple[tuple[Input, ...], list[Tensor]]:
    """Return the layout of the numbers, and all their fields in a row.

    Channels that are `coupled` become fields, but for those of the `unsplit` numbers.
    """
    keys, tensors = tuple(numbers), list(numbers.values())
    point = (1,) * (tensors[0].ndim - 2)
    uniform = tuple([tensor.shape[2:] == point for tensor in tensors])
    paired = numbers.get(START, numbers[F]).is_complex()
    if not (coupled or paired or numbers[F].is_complex()):
        return _inputs(keys, uniform, (1,) * len(tensors)), tensors
    channels = [
        split_fields(x, coupled and key not in unsplit, paired) for key, x in numbers.items()
    ]
    return _inputs(keys, uniform, tuple(map(len, channels))), [*chain(*channels)]


@lru_cache(maxsize=512)
def _inputs(
    keys: tuple[Key, ...], uniform: tuple[bool, ...], channels: tuple[int, ...]
) -> tuple[Input, ...]:
    layouts = zip(keys, uniform, channels, strict=True)
    return tuple(Input(key, flat and key not in (F, START), count) for key, flat, count in layouts)


def split_fields(x: Tensor, coupled: bool, paired: bool) -> Sequence[Tensor]:
    """Return one real field per coupled channel, or two if the image is complex (`paired`)."""
    channels = x.split(1, 1) if coupled else (x,)
    if x.is_complex():
        return [part for each in channels for part in (each.real, each.imag)]
    return [each for each in channels for _ in range(2)] if paired and channels[1:] else channels


def join_fields(fields: Sequence[Tensor], paired: bool) -> Tensor:
    if paired:
        fields = [torch.complex(*pair) for pair in zip(fields[::2], fields[1::2], strict=True)]
    return fields[0] if len(fields) == 1 else torch.cat(list(fields), 1)


def in_a_row(y: Tensor, paired: bool) -> Tensor:
    """Lay each sample of a measurement out along the first spatial axis.

    The parts of a complex number become two entries, unless they have to stay `paired`.
    """
    flat = torch.view_as_real(y.resolve_conj()) if y.is_complex() and not paired else y
    return flat.reshape(len(y), 1, -1, *[1] * (y.ndim - 3))
