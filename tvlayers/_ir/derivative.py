"""The derivatives of a graph: its `pullback` in reverse mode, and its `pushforward`."""

from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from .ball import geometry
from .expr import (
    REDUCTIONS,
    ZERO,
    Expr,
    Graph,
    Name,
    drop,
    linear_total,
    materialise,
    materialise_cotangent,
    scalar,
    shift,
    symbol,
    transform,
    where,
)
from .transforms import ADJOINT


class Cotangent(NamedTuple):
    """Names the cotangent of a variable, or one share of it.

    A graph gives the cotangent of a scalar as a field, which is summed only at the end so that the
    sum is deterministic. There is one such share for each grid, which `like` names.
    """

    of: Name
    like: Name | None = None
    kind: str = "cotangent"  # so that it equals no other name


class Tangent(NamedTuple):
    """Names the tangent of a variable along one of several directions, which count from zero."""

    of: Name
    direction: int = 0
    kind: str = "tangent"  # so that it equals no other name


def tangent_name(name: Name, directions: Iterable[int]) -> Name:
    """Name the mixed derivative of a variable along some directions, which must ascend."""
    for direction in directions:
        name = Tangent(name, direction)
    return name


def without_tangents(name: Name) -> tuple[Name, tuple[int, ...]]:
    """Undo `tangent_name`."""
    directions: tuple[int, ...] = ()
    while isinstance(name, Tangent):
        directions, name = (name.direction, *directions), name.of
    return name, directions


def is_share(name: Name) -> bool:
    """Tell whether a field is the cotangent of a scalar, so that only its sum matters."""
    primal = without_tangents(name)[0]
    return isinstance(primal, Cotangent) and primal.like is not None


def _is_constant(item: Expr) -> bool:
    """Tell whether an operation counts as having the derivative zero."""
    return item.op in ("less", "floor", *REDUCTIONS) and item.attr != "linear"


def _projects_a_vector(item: Expr) -> bool:
    """Tell whether a node is a component of a projection in more than one dimension."""
    return item.op == "project" and len(item.attr[0].args) > 2  # the first is the radius


@lru_cache(maxsize=1024)
def dependencies(graph: Graph) -> dict[Name, list[Name]]:
    """List for each output the inputs with respect to which it has a derivative."""
    bits = {item: 1 << place for place, item in enumerate(graph.inputs.values())}
    for item in graph.nodes:
        bits.setdefault(item, 0)
        for arg in () if _is_constant(item) else item.args:
            bits[item] |= bits[arg]
    return {
        output: [name for name, x in graph.inputs.items() if bits[item] & bits[x]]
        for output, item in graph.outputs.items()
    }


@lru_cache(maxsize=1024)
def pullback(
    graph: Graph,
    given: tuple[Cotangent, ...],
    wanted: tuple[Cotangent, ...],
    accumulated: tuple[Cotangent, ...] = (),
) -> Graph:
    """Return the graph that maps the `given` cotangents of outputs to the `wanted` ones of inputs.

    Those among the latter that are `accumulated` are added to their earlier values.
    """
    result = {each.of: symbol(each) if each in accumulated else ZERO for each in wanted}
    active: set[Expr] = set()
    for item in graph.nodes:
        is_wanted = item.op == "input" and item.attr in result
        if is_wanted or (not _is_constant(item) and any(arg in active for arg in item.args)):
            active.add(item)

    cotangents = {item: result[name] for name, item in graph.inputs.items() if name in result}
    for each in given:
        item = graph.outputs[each.of]
        cotangents[item] = cotangents.get(item, ZERO) + symbol(each)
    projections = vector_projections(graph)
    for item in reversed(graph.nodes):
        parts: Iterable[tuple[Expr, Expr]] = ()
        if item.op == "project" and (ball := item.attr[0]) in projections:
            if item is projections[ball][0]:  # by now all of them have their cotangents
                of_components = {x.attr[1]: cotangents.get(x, ZERO) for x in projections[ball]}
                parts = zip(ball.args, _ball_rule(ball, of_components), strict=True)
        elif item in active and item in cotangents:
            if item.op == "input":
                result[item.attr] = cotangents[item]
            else:
                parts = zip(item.args, _rule(item, cotangents[item]), strict=True)
        for arg, part in parts:
            if arg in active:
                cotangents[arg] = cotangents.get(arg, ZERO) + part
    return Graph({each: result[each.of] for each in wanted})


