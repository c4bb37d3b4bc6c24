"""The one list of the data terms and of the models.

The command reads it before torch is imported, so a class is imported only when it is first used.
An entry repeats just those facts of its class by which the command checks its arguments, and
`tests/test_catalogue.py` compares the two.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ._support.forks import import_whole


@dataclass
class Entry:
    path: str  # of the class; with a dot in front, within this package

    @cached_property
    def kind(self) -> Any:
        """The class itself."""
        module, _, name = self.path.rpartition(".")
        return getattr(import_whole(module, __package__), name)


@dataclass
class DataTermEntry(Entry):
    """The attributes have the meanings and the defaults that they have in `DataTerm`."""

    degree: int = 2
    nonnegative: bool = False


@dataclass
class ModelEntry(Entry):
    weights: tuple[str, ...]  # each is an option of the command
    any_data_term: bool = True  # whether it takes a fidelity, bounds, a mask and a kernel


# By the value of `fidelity`.
DATA_TERMS = {
    "l2": DataTermEntry("._problem.functionals.squared.Squared"),
    "l1": DataTermEntry("._problem.functionals.absolute.Absolute", degree=1),
    "poisson": DataTermEntry("._problem.functionals.poisson.Poisson", degree=1, nonnegative=True),
}

# By the value of `--model`. With underscores, that is the name in `tvlayers.functional`.
MODELS = {
    "rof": ModelEntry("._models.rof.ROF", ("lam",)),
    "tv2": ModelEntry("._models.tv2.TV2", ("mu",)),
    "tvtv2": ModelEntry("._models.tvtv2.TVTV2", ("lam", "mu")),
    "infconv": ModelEntry("._models.infconv.InfConv", ("lam", "mu")),
    "tgv": ModelEntry("._models.tgv.TGV", ("lam", "mu")),
    "tv-stokes": ModelEntry("._models.tvstokes.TVStokes", ("lam", "mu"), any_data_term=False),
    "tv-hs": ModelEntry("._models.tvhs.TVHs", ("lam", "s"), any_data_term=False),
}
