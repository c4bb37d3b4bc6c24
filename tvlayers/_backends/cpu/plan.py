"""Decides how a routine runs on one shape: the workspace, and which thread does what when.

On the private schedule each thread has a workspace of its own, and takes a few small planes at a
time through the whole routine. On the shared one the threads have one workspace, and each takes a
band of a large plane.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._ir.transforms import ACROSS
from ..routine import Routine
from ..slots import Pass
from . import wavefront
from .frames import PER_PLANE, compile_routine
from .layout import BLOCK, CALL_WORDS, FIRST_CELL, LANES, MOST_AXES, Job, edge_bit
from .transforms import suits_axis_passes

TASK_BYTES = 24 << 10  # what one sweep of a task's small planes touches: the first-level cache
CACHE_BYTES = 512 << 10  # what the sweeps of one run may touch: the second-level cache
SPECTRAL_PIXELS = 1 << 18  # per call of a transform
BAND_PIXELS = 1 << 14  # less is not worth a thread
PRIVATE_PIXELS = 1 << 17  # larger planes are shared among the threads, which saves memory
THREAD_WORK = 1 << 17  # pixels times sweeps that pay for a thread
DISPATCH_WORK = 1 << 29  # pixels times sweeps between two chances for Ctrl-C
RUN_SWEEPS = (12, 32)  # bounds on how many sweeps share a trip through the cache
CHUNK_PIXELS = 4096  # per call of a sweep in such a run
UNEVEN_TASKS = 4  # per thread: with more than this, it matters little that some take longer


class Phase(NamedTuple):
    """A phase is a set of tasks that may run at the same time."""

    task_count: int
    tasks: int
    frames: int
    status: int  # of the planes that its first pass is for


@lru_cache(maxsize=32)
def _edges(spatial: tuple[int, ...], margin: int) -> np.ndarray:
    """Return the edge bits of each pixel, between margins in which every bit is set."""
    edges = np.full(math.prod(spatial) + 2 * margin, 255, dtype=np.uint8)
    inside = edges[margin:-margin].reshape(spatial)
    inside[...] = 0
    for axis in range(len(spatial)):
        for index in (0, -1):
            inside[(slice(None),) * axis + (index,)] |= edge_bit(axis, index < 0)
    return edges


def _round_up(value: int, unit: int) -> int:
    return -(-value // unit) * unit


def _strides_and_extents(spatial: tuple[int, ...]) -> tuple[list[int], list[int]]:
    """Return the pixels in one step along each axis, and those in its whole length."""
    sizes = [math.prod(spatial[axis:]) for axis in range(len(spatial) + 1)]
    return sizes[1:], sizes[:-1]


def _reach_and_margin(
    steps: list[int], spatial: tuple[int, ...], periodic: bool
) -> tuple[int, int]:
    """Return how far a sweep depends on other pixels, and how far it may load beyond a plane.

    Its stencils take so many `steps` along each axis. Both results count pixels in flat order.
    """
    strides, extents = _strides_and_extents(spatial)
    reach = sum(n * stride for n, stride in zip(steps, strides, strict=True))
    margin = reach + 2 * strides[0]  # a wide stencil's edge bits are read two steps further
    if periodic:
        reach = (steps[0] + 1) * strides[0] + LANES
        margin += sum(n * extent for n, extent in zip(steps, extents, strict=True))
    return _round_up(max(reach, 1), LANES), _round_up(margin, LANES) + LANES


class Plan:
    """A plan is the `steps` to run on each `group` of planes in turn.

    A `unit` is the planes that must stay together: one, or all channels if they are summed.
    """

    def __init__(
        self, routine: Routine, shape: tuple[int, ...], item_bytes: int, threads: int
    ) -> None:
        self.code = code = compile_routine(routine, item_bytes, suits_axis_passes(shape[2:]))
        self.item_bytes = item_bytes
        self.planes, self.spatial = shape[0] * shape[1], shape[2:]
        self.pixels = math.prod(self.spatial)
        self.pitch = _round_up(self.pixels, LANES)
        self.reach, margin = _reach_and_margin(code.reach, self.spatial, routine.periodic)

        kinds = {each.kind for each in code.passes}
        self.unit = shape[1] if ACROSS in kinds else 1
        self.units, self.unit_pixels = self.planes // self.unit, self.unit * self.pitch
        self._axes = [each.plan(self.spatial, item_bytes) for each in code.axes]
        # Threads meet whenever Python steps in, so only the sweeps in between count.
        self._sweeps = max(1, sum(each.kind not in PER_PLANE for each in code.passes))
        work = self.planes * self.pitch * (4 if "transform" in kinds else self._sweeps)
        self.threads = max(1, min(threads, work // THREAD_WORK))
        self._tables: list[np.ndarray] = []  # kept alive: the steps hold only their addresses
        self._runs: dict[tuple[int, int, int], list[list[np.ndarray]]] = {}
        self.steps: list[Phase | Pass] = []
        self._leaves = "leave" in kinds
        private = self._suits_private_schedule(kinds)
        slot_planes = self._schedule_private() if private else self._schedule_shared()
        self._lay_out(slot_planes, private, margin, shape[1])

    def _suits_private_schedule(self, kinds: set[str]) -> bool:
        """Tell whether the units are small. They may be larger if all threads get equal work."""
        even = self.units % self.threads == 0 and (self.threads == 1 or not self._leaves)
        even = even or self.units > UNEVEN_TASKS * self.threads
        roomy = even and "axis" not in kinds  # spectral steps keep too many fields for that
        small = self.unit_pixels <= (PRIVATE_PIXELS if roomy else 2 * BAND_PIXELS - 1)
        return small and "transform" not in kinds

    def _lay_out(self, slot_planes: int, private: bool, margin: int, channels: int) -> None:
        """Place the slots, the rows and the scratch memory, and write the `header` of a job."""
        code, item_bytes = self.code, self.item_bytes
        # Slots are staggered within the page, so that they do not compete for cache sets.
        self.slot_bytes = _round_up(slot_planes * self.pitch * item_bytes, 4096) + 320
        self.margin_bytes = margin * item_bytes
        blocks, partials = -(-self.pixels // BLOCK), FIRST_CELL + code.cells
        self.row_bytes = _round_up((partials + code.reductions * blocks) * item_bytes, 64)
        self.rows_offset = code.slots * self.slot_bytes + self.margin_bytes
        private_bytes = _round_up(self.rows_offset + slot_planes * self.row_bytes, 4096)
        slots_bytes = private_bytes * (self.threads if private else 1)
        scratch_bytes = max((axis.scratch_bytes for axis in self._axes), default=0)
        self.bytes = self.margin_bytes + slots_bytes + self.threads * scratch_bytes
        self._axis_addresses = np.array([axis.address for axis in self._axes], np.int64)
        self._edges = _edges(self.spatial, margin)
        fields = {
            Job.PRIVATE_BYTES: private_bytes if private else 0,
            Job.PLANES: self.planes,
            Job.CHANNELS: channels,
            Job.SLOT_BYTES: self.slot_bytes,
            Job.PITCH_BYTES: self.pitch * item_bytes,
            Job.PIXELS: self.pixels,
            Job.EDGES: self._edges.ctypes.data + margin,
            Job.WORKERS: self.threads,
            Job.SCRATCH_OFFSET: slots_bytes,
            Job.SCRATCH_BYTES: scratch_bytes,
            Job.AXIS_PLANS: self._axis_addresses.ctypes.data,
            Job.UNIT: self.unit,
            Job.ROWS_OFFSET: self.rows_offset,
            Job.ROW_BYTES: self.row_bytes,
            Job.PARTIALS: partials,
            Job.BLOCKS: blocks,
        }
        self.header = [fields.get(Job(index), 0) for index in range(Job.STRIDES)]
        for words in _strides_and_extents(self.spatial):
            self.header += words + [0] * (MOST_AXES - len(words))

    def _planes_per_task(self, planes: int) -> int:
        fitting = TASK_BYTES // (self.unit_pixels * self.item_bytes * self.code.footprint)
        return self.unit * max(1, min(fitting, planes // self.unit // self.threads))

    def _spans(self, banded: bool = True) -> Iterator[tuple[int, int]]:
        """Yield the first pass and the count of each span of passes that need no barrier."""

        def is_cut(a: Pass, b: Pass) -> bool:
            if a.status != b.status or {a.kind, b.kind} & {"axis", "transform"}:
                return True
            return banded and (a.kind in PER_PLANE) != (b.kind in PER_PLANE)

        passes = self.code.passes
        cuts = [n for n, pair in enumerate(pairwise(passes), start=1) if is_cut(*pair)]
        return ((first, end - first) for first, end in pairwise([0, *cuts, len(passes)]))

    def _schedule_private(self) -> int:
        """Give each task the whole routine, and return how many planes a slot holds."""
        per_task = self._planes_per_task(self.planes)
        rounds = DISPATCH_WORK // (per_task * self.pitch * self._sweeps * self.threads)
        rounds = max(rounds, 2 * UNEVEN_TASKS if self._leaves else 1)
        self.group = min(self.planes, rounds * per_task * self.threads)
        self.threads = min(self.threads, -(-self.planes // per_task))
        if self.unit_pixels * self.item_bytes * self.code.footprint <= CACHE_BYTES:
            calls = self._whole(0, len(self.code.passes))
        else:
            calls = np.concatenate([self._in_sequence(*span) for span in self._spans()])
        self._add([(calls, plane, per_task, 0) for plane in range(0, self.group, per_task)], 0)
        return per_task

    def _schedule_shared(self) -> int:
        """Add phases between which the threads meet, and return how many planes a slot holds."""
        banded = self.unit_pixels >= 2 * BAND_PIXELS
        fitting = 1 if banded else min(self.units, SPECTRAL_PIXELS // self.unit_pixels)
        self.group = self.unit * fitting
        bands = min(self.threads, self.unit_pixels // BAND_PIXELS, self.pitch // LANES)
        while bands > 2 and wavefront.longest_run(self.pitch, self.reach, bands) < 2:
            bands -= 1
        # The bands can each import the scalars, which saves a phase: they write the same numbers.
        imports = sum(each.kind == "import scalar" for each in self.code.passes)
        shares_imports = banded and self.code.passes[imports].kind in ("import", "sweep")
        for first, count in self._spans(banded):
            each = self.code.passes[first]
            if each.kind == "transform":
                self.steps.append(each)
            elif shares_imports and each.kind == "import scalar":
                continue
            elif not banded or each.kind in PER_PLANE:
                per_task, calls = self._planes_per_task(self.group), self._whole(first, count)
                starts = range(0, self.group, per_task)
                self._add([(calls, n, min(per_task, self.group - n), n) for n in starts], first)
            elif each.kind == "axis":
                cuts = np.linspace(0, self._axes[each.iteration].panels, bands + 1).astype(np.int64)
                shares = (np.array([[0, lo, hi]], np.int64) for lo, hi in pairwise(cuts))
                self._add([(calls, 0, self.unit, 0) for calls in shares], first)
            else:
                for start, tables in self._waves(first, count, bands):
                    if not self.steps:
                        before = self._moved(self._whole(0, imports), -imports)
                        tables = [np.concatenate([before, calls]) for calls in tables]
                    self._add([(calls, 0, self.unit, 0) for calls in tables], start)
        return self.group

    def _waves(self, first: int, sweeps: int, bands: int) -> list[tuple[int, list[np.ndarray]]]:
        """Return the phases of some sweeps over one unit, each with the pass it counts from."""
        reduces = bool(self.code.passes[first + sweeps - 1].cell_writes)
        grain = BLOCK if reduces else LANES
        fitting = CACHE_BYTES // (self.unit * self.reach * self.item_bytes * self.code.footprint)
        longest = min(max(fitting, RUN_SWEEPS[0]), RUN_SWEEPS[1]) + reduces
        longest = min(longest, wavefront.longest_run(self.pitch, self.reach, bands, grain))
        length = -(-sweeps // -(-sweeps // longest))
        chunk = _round_up(CHUNK_PIXELS // min(self.unit, 16), LANES)
        waves = []
        for start in range(0, sweeps, length):
            key = min(length, sweeps - start), bands, grain
            if key not in self._runs:
                found = wavefront.phases(self.pitch, self.reach, bands, key[0], chunk, grain)
                to_bytes = [self.code.frames.strides[0], 1, 1]
                self._runs[key] = [[table * to_bytes for table in phase] for phase in found]
            waves += [(first + start, phase) for phase in self._runs[key]]
        return waves

    def _whole(self, first: int, count: int) -> np.ndarray:
        """Return the calls with which one thread does a span, counted from its first pass."""
        passes = self.code.passes[first : first + count]
        ends = [self._axes[p.iteration].panels if p.kind == "axis" else self.pitch for p in passes]
        calls = np.zeros((count, CALL_WORDS), np.int64)
        calls[:, 0], calls[:, 2] = np.arange(count) * self.code.frames.strides[0], ends
        return calls

    def _in_sequence(self, first: int, count: int) -> np.ndarray:
        """Return one thread's calls for a span, as a wavefront if it is made of sweeps."""
        if self.code.passes[first].kind in ("axis", *PER_PLANE):
            return self._moved(self._whole(first, count), first)
        return np.concatenate([self._moved(t[0], n) for n, t in self._waves(first, count, 1)])

    def _moved(self, calls: np.ndarray, passes: int) -> np.ndarray:
        """Return the same calls, counted from so many passes earlier."""
        return calls + np.array([passes * self.code.frames.strides[0], 0, 0])

    def _add(self, tasks: list[tuple[np.ndarray, int, int, int]], first_pass: int) -> None:
        """Append a phase. `layout` describes a task, whose calls count from the `first_pass`."""
        table = np.array([(c.ctypes.data, len(c), *rest) for c, *rest in tasks], np.int64)
        self._tables += [table, *{id(task[0]): task[0] for task in tasks}.values()]
        frames, status = self.code.frames[first_pass:], self.code.passes[first_pass].status
        self.steps.append(Phase(len(tasks), table.ctypes.data, frames.ctypes.data, status))


plan_for = lru_cache(maxsize=64)(Plan)
