"""Where a solve starts, what ends it, and what its result is for."""

from enum import Enum, auto
from typing import NamedTuple

from .._problem.keys import Key

AGE = Key("age")  # the iterations behind a solve's first state; a schedule goes on from there
STOP = Key("stop")  # the count at which a plane has stopped, or until then the limit


class Start(Enum):
    ZERO = auto()  # the state zero, in which the image is the problem's origin
    STATE = auto()  # a state that is given, at the iteration AGE
    COARSER_GRID = auto()  # that grid's result, as a guess


class Goal(Enum):
    """What ends a solve before its limit."""

    COUNT = auto()  # nothing
    DEFAULT = auto()  # a relative error within PROMISE
    TOL = auto()  # the user's tolerance


class Role(Enum):
    FINAL = auto()  # the result is the call's
    PROBE = auto()  # likewise, but a slow plane stops early, to start again from coarser grids
    COARSE = auto()  # the result starts a finer grid


class Budget(NamedTuple):
    limit: int
    tol: float | None = None
