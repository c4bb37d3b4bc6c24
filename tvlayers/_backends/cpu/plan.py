"""Decides how a routine runs on one shape: the workspace, and which thread does what when."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from ..._ir.routine import Routine
from ..._ir.transforms import ACROSS
from ..slots import Pass, lower
from ..stages import Stage
from . import channels, jit, runtime, wavefront
from .emit import emit
from .layout import LANES, MOST_AXES, Job, edge_bit
from .merging import merged
from .transforms import AxisPass, axis_passes, suits_axis_passes

TILE_BYTES = 24 << 10  # what one sweep of a tile of small planes touches: the first-level cache
CACHE_BYTES = 512 << 10  # what the sweeps of one run may touch: the second-level cache
SPECTRAL_PIXELS = 1 << 18  # per call of a transform
BAND_PIXELS = 1 << 14  # less is not worth a thread
PRIVATE_PIXELS = 1 << 17  # larger planes are shared among the threads, which saves memory
THREAD_WORK = 1 << 17  # pixels times sweeps that pay for a thread
DISPATCH_WORK = 1 << 29  # pixels times sweeps between two chances for Ctrl-C
RUN_SWEEPS = (12, 32)
CHUNK_PIXELS = 4096


class Phase(NamedTuple):
    """Tasks that may run at the same time."""

    task_count: int
    tasks: int
    frames: int


@dataclass(frozen=True, eq=False)
class Compiled:
    """A routine as machine code, for any shape."""

    passes: list[Pass]
    slots: int
    frames: np.ndarray
    tensors: list[tuple[str, str]]  # how each is used: "uniform" or a kind of pass; its name
    axes: list[AxisPass]
    reach: list[int]
    footprint: int  # the most slots that one sweep touches


@lru_cache(maxsize=4096)
def _kernel(stage: Stage, periodic: bool, item_bytes: int) -> int:
    return jit.load(emit(stage, periodic, item_bytes, jit.VECTOR_BYTES), "sweep")[0]


def _with_own_kernels(
    passes: list[Pass], dims: int, axes: dict[AxisPass, int] | None
) -> Iterator[Pass]:
    """Given `axes`, a transform becomes "axis" passes, whose iteration is their number in there."""
    for each in passes:
        if each.kind == "transform" and each.what == ACROSS:
            yield each._replace(kind=ACROSS)
        elif each.kind == "transform" and axes is not None:
            for later, part in enumerate(axis_passes(str(each.what), dims)):
                reads, number = (
                    each.writes if later else each.reads,
                    axes.setdefault(part, len(axes)),
                )
                yield Pass("axis", part.kind, reads, each.writes, number)
        else:
            yield each


@lru_cache(maxsize=128)
def compile_routine(routine: Routine, item_bytes: int, by_axes: bool) -> Compiled:
    program, axes = lower(routine, depth=1, rewrite=merged), dict[AxisPass, int]()
    passes = list(_with_own_kernels(program.passes, routine.dims, axes if by_axes else None))
    axis_kernels = [each.kernel(item_bytes) for each in axes]
    tensors: dict[tuple[str, str], int] = {}
    rows = []
    for kind, what, reads, writes, iteration in passes:
        if isinstance(what, Stage):
            address = _kernel(what, routine.periodic, item_bytes)
            used = [("uniform", name) for name in what.uniforms]
        elif kind == "axis":
            address, used = axis_kernels[iteration], []
        elif kind == ACROSS:
            address, used = channels.sum_address(item_bytes), []
        elif kind == "transform":
            address, used = 0, []  # Python runs it
        else:
            address, used = runtime.mover(kind, item_bytes), [(kind, what)]
        indices = [tensors.setdefault(use, len(tensors)) for use in used]
        rows.append([address, iteration, *reads, *writes, *indices])
    width = max(map(len, rows))
    stages = {each.what for each in program.passes if isinstance(each.what, Stage)}
    return Compiled(
        passes=passes,
        slots=program.slots,
        frames=np.array([row + [0] * (width - len(row)) for row in rows], dtype=np.int64),
        tensors=list(tensors),
        axes=list(axes),
        reach=[max((s.reach[axis] for s in stages), default=0) for axis in range(routine.dims)],
        footprint=max(len({*each.reads, *each.writes}) for each in program.passes),
    )


@lru_cache(maxsize=32)
def _edges(spatial: tuple[int, ...], margin: int) -> np.ndarray:
    """The edge bits of each pixel, between margins in which every bit is set."""
    edges = np.full(math.prod(spatial) + 2 * margin, 255, dtype=np.uint8)
    inside = edges[margin:-margin].reshape(spatial)
    inside[...] = 0
    for axis in range(len(spatial)):
        for index in (0, -1):
            inside[(slice(None),) * axis + (index,)] |= edge_bit(axis, index < 0)
    return edges


def _round_up(value: int, unit: int) -> int:
    return -(-value // unit) * unit


class Plan:
    """Running it means: for each `group` planes in turn, all the `steps`.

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
        strides = [math.prod(self.spatial[axis + 1 :]) for axis in range(routine.dims)]
        extents = [n * stride for n, stride in zip(self.spatial, strides, strict=True)]
        reach = sum(n * stride for n, stride in zip(code.reach, strides, strict=True))
        margin = reach + 2 * strides[0]  # a drop looks up to two steps further
        if routine.periodic:
            reach = (code.reach[0] + 1) * strides[0] + LANES
            margin += sum(n * extent for n, extent in zip(code.reach, extents, strict=True))
        self.reach = _round_up(max(reach, 1), LANES)
        margin = _round_up(margin, LANES) + LANES

        kinds = {each.kind for each in code.passes}
        self.unit = shape[1] if ACROSS in kinds else 1
        self.units, self.unit_pixels = self.planes // self.unit, self.unit * self.pitch
        self._axes = [each.plan(self.spatial, item_bytes) for each in code.axes]
        # Threads meet whenever Python steps in, so only the sweeps in between count.
        work = self.planes * self.pitch * (4 if "transform" in kinds else len(code.passes))
        self.threads = max(1, min(threads, work // THREAD_WORK))
        self._tables: list[np.ndarray] = []  # kept alive: the steps hold only their addresses
        self._runs: dict[tuple[int, int], list[list[np.ndarray]]] = {}
        self.steps: list[Phase | Pass] = []
        even = self.units % self.threads == 0 or self.units > 4 * self.threads
        roomy = even and "axis" not in kinds  # spectral steps keep too many fields for that
        small = self.unit_pixels <= (PRIVATE_PIXELS if roomy else 2 * BAND_PIXELS - 1)
        private = small and "transform" not in kinds
        slot_planes = self._schedule_private() if private else self._schedule_shared()

        # Slots are staggered within the page, so that they do not compete for cache sets.
        self.slot_bytes = _round_up(slot_planes * self.pitch * item_bytes, 4096) + 320
        self.margin_bytes = margin * item_bytes
        private_bytes = _round_up(code.slots * self.slot_bytes + self.margin_bytes, 4096)
        slots_bytes = private_bytes * (self.threads if private else 1)
        scratch_bytes = max((axis.scratch_bytes for axis in self._axes), default=0)
        self.bytes = self.margin_bytes + slots_bytes + self.threads * scratch_bytes
        self._axis_addresses = np.array([axis.address for axis in self._axes], np.int64)
        self._edges = _edges(self.spatial, margin)
        unused = [0] * (MOST_AXES - routine.dims)
        fields = {
            Job.PRIVATE_BYTES: private_bytes if private else 0,
            Job.PLANES: self.planes,
            Job.CHANNELS: shape[1],
            Job.SLOT_BYTES: self.slot_bytes,
            Job.PITCH_BYTES: self.pitch * item_bytes,
            Job.PIXELS: self.pixels,
            Job.EDGES: self._edges.ctypes.data + margin,
            Job.WORKERS: self.threads,
            Job.SCRATCH_OFFSET: slots_bytes,
            Job.SCRATCH_BYTES: scratch_bytes,
            Job.AXIS_PLANS: self._axis_addresses.ctypes.data,
        }
        self.header = [fields.get(Job(index), 0) for index in range(Job.STRIDES)]
        self.header += strides + unused + extents + unused

    def _tile(self, planes: int) -> int:
        fitting = TILE_BYTES // (self.unit_pixels * self.item_bytes * self.code.footprint)
        return self.unit * max(1, min(fitting, planes // self.unit // self.threads))

    def _segments(self) -> Iterator[tuple[int, int]]:
        """The first pass and the count of each run of sweeps, and of each pass that needs whole
        planes."""
        first = 0
        for whole, group in groupby(self.code.passes, lambda p: p.kind in ("axis", "transform")):
            count = len(list(group))
            yield from ((first + n, 1) for n in range(count)) if whole else [(first, count)]
            first += count

    def _schedule_private(self) -> int:
        """Each thread takes a few planes at a time through the whole routine."""
        tile, sweeps = self._tile(self.planes), len(self.code.passes)
        rounds = max(1, DISPATCH_WORK // (tile * self.pitch * sweeps * self.threads))
        self.group = min(self.planes, rounds * tile * self.threads)
        self.threads = min(self.threads, -(-self.planes // tile))
        calls = np.concatenate([self._in_sequence(*segment) for segment in self._segments()])
        self._add([(calls, plane, tile, 0) for plane in range(0, self.group, tile)], 0)
        return tile

    def _schedule_shared(self) -> int:
        """The threads share a workspace, and meet before each pass that needs whole planes."""
        banded = self.unit_pixels >= 2 * BAND_PIXELS
        fitting = 1 if banded else min(self.units, SPECTRAL_PIXELS // self.unit_pixels)
        self.group = self.unit * fitting
        bands = min(self.threads, self.unit_pixels // BAND_PIXELS, self.pitch // LANES)
        while bands > 2 and wavefront.longest_run(self.pitch, self.reach, bands) < 2:
            bands -= 1
        for first, count in self._segments():
            each = self.code.passes[first]
            if each.kind == "transform":
                self.steps.append(each)
            elif not banded:
                tile, calls = self._tile(self.group), self._in_sequence(first, count)
                plane_bytes = self.pitch * self.item_bytes
                starts = range(0, self.group, tile)
                self._add(
                    [(calls, n, min(tile, self.group - n), n * plane_bytes) for n in starts], 0
                )
            elif each.kind == "axis":
                cuts = np.linspace(0, self._axes[each.iteration].panels, bands + 1).astype(np.int64)
                shares = (np.array([[0, lo, hi]], np.int64) for lo, hi in pairwise(cuts))
                self._add([(calls, 0, self.unit, 0) for calls in shares], first)
            else:
                for start, tables in self._waves(count, bands):
                    self._add([(calls, 0, self.unit, 0) for calls in tables], first + start)
        return self.group

    def _waves(self, sweeps: int, bands: int) -> list[tuple[int, list[np.ndarray]]]:
        """The phases of so many sweeps over one unit, each with the sweep it counts from."""
        fitting = CACHE_BYTES // (self.unit * self.reach * self.item_bytes * self.code.footprint)
        longest = min(max(fitting, RUN_SWEEPS[0]), RUN_SWEEPS[1])
        longest = min(longest, wavefront.longest_run(self.pitch, self.reach, bands))
        length = -(-sweeps // -(-sweeps // longest))
        chunk = _round_up(CHUNK_PIXELS // min(self.unit, 16), LANES)
        waves = []
        for start in range(0, sweeps, length):
            key = min(length, sweeps - start), bands
            if key not in self._runs:
                found = wavefront.phases(self.pitch, self.reach, bands, key[0], chunk)
                to_bytes = [self.code.frames.strides[0], 1, 1]
                self._runs[key] = [[table * to_bytes for table in phase] for phase in found]
            waves += [(start, phase) for phase in self._runs[key]]
        return waves

    def _in_sequence(self, first: int, count: int) -> np.ndarray:
        """The calls with which one thread does one of the segments."""
        frame_bytes, each = self.code.frames.strides[0], self.code.passes[first]
        if each.kind == "axis":
            return np.array([(first * frame_bytes, 0, self._axes[each.iteration].panels)], np.int64)
        if self.unit_pixels * self.item_bytes * self.code.footprint <= CACHE_BYTES:
            return np.array(
                [((first + n) * frame_bytes, 0, self.pitch) for n in range(count)], np.int64
            )
        waves = self._waves(count, bands=1)
        return np.concatenate([t[0] + ((first + start) * frame_bytes, 0, 0) for start, t in waves])

    def _add(self, tasks: list[tuple[np.ndarray, int, int, int]], first_pass: int) -> None:
        table = np.array([(c.ctypes.data, len(c), *rest) for c, *rest in tasks], np.int64)
        self._tables += [table, *{id(task[0]): task[0] for task in tasks}.values()]
        frames = self.code.frames[first_pass:].ctypes.data
        self.steps.append(Phase(len(tasks), table.ctypes.data, frames))


plan_for = lru_cache(maxsize=64)(Plan)
