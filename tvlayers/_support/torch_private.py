"""What the package takes from torch's private API, looked up so that a loss is named at once."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from importlib import import_module
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from .contexts import holding


def _private(path: str, module: str = "torch") -> Any:
    try:
        return attrgetter(path)(import_module(module))
    except (AttributeError, ImportError) as error:
        raise ImportError(
            f"tvlayers needs {module}.{path}, which torch {torch.__version__} does not have: "
            "update tvlayers, or install a torch from 2.8 to 2.14"
        ) from error


below_autograd = _private("_C._AutoDispatchBelowAutograd")
is_script_tracing = _private("_C._is_tracing")
tree_map_only = _private("utils._pytree.tree_map_only")
register_pytree_node = _private("utils._pytree.register_pytree_node")
GetAttrKey = _private("utils._pytree.GetAttrKey")
current_backward_pass = _private("_C._current_graph_task_id")
_top_hooks = _private("_C._autograd._top_saved_tensors_default_hooks")
_pop_hooks = _private("_C._autograd._pop_saved_tensors_default_hooks")
_push_hooks = _private("_C._autograd._push_saved_tensors_default_hooks")
assert_in_graph = _private("_assert_async")
_is_batched = _private("_C._functorch.is_batchedtensor")
is_vectorised = _private("_C._functorch.is_legacy_batchedtensor")  # as by `is_grads_batched`
_transforms_active = _private("_C._are_functorch_transforms_active")
_transforms = _private("_C._functorch.get_interpreter_stack")
_clear_transforms = _private("temporarily_clear_interpreter_stack", "torch._functorch.pyfunctorch")
_is_wrapped = _private("_C._functorch.is_functorch_wrapped_tensor")
_unwrapped = _private("_C._functorch.get_unwrapped")
_dispatch_modes = _private("_C._len_torch_dispatch_stack")
_dispatch_mode = _private("_C._get_dispatch_mode")
_is_zero_tensor = _private("Tensor._is_zerotensor")
_TRACERS = [_private(f"_C._TorchDispatchModeKey.{key}") for key in ("PROXY", "FAKE")]
_REAL = (Tensor, torch.nn.Parameter)
_private("autograd.forward_ad._current_level")
_blind = ContextVar("tvlayers_blind", default=False)


def is_tracing() -> bool:
    """Tell whether a compiler or an exporter is recording the operations."""
    return bool(
        torch.compiler.is_compiling()
        or is_script_tracing()
        or (_dispatch_modes() and any(map(_dispatch_mode, _TRACERS)))
    )


def is_plain(tensor: Any) -> bool:
    """Tell whether a tensor is an ordinary one, and no stand-in of a tracer or a transform."""
    return type(tensor) in _REAL and not _is_wrapped(tensor)


def has_values(tensors: Iterable[Tensor]) -> bool:
    """Tell whether the tensors are real, so that Python may branch on what they hold."""
    if is_tracing() or _transforms_active():
        return False
    for tensor in tensors:  # noqa: SIM110 (every call comes here, and a generator is slower)
        if type(tensor) not in _REAL or tensor.is_meta:
            return False
    return True


def is_readable(tensor: Tensor) -> bool:
    """Tell whether Python may look at its values without waiting for a device."""
    return tensor.is_cpu and has_values([tensor])


def is_capturing(device: torch.device) -> bool:
    """Tell whether a CUDA graph is being captured, during which nothing may be read back."""
    if device.type != "cuda":
        return False
    with torch.cuda.device(device):
        return torch.cuda.is_current_stream_capturing()


def as_if_captured() -> AbstractContextManager[None]:
    """Make the solves within go the way that they would in a capture: without a look at a value."""
    return holding(_blind, True)


def can_look(tensor: Tensor) -> bool:
    """Tell whether Python may look at a tensor's values, if need be by waiting for its device."""
    return has_values([tensor]) and not (_blind.get() or is_capturing(tensor.device))


def unwrapped(tensor: Tensor) -> Tensor | None:
    """Return the values behind any transforms of torch.func, or None if there are none to see."""
    if is_tracing():
        return None
    tensor = inner_tensor(tensor)
    real = type(tensor) in _REAL and not tensor.is_meta
    return tensor if real and not (_blind.get() or is_capturing(tensor.device)) else None


