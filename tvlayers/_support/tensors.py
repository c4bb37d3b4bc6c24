"""Small functions of tensors that may be complex, and whose first axis is the batch."""

import cmath
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from .constants import from_host
from .torch_private import without_transforms

Tensors = dict[Any, Tensor]  # by their names in graphs


def needs_grad(tensors: Iterable[Tensor]) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def savable(x: Tensor) -> Tensor:
    """Copy a tensor that was made in inference mode, as autograd could not save it."""
    return x.clone() if x.is_inference() and not torch.is_inference_mode_enabled() else x


def squared(x: Tensor) -> Tensor:
    """Return the modulus squared, which unlike `abs` is smooth at zero."""
    return x.real.square() + x.imag.square() if x.is_complex() else x.square()


def by_parts(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Apply a real linear map to a tensor, or to its real and imaginary parts."""
    return torch.complex(function(x.real), function(x.imag)) if x.is_complex() else function(x)


def probe(like: Tensor, seed: int) -> Tensor:
    """Return noise that is the same on every device and for every sample.

    It does not touch torch's own random state.
    """

    def drawn() -> Tensor:
        generator = torch.Generator().manual_seed(seed)
        dtype = torch.complex64 if like.is_complex() else torch.float32
        with without_transforms():  # vmap refuses random numbers
            noise = torch.randn(like.shape[1:], generator=generator, dtype=dtype, device="cpu")
        return noise.to(like.dtype)

    noise = from_host(("probe", seed, like.shape[1:]), like, drawn)
    return noise.expand(like.shape).clone(memory_format=torch.contiguous_format)


def inner(a: Tensor, b: Tensor) -> Tensor:
    """Return the real inner product of each sample, with as many axes as the inputs."""
    return (a.conj() * b).real.sum(tuple(range(1, a.ndim)), keepdim=True)


def length(x: Tensor) -> Tensor:
    """Return the Euclidean norm of each sample, with as many axes as x."""
    parts = torch.view_as_real(x.resolve_conj()) if x.is_complex() else x  # many times faster
    return per_sample(torch.linalg.vector_norm(parts, dim=tuple(range(1, parts.ndim))), x)


def is_finite(x: Tensor) -> bool:
    """Tell whether all values are. A sum is quicker than that test, but may overflow."""
    return cmath.isfinite(x.detach().sum().item()) or bool(x.isfinite().all())


def is_outlying(x: Tensor, image: Tensor) -> Tensor:
    """Tell where |x - mean| > 3 max |image - mean| in a plane. No fill of a hole overshoots so."""
    axes, image = tuple(range(2, image.ndim)), image.detach()
    mean = image.mean(axes, keepdim=True)
    return (x.detach() - mean).abs() > 3 * (image - mean).abs().amax(axes, keepdim=True)


def per_sample(values: Tensor, like: Tensor) -> Tensor:
    """Shape one value per sample so that it broadcasts to `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def detached(tensors: Tensors) -> Tensors:
    return {name: x.detach() for name, x in tensors.items()}


def leaf(x: Tensor) -> Tensor:
    """Return an alias of x to differentiate by, which stays part of any graph that x is in."""
    return x.view_as(x) if x.requires_grad else x.detach().requires_grad_()


def gradients_of(pairs: Iterable[tuple[Tensor, Tensor]], leaves: list[Tensor]) -> list[Tensor]:
    """Pull back the cotangent in each pair from its result. In grad mode, autograd records that."""
    followed = [pair for pair in pairs if pair[0].requires_grad]
    found: Iterable[Tensor | None] = [None] * len(leaves)
    if followed and leaves:
        results, cotangents = zip(*followed, strict=True)
        recorded = torch.is_grad_enabled()
        found = torch.autograd.grad(results, leaves, cotangents, True, recorded, allow_unused=True)
    return [torch.zeros_like(x) if g is None else g for x, g in zip(leaves, found, strict=True)]


def summed_to(like: Tensor, x: Tensor) -> Tensor:
    """Sum each plane of x over the axes along which `like` broadcasts."""
    return x.sum_to_size(*x.shape[:2], *like.shape[2:])


def one_by_one(
    function: Callable[..., Sequence[Tensor]],
    size: int,
    in_dims: Sequence[int | None],
    tensors: Sequence[Tensor],
) -> tuple[tuple[Tensor, ...], int]:
    """Apply a function under vmap, to one index of its axis at a time."""
    pairs = list(zip(tensors, in_dims, strict=True))
    results = (
        function(*(x if d is None else x.select(d, n) for x, d in pairs)) for n in range(size)
    )
    return tuple(map(torch.stack, zip(*results, strict=True))), 0
