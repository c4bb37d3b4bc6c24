"""Writes a time step out for a patch: the few pixels that one thread keeps in its registers.

Each pixel of the patch has expressions of its own, so a shift within the patch costs nothing. A
value from the next patch is a "receive" node, and all those of one level share an exchange.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from itertools import product
from typing import NamedTuple

from ..._ir.derivative import is_share
from ..._ir.expr import MARKS, ZERO, Expr, Graph, Name, node, postorder, symbol
from ..stages import Offset


@cache
def _pixels_of(sides: tuple[int, ...]) -> list[Offset]:
    return list(product(*map(range, sides)))


class Patch(NamedTuple):
    sides: tuple[int, ...]
    ragged: tuple[bool, ...]  # for each axis, whether the plane may end within a patch
    periodic: bool

    @property
    def pixels(self) -> list[Offset]:
        return _pixels_of(self.sides)

    def held(self, name: Name) -> list[Offset]:
        """Return the pixels at which a field is kept.

        Of a scalar's cotangent only the sum matters, so the first pixel keeps that of the patch.
        A ragged patch cannot do so, as some of its pixels may lie beyond the plane.
        """
        return self.pixels[:1] if is_share(name) and not any(self.ragged) else self.pixels

    def may_lie_at(self, pixel: Offset, axis: int, index: int) -> bool:
        """Tell whether a pixel of some patch has that index. A negative one is from the end."""
        return (index < 0 and self.ragged[axis]) or pixel[axis] == index % self.sides[axis]


Pixels = dict[Offset, Expr]  # one field in a patch


@dataclass(frozen=True, eq=False)
class Unrolled:
    """This is a graph whose fields are named (name, pixel), and which has no shifts.

    - "receive", (axis, step): the argument's value in the patch one step further along the axis;
    - "drop", (axis, from_end, index): zero if the patch's first pixel has that index on the axis,
      which counts from the axis's end or from its start.
    """

    graph: Graph

    @cached_property
    def order(self) -> list[Expr | list[Expr]]:
        """The nodes in an order that holds few values. Those in a list are exchanged together."""
        level: dict[Expr, int] = {}
        for item in self.graph.nodes:
            level[item] = max((level[x] for x in item.args), default=0) + (item.op == "receive")
        schedule = _Schedule(self.graph)
        schedule.compute(x for x in level if x.uniform)
        schedule.compute(self.graph.inputs.values())
        for number in range(1, max(level.values()) + 1):
            received = [x for x in level if x.op == "receive" and level[x] == number]
            schedule.compute(x.args[0] for x in received)
            schedule.add(received)
        schedule.compute(self.graph.outputs.values())
        return schedule.order


class _Schedule:
    """Puts off each node until it is needed, or is the last to use one of its arguments."""

    def __init__(self, graph: Graph) -> None:
        self.order: list[Expr | list[Expr]] = []
        self.done: set[Expr] = set()
        self.users: dict[Expr, dict[Expr, None]] = {x: {} for x in graph.nodes}  # that are not done
        for item in graph.nodes:
            for x in item.args:
                self.users[x][item] = None

    def compute(self, roots: Iterable[Expr]) -> None:
        for item in postorder(roots, lambda x: () if x in self.done else x.args):
            if item not in self.done:
                self.add(item)

    def add(self, step: Expr | list[Expr]) -> None:
        items = step if isinstance(step, list) else [step]
        self.order.append(step)
        self.done.update(items)
        for item in items:
            for x in item.args:
                self.users[x].pop(item, None)
        changed = (x for item in items for x in (item, *item.args) if not x.uniform)
        for user in [user for x in changed for user in self.users[x]]:
            if self._frees_a_value(user):
                self.add(user)

    def _frees_a_value(self, item: Expr) -> bool:
        ready = item not in self.done and item.op != "receive" and self.done.issuperset(item.args)
        return ready and any(len(self.users[x]) == 1 and not x.uniform for x in item.args)


@lru_cache(maxsize=512)
def unrolled(graph: Graph, patch: Patch) -> Unrolled:
    found: dict[Expr, Pixels] = {}
    for item in graph.nodes:
        args = [found[x] for x in item.args]
        if item.op in MARKS:
            found[item] = args[0]
        elif item.op == "shift":
            (axis, steps), found[item] = item.attr, args[0]
            for _ in range(abs(steps)):
                found[item] = _shifted(found[item], patch, axis, 1 if steps > 0 else -1)
        elif item.op == "drop":
            found[item] = _dropped(args[0], patch, *item.attr)
        elif item.uniform and not item.args:
            found[item] = dict.fromkeys(patch.pixels, item)
        elif item.op == "input":
            own = {pixel: symbol((item.attr, pixel)) for pixel in patch.held(item.attr)}
            found[item] = dict.fromkeys(patch.pixels, ZERO) | own
        else:
            found[item] = {at: node(item.op, *(x[at] for x in args)) for at in patch.pixels}
    outputs: dict[Name, Expr] = {}
    for pixel, (name, item) in product(patch.pixels, graph.outputs.items()):
        key = name, pixel if pixel in patch.held(name) else patch.pixels[0]
        outputs[key] = outputs.get(key, ZERO) + found[item][pixel]
    return Unrolled(Graph(outputs))


def _shifted(field: Pixels, patch: Patch, axis: int, step: int) -> Pixels:
    """Return each pixel's neighbour. Beyond a boundary that is not periodic, it is zero."""
    found = {}
    for pixel in field:
        beyond, there = divmod(pixel[axis] + step, patch.sides[axis])
        x = field[*pixel[:axis], there, *pixel[axis + 1 :]]
        found[pixel] = node("receive", x, attr=(axis, step)) if beyond and not x.uniform else x
    return found if patch.periodic else _dropped(found, patch, axis, -1 if step > 0 else 0)


def _dropped(field: Pixels, patch: Patch, axis: int, index: int) -> Pixels:
    def dropped(pixel: Offset, x: Expr) -> Expr:
        return node("drop", x, attr=(axis, index < 0, index - pixel[axis]), uniform=False)

    return {
        at: dropped(at, x) if patch.may_lie_at(at, axis, index) else x for at, x in field.items()
    }
