"""The names of the package's top level. Pickles know them by that path, so their files may move."""

import torch

from ._catalogue import MODELS
from ._layer.docstrings import complete_layer
from ._layer.layer import Layer
from ._layer.solution import Solution
from ._layer.weights import PerAxis
from ._linops.operator import Operator
from ._models.analysis import Analysis
from ._models.infconv import InfConv
from ._models.rof import ROF
from ._models.tgv import TGV
from ._models.tv2 import TV2
from ._models.tvhs import TVHs
from ._models.tvstokes import TVStokes
from ._models.tvtv2 import TVTV2
from ._problem.grid.terms import Grid, Term
from ._projection import project_ball
from ._support.notices import ConvergenceWarning

__all__ = [
    "ROF",
    "TGV",
    "TV2",
    "TVTV2",
    "Analysis",
    "ConvergenceWarning",
    "Grid",
    "InfConv",
    "Layer",
    "Operator",
    "PerAxis",
    "Solution",
    "TVHs",
    "TVStokes",
    "Term",
    "project_ball",
]

for _name in __all__:
    globals()[_name].__module__ = "tvlayers"
for _kind in (Layer, Analysis, *(entry.kind for entry in MODELS.values())):
    complete_layer(_kind)

# A Solution holds only tensors, so the default torch.load may read one, also under its 0.1 name.
torch.serialization.add_safe_globals([Solution, (Solution, "tvlayers._layers.solution.Solution")])
