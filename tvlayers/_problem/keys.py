"""The names under which a problem's numbers travel, as tensors in a call and symbols in a graph.

A key also says how its number behaves when the units or the grid change. So the code that makes
those changes needs to know none of the numbers by name.
"""

from enum import IntEnum, auto
from functools import cache
from typing import NamedTuple

from torch import Tensor


class Unit(IntEnum):
    """The unit of a number, relative to the data f, the image u and the energy."""

    ONE = auto()
    DATA = auto()  # like f
    MASK = auto()
    ENERGY = auto()  # per pixel
    UNKNOWN = auto()  # like the unknown that the key's place counts, of which u is the first
    SLOPE = auto()  # like Kx of the term that the key's place counts
    WEIGHT = auto()  # energy over such a slope, like that term's weight and its dual
    DATA_DUAL = auto()  # energy over f
    IMAGE_DUAL = auto()  # energy over u


class Sampling(IntEnum):
    """What the entries of a tensor stand for, which decides how it moves to a coarser grid."""

    PIXELS = auto()
    MASKED_PIXELS = auto()  # each counts as much as the mask trusts it
    FREQUENCIES = auto()  # a multiplier in the grid's own basis
    WAVES = auto()  # a multiplier in the Hartley basis
    PIXELS_AS_COSINES = auto()  # an image in the cosine basis
    PIXELS_AS_WAVES = auto()  # an image in the Hartley basis
    EIGENVALUES = auto()  # of DᵀD along the axis that the key's place counts


class Key(NamedTuple):
    name: str
    unit: Unit = Unit.ONE
    sampling: Sampling = Sampling.PIXELS
    place: int = 0  # which term, unknown or axis it belongs to
    row: int = 0  # of a term
    channel: int = 0  # counts only where channels are coupled, or numbers are complex

    @cache  # noqa: B019  (there are few keys, and every call asks for the same ones)
    def at(self, place: int, row: int = 0) -> "Key":
        return Key(self.name, self.unit, self.sampling, place, row, self.channel)

    def channels(self, count: int) -> list["Key"]:
        return [self._replace(channel=channel) for channel in range(count)]

    @property
    def family(self) -> "Key":
        """The same key with all its counters at zero, as it was declared."""
        return Key(self.name, self.unit, self.sampling)


Numbers = dict[Key, Tensor]

F = Key("f", Unit.DATA, Sampling.MASKED_PIXELS)
COUNTS = Key("counts", Unit.DATA, Sampling.MASKED_PIXELS)  # f before a background was taken off
MASK = Key("mask", Unit.MASK)
WEIGHT = Key("weight", Unit.WEIGHT)
DIRECTION = Key("direction")
CONVEXITY = Key("convexity")  # a lower bound on the data term's curvature
# For a solve that is one step of a model:
DATA_SHIFT = Key("data shift", Unit.DATA)  # what was added to the model's data to give its f
ERROR_GAIN = Key("error gain")  # by which its relative error is multiplied before the stopping test
OFFSET = Key("offset", Unit.ENERGY)  # a constant that is added to the energy at each pixel
EIGENVALUES = Key("eigenvalues", sampling=Sampling.EIGENVALUES)
START = Key("start", Unit.UNKNOWN)  # the image from which a solve starts, where f is no such image
# Where the data term sees Au, each row of A over its bound leaves a norm of one at most.
ROW_BOUND = Key("row bound")
# Likewise for the rows of a term's transform K. It divides the step of each row's dual.
TERM_BOUND = Key("term bound")
# The factors that scale an operator A and a transform K to a norm of one.
INVERSE_NORM, TERM_INVERSE_NORM = Key("inverse norm"), Key("term's inverse norm")
