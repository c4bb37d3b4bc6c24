"""The backward step of a method, which both kinds of gradient repeat."""

from collections.abc import Mapping
from functools import lru_cache

from .._ir.ball import geometry
from .._ir.derivative import pullback, seed_name, total_name, vector_projections
from .._ir.expr import Expr, Graph, hold, substituted, symbol
from .._ir.routine import Recorder, Value
from .._solvers.method import Method

Values = dict[str, Value]
_NOTED = "noted:"


@lru_cache(maxsize=512)
def _pullback(method: Method, graph: Graph, wanted: tuple[str, ...], noted: bool) -> Graph:
    if noted:
        return _given(_notes(method, wanted), _pullback(method, graph, wanted, False))
    return pullback(graph, fresh=method.state_names, summed=wanted)


def _given(notes: Mapping[str, Expr], back: Graph) -> Graph:
    names = {x: symbol(name) for name, x in notes.items()}
    return substituted(back, names | {hold(x): name for x, name in names.items()})


@lru_cache(maxsize=128)
def _notes(method: Method, wanted: tuple[str, ...]) -> dict[str, Expr]:
    """What a step can hand to its backward step, which then need not compute it again.

    Its projections' geometry spares the most work, and will do unless the gradient to a step size
    or the like needs more. The inputs of its stencils are free: the CPU kernels store them anyway.
    """
    step = method.step
    balls = [
        x for factor, normal in map(geometry, vector_projections(step)) for x in (factor, *normal)
    ]
    held = [item.args[0] for item in step.nodes if item.op == "hold"]

    def fields_kept(notes: dict[str, Expr]) -> int:
        read = _given(notes, _pullback(method, step, wanted, False)).inputs
        return sum(name in read for name in (*notes, *method.state_names))

    choices = ({f"{_NOTED}{n}": x for n, x in enumerate(each)} for each in (balls, held) if each)
    return min(choices, key=fields_kept, default={})


@lru_cache(maxsize=128)
def noting_step(method: Method, wanted: tuple[str, ...]) -> Graph:
    """The step, which also gives its notes."""
    return Graph({**method.step.outputs, **_notes(method, wanted)})


def notes_of(results: Values) -> Values:
    return {name: value for name, value in results.items() if name.startswith(_NOTED)}


def step_back(
    recorder: Recorder,
    method: Method,
    graph: Graph,
    state: Mapping[str, Value],
    seeds: Mapping[str, Value],
    totals: Mapping[str, Value],
    iteration: int,
) -> tuple[Values, Values]:
    """Pulls `seeds` back through `graph` at `state`, which may hold the step's notes.

    Returns the state's cotangent, and `totals` plus the cotangents of the inputs named in it.
    """
    given = {
        **state,
        **{seed_name(name): value for name, value in seeds.items()},
        **{total_name(name): value for name, value in totals.items()},
    }
    noted = any(name.startswith(_NOTED) for name in state)
    results = recorder.call(_pullback(method, graph, tuple(totals), noted), given, iteration)
    return {name: results[name] for name in method.state_names}, {n: results[n] for n in totals}


def through_guess(recorder: Recorder, method: Method, cotangent: Values, totals: Values) -> Values:
    """`totals`, with what the first state's cotangent adds if that state came from a guess."""
    if not method.guessed:
        return totals
    return step_back(recorder, method, method.enter, {}, cotangent, totals, 0)[1]
