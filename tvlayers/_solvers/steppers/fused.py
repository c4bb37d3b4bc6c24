"""The stepper that records a whole procedure as one routine, for a backend to fuse."""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

from ..._ir.ball import geometry
from ..._ir.derivative import cotangent_name, pullback, total_name, vector_projections
from ..._ir.expr import Expr, Graph, Name, materialise, substituted, symbol
from ..._ir.routine import Recorder, Routine
from ..._problem.keys import Key
from ..method import Method
from .stepper import Stepper, Values

SAVED = Key("saved")  # an intermediate value of a step, which its backward step reads


class Fused(Stepper):
    """With `saves`, a step hands some intermediate values to its backward step."""

    def __init__(self, method: Method, saves: bool) -> None:
        super().__init__(method)
        grid = method.problem.grid
        self.recorder, self.saves = Recorder(len(grid.axes), grid.periodic), saves

    def read(self, names: Iterable[Name]) -> Values:
        return {name: self.recorder.read(name) for name in names}

    def zeros(self, names: Iterable[Name]) -> Values:
        return self.recorder.zeros(names)

    def call(self, graph: Graph, given: Values, k: int = 0) -> Values:
        return self.recorder.call(graph, given, k)

    def record(self, state: Values, k: int, wanted: tuple[Name, ...]) -> tuple[Values, Values]:
        step = _saving_step(self.method.step, wanted) if self.saves else self.method.step
        found = self.call(step, state, k)
        return {key: found.pop(key) for key in self.method.state_keys}, state | found

    def pull_back(
        self, graph: Graph, saved: Values, cotangents: Values, totals: Values, k: int = 0
    ) -> tuple[Values, Values]:
        given = saved | {cotangent_name(name): value for name, value in cotangents.items()}
        given |= {total_name(name): value for name, value in totals.items()}
        found = self.call(
            _pullback(graph, tuple(self.method.state_keys), tuple(totals), SAVED in saved), given, k
        )
        return {key: found.pop(key) for key in self.method.state_keys}, found

    def leave_if(self, flag: Any, outputs: Values) -> None:
        self.recorder.leave_if(flag, outputs)

    def results(self, outputs: Values, sums: Values | None = None) -> Routine:
        return self.recorder.finish(outputs, sums)


@lru_cache(maxsize=512)
def _pullback(graph: Graph, state: tuple[Key, ...], wanted: tuple[Name, ...], saved: bool) -> Graph:
    if saved:
        return _reading(_worth_saving(graph, wanted), _pullback(graph, state, wanted, False))
    return pullback(graph, fresh=state, summed=wanted)


def _reading(saved: Mapping[Key, Expr], backward: Graph) -> Graph:
    """Make a backward step read some values that it would otherwise compute again."""
    names = {x: symbol(key) for key, x in saved.items()}
    return substituted(backward, names | {materialise(x): name for x, name in names.items()})


@lru_cache(maxsize=128)
def _worth_saving(step: Graph, wanted: tuple[Name, ...]) -> dict[Key, Expr]:
    """Choose the intermediate values that leave the fewest fields to keep for the backward step.

    The geometry of the projections spares the most work, and will do unless the gradient to a step
    size or the like needs more. The inputs of the stencils are free, as the CPU kernels store them.
    """
    balls = [
        x for factor, normal in map(geometry, vector_projections(step)) for x in (factor, *normal)
    ]
    stored = [item.args[0] for item in step.nodes if item.op == "materialise"]

    def fields_kept(saved: dict[Key, Expr]) -> int:
        read = _reading(saved, _pullback(step, tuple(step.outputs), wanted, False)).inputs
        return sum(key in read for key in (*saved, *step.outputs))

    choices = ({SAVED.at(n): x for n, x in enumerate(each)} for each in (balls, stored) if each)
    return min(choices, key=fields_kept, default={})


@lru_cache(maxsize=128)
def _saving_step(step: Graph, wanted: tuple[Name, ...]) -> Graph:
    return Graph({**step.outputs, **_worth_saving(step, wanted)})