def is_eager(tensors: Iterable[Tensor]) -> bool:
    """Tell whether the tensors are real and nobody needs to see the solve as an operator."""
    level = torch.autograd.forward_ad._current_level
    return has_values(tensors) and level < 0 and not _dispatch_modes()


def forward_mode_depth() -> int:
    """Count the forward-mode transforms of torch.func that are active."""
    return sum(each.key().name == "Jvp" for each in _transforms() or ())


def refuse_nested_forward_mode() -> None:
    """torch does not differentiate a custom forward-mode rule in forward mode, and gives zero."""
    if forward_mode_depth() > 1:
        raise RuntimeError(
            "torch cannot nest forward mode through a fused solve: make one of the two derivatives "
            "a reverse one, as torch.func.hessian does"
        )


def without_transforms() -> AbstractContextManager[None]:
    """Suspend the transforms of torch.func, so that new tensors are ordinary ones."""
    return _clear_transforms()


def _layers(tensor: Tensor) -> list[Tensor]:
    """List a tensor, and those within it that the transforms of torch.func have wrapped."""
    return [tensor, *_layers(_unwrapped(tensor))] if _is_wrapped(tensor) else [tensor]


def inner_tensor(tensor: Tensor) -> Tensor:
    """Return the ordinary tensor behind any transforms of torch.func."""
    return _layers(tensor)[-1] if _is_wrapped(tensor) else tensor


def is_batched(tensor: Tensor) -> bool:
    return any(map(_is_batched, _layers(tensor)))


def is_differentiated(tensor: Tensor) -> bool:
    """Tell whether any derivative to a tensor may be asked for. Outer tangents cannot be seen."""
    if torch.autograd.forward_ad._current_level >= 0:
        has_tangent = torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None
        if has_tangent or len(_layers(tensor)) > 2:  # which takes two transforms
            return True
    return torch.is_grad_enabled() and any(each.requires_grad for each in _layers(tensor))


def is_lazy(tensor: Tensor) -> bool:
    """Tell whether its memory does not hold its values: it is negated, or zero, by a flag."""
    return tensor.is_neg() or _is_zero_tensor(tensor)


def tensor_tables(module: torch.nn.Module) -> tuple[dict[str, Any], ...]:
    """Return the tables in which a module itself keeps tensors."""
    return module._parameters, module._buffers, vars(module)


def has_call_hooks(module: torch.nn.Module) -> bool:
    return bool(module._forward_hooks or module._forward_pre_hooks)


def shallow_copy(module: torch.nn.Module) -> torch.nn.Module:
    """Return a module with the same tensors and submodules, in tables of its own."""
    twin = object.__new__(type(module))  # `copy.copy` refuses a module with parametrizations
    tables = {name: vars(module)[name].copy() for name in ("_parameters", "_buffers", "_modules")}
    vars(twin).update(vars(module) | tables)
    return twin


@contextmanager
def without_saved_tensor_hooks() -> Iterator[None]:
    """Remove this thread's hooks for a while. torch.func refuses even hooks that do nothing."""
    removed = []
    while hooks := _top_hooks(False):
        removed.append(hooks)
        _pop_hooks()
    try:
        yield
    finally:
        for hooks in reversed(removed):
            _push_hooks(*hooks)


def while_loop() -> Callable[..., Any]:
    return _private("while_loop_op", "torch._higher_order_ops.while_loop")


def are_dynamic(sizes: Iterable[int]) -> bool:
    """Tell whether a program is being exported that must serve other values of these sizes too."""
    if not torch.compiler.is_exporting():
        return False
    from torch.fx.experimental.symbolic_shapes import has_static_value  # slow to import

    return not all([has_static_value(n) for n in sizes])  # noqa: C419 (for Dynamo)


def pinned(number: Any) -> Any:
    """Return the value of a number that Dynamo has made symbolic."""
    from torch.fx.experimental.symbolic_shapes import guard_scalar  # slow to import

    return guard_scalar(number)
