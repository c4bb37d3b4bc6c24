"""The algorithms. Each is an object that writes down one iteration."""

from .dual import FISTA, Chambolle
from .primal_dual import ADMM, PDHG

ALGORITHMS = {each.name: each for each in (Chambolle, FISTA, PDHG, ADMM)}