@lru_cache(maxsize=1024)
def pushforward(
    graph: Graph, inputs: tuple[Name, ...], outputs: tuple[Name, ...], direction: int
) -> Graph:
    """Return the graph that also maps the tangents of some inputs to those of some outputs."""
    given = (graph.inputs[name] for name in inputs)
    found = tangents_of(graph, {x: symbol(Tangent(x.attr, direction), x.uniform) for x in given})
    more = {Tangent(name, direction): found[graph.outputs[name]] for name in outputs}
    return Graph({**graph.outputs, **more})


def tangents_of(graph: Graph, given: Mapping[Expr, Expr]) -> dict[Expr, Expr]:
    """Return the tangent of each node of a graph, from those of some of its inputs."""
    found = dict(given)
    for item in graph.nodes:
        if _projects_a_vector(item):
            ball, index = item.attr
            found[item] = _ball_tangent(ball, index, [found.get(x, ZERO) for x in ball.args])
        elif item.args and not _is_constant(item):
            found[item] = _tangent(item, [found[x] for x in item.args])
        else:
            found.setdefault(item, ZERO)
    return found


def _ball_tangent(ball: Expr, index: int, of_arguments: Sequence[Expr]) -> Expr:
    (factor, normal), (growth, *of_vector) = geometry(ball), of_arguments
    radial = sum((t * n for t, n in zip(of_vector, normal, strict=True)), ZERO)
    return (of_vector[index] - radial * normal[index]) * factor + growth * normal[index]


def _tangent(y: Expr, of_arguments: Sequence[Expr]) -> Expr:
    match y.op, of_arguments:
        case "scalar", (t,):
            return scalar(t)
        case "total", (t,):
            return linear_total(t)
        case "where", (_, a, b):
            return where(y.args[0], a, b)
        case "shift", (t,):
            return shift(t, axis=y.attr[0], step=y.attr[1])
        case "materialise", (t,):
            return materialise(t)
        case "materialise_cotangent", (t,):
            return materialise_cotangent(t)
        case "transform", (t,):
            return transform(t, kind=y.attr)
    # The other operations are pointwise, so they multiply tangents and cotangents alike.
    return sum((_rule(y, t)[n] for n, t in enumerate(of_arguments) if t is not ZERO), ZERO)


def vector_projections(graph: Graph) -> dict[Expr, list[Expr]]:
    """Find the components of the projection on each ball of more than one dimension."""
    found: dict[Expr, list[Expr]] = {}
    for item in graph.nodes:
        if _projects_a_vector(item):
            found.setdefault(item.attr[0], []).append(item)
    return found


def _ball_rule(ball: Expr, of_components: Mapping[int, Expr]) -> list[Expr]:
    """Return the cotangents of the radius and the vector, at half the cost of the formula's."""
    factor, normal = geometry(ball)
    pairs = [(of_components.get(index, ZERO), n) for index, n in enumerate(normal)]
    radial = sum((g * n for g, n in pairs), ZERO)
    return [radial, *((g - radial * n) * factor for g, n in pairs)]


def _rule(y: Expr, g: Expr) -> tuple[Expr, ...]:
    """Return the cotangent of each argument of y. Products start from g, so zero stays zero."""
    match y.op, y.args:
        case "add", _:
            return g, g
        case "sub", _:
            return g, -g
        case (("project" | "scalar"), _):
            return (g,)
        case "total", _:
            return (linear_total(g),)
        case "neg", _:
            return (-g,)
        case "mul", (a, b):
            return g * b, g * a
        case "div", (_, b):
            return g / b, -(g / b * y)
        case "sqrt", _:
            return (0.5 * g / y,)
        case "rsqrt", _:
            return (-0.5 * g * y * y * y,)
        case "log", (x,):
            return (g / x,)
        case "exp", _:
            return (g * y,)
        case "where", (condition, _, _):
            return ZERO, where(condition, g, 0), where(condition, 0, g)
        case "shift", _:
            return (shift(g, axis=y.attr[0], step=-y.attr[1]),)
        case "drop", _:
            return (drop(g, axis=y.attr[0], index=y.attr[1]),)
        case "materialise", _:
            return (materialise_cotangent(g),)
        case "materialise_cotangent", _:
            return (materialise(g),)
        case "transform", _:
            return (transform(g, kind=ADJOINT[y.attr]),)
    raise NotImplementedError(f"no derivative rule for {y.op!r}")
