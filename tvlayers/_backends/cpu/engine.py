"""Runs a routine on CPU tensors."""

import ctypes
import threading
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._ir.expr import Name
from ..._support.torch_private import is_lazy
from ..routine import Routine
from ..slots import ANY_STATUS, Pass, named_scalars, scalar_table
from . import runtime
from .layout import Job
from .plan import Phase, Plan, plan_for
from .transforms import by_library

KEPT_BYTES = 64 << 20  # fresh pages cost as much as many iterations, so small workspaces are kept
_kept = threading.local()


def run(
    routine: Routine, tensors: Mapping[Name, Tensor], like: Tensor, first: int
) -> dict[Name, Tensor]:
    shape, item_bytes = like.shape, like.element_size()
    plan = plan_for(routine, tuple(shape), item_bytes, torch.get_num_threads())
    results = {name: like.new_empty(shape) for name in routine.field_names}
    table = scalar_table(routine, like) if routine.scalar_names else like
    words = plan.header.copy()
    alive = []
    for use, name in plan.code.tensors:
        if use == "export":
            tensor = results[name]
        elif use == "export scalars":
            tensor = table[0]
        else:
            tensor = _readable(tensors[name], like, shape, whole_planes=use == "import")
        alive.append(tensor)
        sizes, strides = tensor.shape, tensor.stride()
        words += (
            tensor.data_ptr(),
            strides[0] * item_bytes * (sizes[0] > 1),
            strides[1] * item_bytes * (sizes[1] > 1),
        )

    workspace, address = _workspace(plan.bytes)
    words[Job.WORKSPACE] = address + plan.margin_bytes
    words[Job.FIRST_ITERATION] = first
    job: Any = (ctypes.c_int64 * len(words))()
    job[:] = words
    for plane in range(0, plan.planes, plan.group):
        planes, status, wanted = min(plan.group, plan.planes - plane), ANY_STATUS, True
        for step in plan.steps:
            if step.status != status:
                status = step.status
                wanted = status in _statuses(plan, workspace, planes)
            if wanted and isinstance(step, Phase):
                job[: Job.WORKSPACE] = 0, 0, step.task_count, step.tasks, step.frames, plane
                runtime.dispatch(job, plan.threads if step.task_count > 1 else 1)
            elif wanted and isinstance(step, Pass):
                _transform(plan, step, workspace, planes)
    if plan.bytes <= KEPT_BYTES:
        _kept.workspace = workspace, address
    return results | named_scalars(routine, table) if routine.scalar_names else results


def _statuses(plan: Plan, workspace: np.ndarray, planes: int) -> list[int]:
    """Return the status of each plane in a shared workspace."""
    start = plan.margin_bytes + plan.rows_offset
    return np.ndarray(planes, np.int64, workspace, start, (plan.row_bytes,)).tolist()


def _readable(tensor: Tensor, like: Tensor, shape: Sequence[int], whole_planes: bool) -> Tensor:
    """Return the tensor as the kernels read it. They trust addresses, so this checks it last."""
    sizes = tensor.shape
    if (
        tensor.dtype != like.dtype
        or not tensor.is_cpu
        or len(sizes) != len(shape)
        or sizes[0] not in (1, shape[0])
        or sizes[1] not in (1, shape[1])
    ):
        raise RuntimeError(f"a {tensor.dtype} tensor of shape {sizes} does not fit {shape}")
    if whole_planes and sizes[2:] != shape[2:]:
        tensor = tensor.expand(*sizes[:2], *shape[2:])
    if not (tensor.is_contiguous() or tensor[0, 0].is_contiguous()):
        tensor = tensor.contiguous()
    if is_lazy(tensor):
        return tensor.clone(memory_format=torch.contiguous_format)
    return tensor


def _workspace(size: int) -> tuple[np.ndarray, int]:
    """Return aligned memory and its address. Its contents never reach a result."""
    kept = vars(_kept).pop("workspace", None)  # taken out, in case a signal handler calls us too
    if kept is not None and len(kept[0]) >= size:
        return kept
    memory = np.empty(size + 64, dtype=np.uint8)
    memory = memory[-memory.ctypes.data % 64 :][:size]
    return memory, memory.ctypes.data


def _transform(plan: Plan, step: Pass, workspace: np.ndarray, planes: int) -> None:
    def view(slot: int) -> np.ndarray:
        start = plan.margin_bytes + slot * plan.slot_bytes
        memory = workspace[start : start + planes * plan.pitch * plan.item_bytes]
        padded = memory.view(f"f{plan.item_bytes}").reshape(planes, plan.pitch)
        return padded[:, : plan.pixels].reshape(planes, *plan.spatial)

    source = view(step.reads[0])
    target = source if step.writes == step.reads else view(step.writes[0])
    by_library(str(step.what), source, target)
