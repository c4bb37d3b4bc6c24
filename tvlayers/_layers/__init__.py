"""The layers: one small file per model, on a base that holds weights and checks input."""

from .._solvers.loop import ConvergenceWarning
from .infconv import InfConv
from .projection import project_ball
from .rof import ROF
from .solution import Solution
from .tgv import TGV
from .tv2 import TV2
from .tvhs import TVHs
from .tvstokes import TVStokes
from .tvtv2 import TVTV2
from .weights import PerAxis

__all__ = [
    "ROF",
    "TGV",
    "TV2",
    "TVTV2",
    "ConvergenceWarning",
    "InfConv",
    "PerAxis",
    "Solution",
    "TVHs",
    "TVStokes",
    "project_ball",
]
