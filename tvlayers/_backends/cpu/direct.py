"""One-dimensional ROF, exactly and in linear time, by dynamic programming (Johnson 2013).

Going right, the derivative of the best energy so far is kept as a function of the last value. It
is piecewise linear and clipped to ± the weight, and where it is clipped the signal jumps.
"""

import ctypes
import math
from enum import IntEnum
from functools import cache

import numpy as np

from .. import PROVEN_CPU
from . import jit, runtime
from .builder import Function, Value, Variable, module

SAMPLES_PER_THREAD = 1 << 15
_KNOT = 3  # numbers: its position, and the change of slope and intercept there


class _Job(IntEnum):
    """`_run` and the kernel talk through these 64-bit words."""

    NEXT_ROW = 0
    NEXT_WORKER = 1
    WORKERS = 2
    ROWS = 3
    LENGTH = 4
    SIGNALS = 5
    RESULTS = 6
    WEIGHTS = 7
    WEIGHT_STRIDE = 8  # items from one row's to the next
    SCRATCH = 9
    SCRATCH_STRIDE = 10  # doubles from one worker's to the next


def _denoise_rows(code: Function, stored: str) -> None:
    """Write the kernel, which computes in doubles, whatever type is `stored`."""
    (job,) = code.parameters
    rows, n, weight_stride = map(job.read, (_Job.ROWS, _Job.LENGTH, _Job.WEIGHT_STRIDE))
    signals, results, weights, scratch = (
        job.read(word, "ptr") for word in (_Job.SIGNALS, _Job.RESULTS, _Job.WEIGHTS, _Job.SCRATCH)
    )
    worker = job.take(_Job.NEXT_WORKER)
    bounds = scratch.at(worker * job.read(_Job.SCRATCH_STRIDE), "double")
    knots = bounds.at(n * 2, "double")
    first, last = code.variable("i64"), code.variable("i64")
    ceiling, before, slope, intercept, value = (code.variable("double") for _ in range(5))
    zero = code.constant(0, "double")

    def read(array: Value, index: Value) -> Value:
        x = array.read(index, stored)
        return x.as_real("double")

    def write(index: Value, x: Value) -> None:
        results.write(index, x.as_real(stored))

    def forget() -> None:
        first.set(n + 1)
        last.set(n)
        before.set(zero)

    def clip(end: Variable, side: int, f: Value, limit: Value) -> Value:
        """Drop the knots beyond side * limit from that end, and add one where it is reached."""
        slope.set(zero + 1)
        intercept.set(before.get() * side - f)
        with code.repeat() as only_while:
            only_while(first.get() < last.get() + (side < 0))  # the left end's new knot stays
            place, steeper, higher = (knots.read(end.get() * _KNOT + k, "double") for k in range(3))
            only_while(limit < (slope.get() * place + intercept.get()) * side)
            slope.set(slope.get() - steeper * side)
            intercept.set(intercept.get() - higher * side)
            end.set(end.get() - side)
        rest = limit * side - intercept.get()
        end.set(end.get() + side)
        knot = rest / slope.get(), slope.get() * -side, rest * side
        for k, number in enumerate(knot):
            knots.write(end.get() * _KNOT + k, number)
        return knot[0]

    with code.when(worker < job.read(_Job.WORKERS)), code.repeat() as only_while:
        row = job.take(_Job.NEXT_ROW)
        only_while(row < rows)
        start, weight = row * n, weights.at(row * weight_stride, stored)
        # No larger weight changes the result, and a huge one would swamp f in the sums below.
        ceiling.set(zero)
        with code.loop(0, n) as i:
            rise = read(signals, start + i) - read(signals, start)
            ceiling.set(ceiling.get() - rise.at_most(-rise) * 2 + read(weight, i) * 0)
        with code.when(~(ceiling.get() < math.inf)), code.loop(0, n) as i:
            write(start + i, zero * math.inf)
        with code.when(ceiling.get() < math.inf):
            forget()
            with code.loop(0, n) as i:
                limit = code.select(i + 1 < n, read(weight, i).at_most(ceiling.get()), zero)
                f = read(signals, start + i)
                low = clip(first, -1, f, limit)
                bounds.write(i * 2, low)
                with code.when(zero < limit):
                    bounds.write(i * 2 + 1, clip(last, 1, f, limit))
                    before.set(limit)
                with code.when(~(zero < limit)):
                    bounds.write(i * 2 + 1, low)
                    forget()
            value.set(zero)
            with code.loop(0, n) as back:
                i = n - back - 1
                low, high = (bounds.read(i * 2 + side, "double") for side in (0, 1))
                value.set(code.select(value.get() < low, low, value.get()).at_most(high))
                write(start + i, value.get())


@cache
def _kernel(dtype: np.dtype) -> int:
    code = Function("direct", ["ptr"], 8, 8)
    _denoise_rows(code, "double" if dtype == np.float64 else "float")
    (kernel,) = jit.load(module(code), "direct", optimise=True)
    if not PROVEN_CPU:
        step = np.array([[0, 0, 1, 1]], dtype)
        u = _run(kernel, step, np.full_like(step, 0.5), 1)
        if not np.allclose(u, [0.25, 0.25, 0.75, 0.75]):
            raise RuntimeError(
                "the direct solver is wrong on this platform: use solver='multigrid'"
            )
    return kernel


def _run(kernel: int, f: np.ndarray, weight: np.ndarray, threads: int) -> np.ndarray:
    rows, n = f.shape
    u, scratch = np.empty_like(f), np.empty((threads, 2 * n + (2 * n + 3) * _KNOT))
    job = (ctypes.c_int64 * len(_Job))()
    job[_Job.WORKERS], job[_Job.ROWS], job[_Job.LENGTH] = threads, rows, n
    job[_Job.SIGNALS], job[_Job.RESULTS] = f.ctypes.data, u.ctypes.data
    job[_Job.WEIGHTS] = weight.ctypes.data
    job[_Job.WEIGHT_STRIDE] = weight.strides[0] // weight.itemsize
    job[_Job.SCRATCH], job[_Job.SCRATCH_STRIDE] = scratch.ctypes.data, scratch.shape[1]
    runtime.dispatch(job, threads, kernel)
    return u


def denoise_rows(f: np.ndarray, weight: np.ndarray, threads: int) -> np.ndarray:
    """Minimise ½‖u - f‖² + Σ weight[i] |u[i + 1] - u[i]| for each row."""
    f = np.ascontiguousarray(f)
    distinct = weight if weight.strides[0] else weight[:1]
    weight = np.broadcast_to(np.ascontiguousarray(distinct, f.dtype), f.shape)
    threads = max(1, min(threads, len(f), f.size // SAMPLES_PER_THREAD))
    return _run(_kernel(f.dtype), f, weight, threads)
