"""Symbolic fields, the language in which a solver's step is written once.

An `Expr` stands for one number per pixel. Solvers hold them in object arrays of shape
(components, channels), so a step reads like its formula, and the backends derive their code from
the graph that it leaves behind.

    Field        an `Expr`, or a number that stands for a constant field
    Fields       an object array of expressions
    FieldsLike   either, where it only has to broadcast against `Fields`
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Concatenate, ParamSpec, Protocol, TypeAlias, TypeVar, cast, overload
from weakref import WeakValueDictionary

import numpy as np

from .._support.forks import fork_safe_lock
from .formula import Formula
from .transforms import INVERSE

Name = Hashable  # of a symbol or an output
T = TypeVar("T", bound=Hashable)
Settings = ParamSpec("Settings")

TINY = 1e-30  # squares below this count as zero; its reciprocal still fits float32
REDUCTIONS = "total", "peak"  # the operations that take a field to one number per plane
MARKS = "materialise", "materialise_cotangent", "project"  # their value is their argument's
ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
}


def _binary(op: str, swap: bool = False) -> Callable[[Expr, Field], Expr]:
    def method(self: Expr, other: Field) -> Expr:
        if isinstance(other, np.ndarray):
            return NotImplemented
        return _arithmetic(op, lift(other), self) if swap else _arithmetic(op, self, lift(other))

    return method


@dataclass(frozen=True, eq=False, repr=False)
class Expr:
    """An expression is a node of the graph. Equal expressions are one object."""

    op: str
    args: tuple[Expr, ...]
    attr: Any
    uniform: bool  # the same at every pixel of a plane

    __add__, __radd__ = _binary("add"), _binary("add", swap=True)
    __sub__, __rsub__ = _binary("sub"), _binary("sub", swap=True)
    __mul__, __rmul__ = _binary("mul"), _binary("mul", swap=True)
    __truediv__, __rtruediv__ = _binary("div"), _binary("div", swap=True)

    def __neg__(self) -> Expr:
        if self.op == "const":
            return lift(-self.attr)
        return self.args[0] if self.op == "neg" else node("neg", self)


class Fields(Protocol):
    """A NumPy array of expressions, of shape (channels,) or (rows, channels).

    NumPy's own stubs give `Any` for all arithmetic on object arrays, so this lists what is used.
    """

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def size(self) -> int: ...
    @property
    def flat(self) -> Iterable[Expr]: ...
    @property
    def T(self) -> Fields: ...
    def reshape(self, rows: int, channels: int, /) -> Fields: ...
    def repeat(self, count: int, /) -> Fields: ...
    @overload
    def sum(self) -> Expr: ...
    @overload
    def sum(self, axis: int | tuple[int, ...], *, keepdims: bool = ...) -> Fields: ...
    def __array__(self) -> np.ndarray: ...
    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator[Any]: ...  # expressions or rows, depending on the shape
    def __getitem__(self, index: Any, /) -> Any: ...
    def __neg__(self) -> Fields: ...
    def __add__(self, other: FieldsLike, /) -> Fields: ...
    def __sub__(self, other: FieldsLike, /) -> Fields: ...
    def __mul__(self, other: FieldsLike, /) -> Fields: ...
    def __truediv__(self, other: FieldsLike, /) -> Fields: ...
    def __radd__(self, other: Field, /) -> Fields: ...
    def __rsub__(self, other: Field, /) -> Fields: ...
    def __rmul__(self, other: Field, /) -> Fields: ...
    def __rtruediv__(self, other: Field, /) -> Fields: ...


Field: TypeAlias = Expr | Formula | float
FieldsLike: TypeAlias = Fields | Field
Symbolic = TypeVar("Symbolic", Expr, Fields)  # for a function that returns the kind that it takes

_nodes: WeakValueDictionary[Hashable, Expr] = WeakValueDictionary()
_lock = fork_safe_lock()  # two nodes for one symbol would split its gradient


def node(op: str, *args: Expr, attr: Any = None, uniform: bool | None = None) -> Expr:
    """Return the one node with these parts. By default it is uniform if all its arguments are."""
    if uniform is None:
        uniform = all(arg.uniform for arg in args)
    with _lock:
        return _nodes.setdefault((op, args, attr, uniform), Expr(op, args, attr, uniform))


def lift(value: Field) -> Expr:
    """Turn a number into a constant, and a formula into a uniform input."""
    if isinstance(value, Formula):
        return symbol(value, uniform=True)
    return value if isinstance(value, Expr) else node("const", attr=float(value))


def symbol(name: Name, uniform: bool = False) -> Expr:
    return node("input", attr=name, uniform=uniform)


ZERO, ONE, MINUS_ONE = lift(0), lift(1), lift(-1)
ITERATION = node("iteration")  # the counter that a program's loops advance


def _arithmetic(op: str, a: Expr, b: Expr) -> Expr:
    if a.op == b.op == "const":
        return lift(ARITHMETIC[op](a.attr, b.attr))
    if op in ("add", "sub"):
        if b is ZERO:
            return a
        if a is ZERO:
            return b if op == "add" else -b
    elif op == "mul":
        for factor, other in ((a, b), (b, a)):
            if factor in (ZERO, ONE, MINUS_ONE):
                return ZERO if factor is ZERO else other if factor is ONE else -other
    elif a is ZERO or b is ONE:
        return a
    elif b.uniform and not a.uniform:
        return a * (1 / b)  # one division per plane instead of one per pixel
    return node(op, a, b)


# The signatures of elementwise functions. The result is an array if any argument is one.


class _Unary(Protocol[Settings]):
    @overload
    def __call__(self, x: Field, /, *_: Settings.args, **__: Settings.kwargs) -> Expr: ...
    @overload
    def __call__(self, x: Fields, /, *_: Settings.args, **__: Settings.kwargs) -> Fields: ...


class _Binary(Protocol):
    @overload
    def __call__(self, a: Field, b: Field, /) -> Expr: ...
    @overload
    def __call__(self, a: Fields, b: FieldsLike, /) -> Fields: ...
    @overload
    def __call__(self, a: FieldsLike, b: Fields, /) -> Fields: ...


class _Ternary(Protocol):
    @overload
    def __call__(self, a: Field, b: Field, c: Field, /) -> Expr: ...
    @overload
    def __call__(self, a: Fields, b: FieldsLike, c: FieldsLike, /) -> Fields: ...
    @overload
    def __call__(self, a: FieldsLike, b: Fields, c: FieldsLike, /) -> Fields: ...
    @overload
    def __call__(self, a: FieldsLike, b: FieldsLike, c: Fields, /) -> Fields: ...


@overload
def _elementwise(function: Callable[[Expr, Expr, Expr], Expr]) -> _Ternary: ...
@overload
def _elementwise(function: Callable[[Expr, Expr], Expr]) -> _Binary: ...
@overload
def _elementwise(function: Callable[Concatenate[Expr, Settings], Expr]) -> _Unary[Settings]: ...
def _elementwise(function: Callable[..., Expr]) -> Callable[..., Expr | Fields]:
    def broadcast(*args: Any, **settings: object) -> Expr | Fields:
        def one(*items: Field) -> Expr:
            return function(*map(lift, items), **settings)

        return np.frompyfunc(one, len(args), 1)(*args)

    return broadcast


def _broadcasts(function: Callable[[FieldsLike, FieldsLike], Expr | Fields]) -> _Binary:
    """Give the signature of an elementwise function to a composition of such functions."""
    return cast(_Binary, function)


@_elementwise
def sqrt(x: Expr) -> Expr:
    return node("sqrt", x)


@_elementwise
def rsqrt(x: Expr) -> Expr:
    return node("rsqrt", x)


@_elementwise
def log(x: Expr) -> Expr:
    return node("log", x)


@_elementwise
def exp(x: Expr) -> Expr:
    return node("exp", x)


@_elementwise
def floor(x: Expr) -> Expr:
    return node("floor", x)


@_elementwise
def less(a: Expr, b: Expr) -> Expr:
    return node("less", a, b)


@_elementwise
def where(condition: Expr, a: Expr, b: Expr) -> Expr:
    if condition.uniform and all(arg.op == "const" for arg in condition.args):
        return a if condition.args[0].attr < condition.args[1].attr else b
    return a if a is b else node("where", condition, a, b)


@_elementwise
def shift(x: Expr, *, axis: int, step: int) -> Expr:
    """Return the value at index + step. Unless the grid is periodic, `drop` what wraps round."""
    return x if x.uniform else node("shift", x, attr=(axis, step))


@_elementwise
def drop(x: Expr, *, axis: int, index: int) -> Expr:
    """Zero x at one index of an axis. All indices nearer the border must be dropped too."""
    return x if x is ZERO else node("drop", x, attr=(axis, index), uniform=False)


@_elementwise
def materialise(x: Expr) -> Expr:
    """Mark x as the input of a stencil. It is worth storing, as its neighbours will be read."""
    is_stored = x.uniform or x.op in ("input", "materialise", "transform")
    return x if is_stored else node("materialise", x)


@_elementwise
def materialise_cotangent(x: Expr) -> Expr:
    """Mark x as the output of a stencil, so that the backward step stores its cotangent."""
    return x if x.uniform else node("materialise_cotangent", x)


@_elementwise
def transform(x: Expr, *, kind: str) -> Expr:
    """Apply one of the whole-image maps in `transforms`."""
    if x.op == "neg":  # so that the transforms of x and of -x are one
        return -transform(x.args[0], kind=kind)
    if x.op == "transform" and x.attr == INVERSE.get(kind):
        return x.args[0]
    return x if x is ZERO else node("transform", x, attr=kind, uniform=False)


@_elementwise
def total(x: Expr) -> Expr:
    """Return the sum over the pixels of each plane. Derivatives treat it as a constant."""
    return x if x is ZERO else node("total", x, uniform=True)


@_elementwise
def linear_total(x: Expr) -> Expr:
    """Return the `total`, but with the derivative that a sum has."""
    return x if x is ZERO else node("total", x, attr="linear", uniform=True)


@_elementwise
def peak(x: Expr) -> Expr:
    """Return the maximum over each plane. Derivatives treat it as a constant.

    Where a plane holds a NaN, the result is unspecified.
    """
    return node("peak", x, uniform=True)


@_elementwise
def scalar(x: Expr) -> Expr:
    """Mark a uniform output of a graph as one number per plane. Without this it is a field.

    A comparison becomes one where it holds, and zero elsewhere.
    """
    if not x.uniform:
        raise ValueError("a scalar must be uniform: take the total or the peak of a field")
    x = where(x, ONE, ZERO) if x.op == "less" else x
    return x if x.op == "scalar" else node("scalar", x)


@_broadcasts
def maximum(x: FieldsLike, bound: FieldsLike) -> Expr | Fields:
    """Return the greater of the two, or x if that is NaN."""
    return where(less(x, bound), bound, x)


@_broadcasts
def minimum(x: FieldsLike, bound: FieldsLike) -> Expr | Fields:
    """Return the lesser of the two, or x if that is NaN."""
    return where(less(bound, x), bound, x)


@_broadcasts
def clip(x: FieldsLike, radius: FieldsLike) -> Expr | Fields:
    """Clip x to ±radius. At radius zero the result does not depend on x, even where x is zero."""
    return where(less(x, radius), maximum(x, -radius), radius)


@overload
def ratio(top: Field, bottom: Field, otherwise: Field = ...) -> Expr: ...
@overload
def ratio(top: Fields, bottom: FieldsLike, otherwise: FieldsLike = ...) -> Fields: ...
@overload
def ratio(top: FieldsLike, bottom: Fields, otherwise: FieldsLike = ...) -> Fields: ...
def ratio(top: FieldsLike, bottom: FieldsLike, otherwise: FieldsLike = 0.0) -> Expr | Fields:
    """Divide where `bottom` is positive. The value and its derivative are finite elsewhere too."""
    empty = less(bottom, TINY)
    return where(empty, otherwise, top / where(empty, 1.0, bottom))


def add_up(terms: Iterable[Symbolic]) -> Symbolic:
    """Return the sum of one or more terms. The type of `sum` includes the 0 of an empty sum."""
    return cast(Symbolic, sum(terms))


def sum_entries(x: FieldsLike) -> Expr:
    """Return the sum over the rows and channels, at each pixel."""
    return lift(np.asarray(x).sum())


def postorder(roots: Iterable[T], children: Callable[[T], Iterable[T]]) -> list[T]:
    """List all that is under the roots, children first. Graphs are too deep for recursion."""
    order: dict[T, None] = {}
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        item, expanded = stack.pop()
        if expanded:
            order[item] = None
        elif item not in order:
            stack.append((item, True))
            stack.extend((child, False) for child in reversed(list(children(item))))
    return list(order)


def substituted(graph: Graph, replacements: Mapping[Expr, Expr]) -> Graph:
    """Replace some nodes.

    A "project" node is replaced by its argument, which is the same projection as a formula. Its
    `attr` holds the original vector and radius, in which nothing would be replaced.
    """
    new = dict(replacements)
    for item in graph.nodes:
        if item in new:
            continue
        args = [new[a] for a in item.args]
        if item.op == "project":
            new[item] = args[0]
        else:
            new[item] = node(item.op, *args, attr=item.attr, uniform=item.uniform)
    return Graph({name: new[item] for name, item in graph.outputs.items()})


@dataclass(frozen=True, eq=False)
class Graph:
    """A graph is a set of named expressions, seen as a function of the symbols in them."""

    outputs: Mapping[Any, Expr]

    @cached_property
    def nodes(self) -> list[Expr]:
        return postorder(self.outputs.values(), lambda item: item.args)

    @cached_property
    def inputs(self) -> dict[Any, Expr]:
        return {item.attr: item for item in self.nodes if item.op == "input"}
