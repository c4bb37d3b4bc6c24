"""The machine code that every thread runs, and the kernels between tensors and slots.

`layout` describes the tables that they read.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from . import jit
from .builder import KERNEL, Function, Value, module
from .layout import CALL_WORDS, TASK_WORDS, TENSOR_WORDS, Frame, Job

_FLUSH_DENORMALS = 0x8040  # in x86's MXCSR: flush results to zero, and read inputs as zero


@cache
def work_address() -> int:
    """Return the function that takes a job's tasks until none is left."""
    f = Function("work", ["ptr"], 4, jit.VECTOR_BYTES)
    (job,) = f.parameters
    worker = job.take(Job.NEXT_WORKER)
    with f.when(worker < job.read(Job.WORKERS)), _without_denormals(f), f.repeat() as only_while:
        index = job.take(Job.NEXT_TASK)
        only_while(index < job.read(Job.TASK_COUNT))
        _run_task(f, job, worker, job.read(Job.TASKS, "ptr").at(index * TASK_WORDS, "i64"))
    return jit.load(module(f), "work")[0]


@contextmanager
def _without_denormals(f: Function) -> Iterator[None]:
    """Values decay into denormals in flat regions, and x86 computes those very slowly."""
    if not jit.IS_X86:
        yield
        return
    get, put = "@llvm.x86.sse.stmxcsr", "@llvm.x86.sse.ldmxcsr"
    f.declarations |= {f"declare void {name}(ptr)" for name in (get, put)}
    usual, flushing = f.variable("i32"), f.variable("i32")
    f.call(get, usual.address)
    flushing.set(usual.get() | _FLUSH_DENORMALS)
    f.call(put, flushing.address)
    yield
    f.call(put, usual.address)


def _run_task(f: Function, job: Value, worker: Value, task: Value) -> None:
    """Make a task's calls in turn. It ends early once none of its planes is running."""
    calls, count, place = task.read(0, "ptr"), task.read(1), task.read(4)
    plane = job.read(Job.FIRST_PLANE) + task.read(2)
    planes = task.read(3).at_most(job.read(Job.PLANES) - plane)
    pitch, row_bytes, unit = (job.read(x) for x in (Job.PITCH_BYTES, Job.ROW_BYTES, Job.UNIT))
    workspace, zero = job.read(Job.WORKSPACE, "ptr"), f.constant(0)
    own = workspace.at(worker * job.read(Job.PRIVATE_BYTES), "i8")
    scratch_offset = job.read(Job.SCRATCH_OFFSET) + worker * job.read(Job.SCRATCH_BYTES)
    scratch, space = workspace.at(scratch_offset, "i8"), own.at(place * pitch, "i8")
    rows = own.at(job.read(Job.ROWS_OFFSET) + place * row_bytes, "i8")

    done, start, ran = (f.variable("i64") for _ in range(3))
    done.set(zero)
    with f.when(zero < planes), f.repeat() as only_while:
        only_while(done.get() < count)
        call = calls.at(done.get() * CALL_WORDS, "i64")
        done.set(done.get() + 1)
        frame = job.read(Job.FRAMES, "ptr").at(call.read(0), "i8")
        status = frame.read(Frame.STATUS)

        def run(first: Value, end: Value) -> None:
            with f.when(first < end):
                slots, row = space.at(first * pitch, "i8"), rows.at(first * row_bytes, "i8")
                work = plane + first, end - first, call.read(1), call.read(2)
                f.call(frame.read(Frame.KERNEL, "ptr").name, frame, job, slots, *work, scratch, row)
                ran.set(f.constant(1))

        # The kernel runs on each range of planes that have the frame's status, if it has one.
        start.set(zero)
        ran.set(zero)
        with f.when(~(status < 0)), f.loop(0, planes, unit) as n:
            is_other = rows.at(n * row_bytes, "i8").read().differs_from(status)
            with f.when(is_other):
                run(start.get(), n)
                start.set(n + unit)
        run(start.get(), planes)
        only_while(ran.get().differs_from(0) | status.differs_from(0))


@cache
def mover_address(kind: str, item_bytes: int) -> int:
    """Return the kernel that copies a tensor into a slot for "import", or back for "export"."""
    f = Function("move", KERNEL, item_bytes, jit.VECTOR_BYTES)
    frame, job, _, first_plane, planes, first, end, _, _ = f.parameters
    tensor = job.at(frame.read(Frame.OPERANDS + 1) * TENSOR_WORDS + Job.TENSORS, "i64")
    channels = job.read(Job.CHANNELS)
    size = (end.at_most(job.read(Job.PIXELS)) - first) * item_bytes  # without the padding
    f.declarations.add("declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)")
    with f.loop(0, planes) as n:
        plane = first_plane + n
        offset = plane // channels * tensor.read(1) + plane % channels * tensor.read(2)
        outer = tensor.read(0, "ptr").at(offset, "i8").at(first, f.real)
        inner = f.plane_of(0, n).at(first, f.real)
        target, source = (inner, outer) if kind == "import" else (outer, inner)
        f.call("@llvm.memcpy.p0.p0.i64", target, source, size, f.constant(0, "i1"))
    return jit.load(module(f), "move")[0]
