"""The linear map A through which the data term sees u, in its residual Au - f."""

from enum import IntEnum, auto


class Observation(IntEnum):
    IDENTITY = auto()
    CIRCULAR_BLUR = auto()
    MIRRORED_BLUR = auto()  # a symmetric kernel, with u mirrored at the border
    COEFFICIENTS = auto()  # a matrix at each pixel, which mixes the channels
    OPERATOR = auto()  # the user's Python, which runs between the kernels
