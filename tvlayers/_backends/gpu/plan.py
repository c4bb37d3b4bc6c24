"""Decides how a routine runs: which loops have tiles, and which passes share a launch.

Small planes take one launch of the sequencer. For large ones, and around transforms, programs
would have to wait for each other. There each sweep and each few time steps of a loop are a launch.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from itertools import groupby
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..._ir.expr import REDUCTIONS, Graph, Name
from ..._ir.transforms import COSINES
from ..routine import Loop, Routine, Value
from ..slots import ANY_STATUS, Joined, Pass, lower
from ..stages import Stage, split
from ..trials import trial_of, trial_of_a_copy
from . import jit
from .fusion import depth_for
from .loops import Tiling, joined, loops_in
from .residency import Target, is_small, tiling_for
from .sequencer import Repertoire, encoded

_OF_SCALARS = "scalars", "leave", "export scalars", *REDUCTIONS  # the kinds that touch no field


@dataclass(frozen=True, eq=False)
class Recipe:
    """This is all that the kernels of a routine depend on. Its count of iterations is not in it."""

    dims: int
    periodic: bool
    whole: bool  # whether one program does all the work of a plane
    pieces: tuple[Graph | Tiling, ...]
    # Short routines that the same kernels can run: one per piece, and then any for the copies.
    trials: tuple[Routine, ...]
    repertoire: Repertoire

    @cached_property
    def has_tiles(self) -> bool:
        return any(isinstance(piece, Tiling) for piece in self.pieces)

    @cached_property
    def reorders(self) -> bool:
        nodes = (x for piece in self.pieces if isinstance(piece, Graph) for x in piece.nodes)
        return any(x.op == "transform" and x.attr in COSINES for x in nodes)


class Rows(NamedTuple):
    """This is a launch of the sequencer."""

    start: int
    stop: int
    status: int
    leaves: bool  # whether it ends with an exit


@dataclass(frozen=True, eq=False)
class Plan:
    routine: Routine
    recipe: Recipe
    steps: list[Pass | Rows]  # an "export" among them has several fields
    table: bytes  # of the sequencer, as 32-bit integers
    scalar_inputs: dict[Name, int]  # the cell of each
    field_inputs: list[Name]  # of the sequencer
    slots: int
    cells: int


def plan_for(routine: Routine, like: Tensor, tiles: bool = True) -> Plan:
    """Plan a routine for tensors like one. Without `tiles`, every iteration is a sweep."""
    target = Target(8 * like.element_size(), jit.compiles_to_ptx(like))
    return _plan_for(routine, tuple(like.shape[2:]), target, tiles)


@lru_cache(maxsize=1024)
def _plan_for(routine: Routine, spatial: tuple[int, ...], target: Target, tiles: bool) -> Plan:
    transforms = any(x.op == "transform" for graph in routine.graphs for x in graph.nodes)
    # A single call gains nothing from the sequencer, which copies its inputs and results.
    whole = is_small(spatial) and len(routine.calls) > 1 and not transforms
    loops = loops_in(routine) if tiles else []
    tapes = any(loop.streamed for loop in loops)
    found = (tiling_for(x, spatial, routine.periodic, target, tapes, whole) for x in loops)
    return _plan_with(routine, whole, tuple(filter(None, found)))


@lru_cache(maxsize=256)
def _plan_with(routine: Routine, whole: bool, tilings: tuple[Tiling, ...]) -> Plan:
    """Plan a routine with its tiles, so that the shapes which have the same ones share a plan."""
    join = partial(joined, {each.loop: each for each in tilings})
    calls = [x for each in routine.sections for x in join(each.calls) + join(each.exit_calls)]
    pieces = [x.what.tiling if isinstance(x, Joined) else x.graph for x in calls]
    scalars, fields = _inputs_of(routine)
    recipe = _recipe(
        routine.dims,
        routine.periodic,
        whole,
        tuple(dict.fromkeys(pieces)),
        bool(routine.exits),
        (scalars, fields, len(routine.field_names)),
    )
    return planned(routine, recipe)


def _inputs_of(routine: Routine) -> tuple[int, int]:
    """Bound how many scalars and how many fields a routine imports."""
    uses: set[tuple[Value | None, bool]] = {
        (value, call.graph.inputs[name].uniform)
        for call in routine.calls
        for name, value in call.arguments.items()
    }
    for _, flag, _, outputs in routine.sections:
        uses |= {(flag, True), *((v, x in routine.scalar_names) for x, v in outputs.items())}
    scalars, fields = (sum((v, x) in uses for v in routine.inputs.values()) for x in (True, False))
    return scalars, fields


@lru_cache(maxsize=256)
def _recipe(
    dims: int,
    periodic: bool,
    whole: bool,
    pieces: tuple[Graph | Tiling, ...],
    leaves: bool,
    tensors: tuple[int, int, int],
) -> Recipe:
    """Make a recipe whose sequencer can run the trials too, so that they check the very binary."""
    trials, operations = [], list[Hashable](["export scalars", *["leave"] * leaves])
    operations += ("import", "export") if whole else REDUCTIONS
    for piece in pieces:
        if isinstance(piece, Tiling):
            body = piece.loop
            loop = Loop(0, body.carried, body.streamed, 1, piece.taped)
            trials.append(trial_of(body.graph, dims, periodic, leaves, loop))
            operations += [piece] if whole else []
        else:
            trials.append(trial_of(piece, dims, periodic, leaves))
            stages = split(piece, dims, _depth(whole, dims, piece))
            operations += [x for x in stages if isinstance(x, Stage) and (whole or x.per_plane)]
    trials += [] if whole else [trial_of_a_copy(dims, periodic)]
    counts = [(*_inputs_of(trial), len(trial.field_names)) for trial in trials]
    scalars, inputs, outputs = map(max, zip(tensors, (0, 1, 1), *counts, strict=True))
    repertoire = Repertoire(dims, tuple(operations), scalars, inputs * whole, outputs * whole)
    return Recipe(dims, periodic, whole, pieces, tuple(trials), repertoire)


def _depth(whole: bool, dims: int, graph: Graph) -> int:
    """Choose how far to fuse. The sequencer saves no launch by it, and would compile slowly."""
    return 1 if whole else depth_for(graph, dims)


def planned(routine: Routine, recipe: Recipe) -> Plan:
    """Plan a routine with the kernels of a recipe: its own, or one whose trial it is."""
    tilings = {x.loop: x for x in recipe.pieces if isinstance(x, Tiling)}
    depth = partial(_depth, recipe.whole, recipe.dims)
    placed = lower(routine, depth, _with_constants_shared, partial(joined, tilings))
    scalars = {x.what: x.cell_writes[0] for x in placed.passes if x.kind == "import scalar"}
    passes = placed.passes[len(scalars) :]
    fields = list(dict.fromkeys(x.what for x in passes if x.kind == "import" and recipe.whole))
    passes = _numbered(passes, fields, routine) if recipe.whole else _for_launches(passes)

    def is_row(each: Pass) -> bool:
        return recipe.whole or each.kind in _OF_SCALARS

    table, starts = encoded(recipe.repertoire, [*scalars.values()], [*filter(is_row, passes)])
    steps: list[Pass | Rows] = []
    done = 0
    runs = groupby(passes, lambda x: (is_row(x), ANY_STATUS if recipe.whole else x.status))
    for (are_rows, status), group in runs:
        run = list(group)
        if are_rows:
            first, done = done, done + len(run)
            steps.append(Rows(starts[first], starts[done], status, run[-1].kind == "leave"))
        else:
            steps += run
    words = np.array(table, np.int32).tobytes()
    return Plan(routine, recipe, steps, words, scalars, fields, placed.slots, placed.cells)


def _with_constants_shared(passes: list[Pass]) -> list[Pass]:
    """Make each constant field once, such as the zeros of a first state."""
    made: dict[Stage, Sequence[int]] = {}
    same: dict[int, int] = {}
    kept = []
    for each in passes:
        constant = each.kind == "sweep" and all(x.op == "const" for x in each.what.instructions)
        if constant and not each.cell_writes and each.is_for_all_planes:
            same |= zip(each.writes, made.setdefault(each.what, each.writes), strict=True)
            if made[each.what] is not each.writes:
                continue
        kept.append(each._replace(reads=[same.get(buffer, buffer) for buffer in each.reads]))
    return kept


def _numbered(passes: Iterable[Pass], inputs: list[Name], routine: Routine) -> list[Pass]:
    """Name each imported and exported field by its place among the sequencer's arguments."""
    names: dict[str, Sequence[Name]] = {"import": inputs, "export": routine.field_names}
    return [x._replace(what=names[x.kind].index(x.what)) if x.kind in names else x for x in passes]


def _for_launches(passes: Iterable[Pass]) -> list[Pass]:
    """Join exports, pair cosine transforms, and let the sequencer finish the reductions."""
    found: list[Pass] = []
    for each in passes:
        each = each._replace(what=(each.what,)) if each.kind == "export" else each
        last = found[-1] if found and found[-1].status == each.status else Pass("", None)
        reads, writes = [*last.reads, *each.reads], [*last.writes, *each.writes]
        if each.kind == last.kind == "export":
            found[-1] = last._replace(what=last.what + each.what, reads=reads)
        elif _are_a_pair(last, each):
            found[-1] = last._replace(reads=reads, writes=writes)
        else:
            found.append(each)
        if each.kind == "sweep":
            for n, (item, cell) in enumerate(zip(each.what.scalars, each.cell_writes, strict=True)):
                found.append(Pass(item.op, n, (), (), 0, (), [cell], each.status, each.beyond))
    return found


def _are_a_pair(first: Pass, second: Pass) -> bool:
    alike = first.kind == second.kind == "transform" and first.what == second.what
    alike = alike and first.beyond == second.beyond
    if not (alike and first.what in COSINES and len(first.reads) == 1):
        return False
    return second.reads[0] not in (*first.reads, *first.writes)
