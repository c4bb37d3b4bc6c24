"""An operator as a solve applies it: on canonical shapes, and with derivatives."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from .._support.tensors import needs_grad, probe
from .bound import BoundOperator
from .fingerprint import Fingerprint
from .stability import Watch


@dataclass(frozen=True)
class Side:
    """The images or the measurements: their shape and type for the operator, and in the solve."""

    shape: torch.Size
    dtype: torch.dtype
    working_shape: torch.Size
    working_dtype: torch.dtype
    device: torch.device

    def blank(self) -> Tensor:
        """Return a tensor with the shape and type that the solve sees, which takes no memory."""
        zero = torch.zeros((), dtype=self.working_dtype, device=self.device)
        return zero.expand(self.working_shape)

    def noise(self) -> Tensor:
        """Return the same noise every time, with the shape and type that the operator takes."""
        return probe(self.blank(), seed=0).reshape(self.shape).to(self.dtype)


@dataclass(frozen=True, eq=False)
class Measurement:
    """An operator on tensors of shape (samples, channels, *spatial), which it does not mix."""

    bound: BoundOperator
    tensors: Mapping[str, Tensor]  # those of the operator's that it depends on
    image: Side
    data: Side
    fingerprint: Fingerprint | None = None  # of a user's operator, which may change
    preconditioner: Tensor | None = None  # positive and detached; it broadcasts to the data
    watch: Watch | None = None  # is shown each image with its measurement

    def __call__(self, x: Tensor, adjoint: bool = False) -> Tensor:
        """Apply the operator or its adjoint, so that autograd can follow."""
        if not needs_grad((x, *self.tensors.values())):
            return self.apply(x, adjoint, self.tensors)
        return _Linear.apply(self, adjoint, x, *self.tensors.values())

    def apply(self, x: Tensor, adjoint: bool, tensors: Mapping[str, Tensor]) -> Tensor:
        source, target = (self.data, self.image) if adjoint else (self.image, self.data)
        found = self.bound.apply(x.reshape(source.shape).to(source.dtype), adjoint, tensors)
        found = found.reshape(target.working_shape).to(target.working_dtype)
        if self.watch and not adjoint:
            self.watch(x, found)
        return found

    @torch.no_grad()
    def reached(self) -> Tensor:
        """Tell which measurements depend on the image. A ray that misses it does not."""
        return self(probe(self.image.blank(), seed=0).abs().to(self.image.working_dtype)) != 0

    def expect_backward(self) -> None:
        """Note what the operator does now, for `check_backward`."""
        if self.fingerprint:
            self.fingerprint.take(self._responses)

    def check_backward(self) -> None:
        """Refuse a backward pass that would give a wrong gradient."""
        if torch.is_grad_enabled():
            raise RuntimeError(
                "a solve with an operator has no second derivatives: drop create_graph"
            )
        if self.fingerprint:
            self.fingerprint.verify(self._responses)

    @torch.no_grad()
    def _responses(self) -> list[Tensor]:
        sides = (self.image, False), (self.data, True)
        return [self.bound.apply(side.noise(), adjoint, self.tensors) for side, adjoint in sides]

    def pull_back(
        self,
        x: Tensor | None,
        cotangent: Tensor,
        adjoint: bool,
        tensors: Mapping[str, Tensor],
        wanted: Collection[str],
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """Return the cotangents of the arguments of `apply`: of x, and of the `wanted` tensors.

        As ⟨h, Aᵀy⟩ = ⟨Ah, y⟩, only `forward` has to be differentiable, and only in those tensors.
        """
        if not wanted:
            return self.apply(cotangent, not adjoint, tensors), {}
        assert x is not None
        image, dual = (cotangent, x) if adjoint else (x, cotangent)
        leaves = {name: t.detach().requires_grad_(name in wanted) for name, t in tensors.items()}
        with torch.enable_grad():
            seen = self.apply(image, False, leaves)
        found = torch.autograd.grad(
            seen,
            [leaves[name] for name in wanted],
            dual.reshape(seen.shape),
            materialize_grads=True,
        )
        to_x = seen.detach() if adjoint else self.apply(cotangent, True, tensors)
        return to_x, dict(zip(wanted, found, strict=True))


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, of: Measurement, adjoint: bool, x: Tensor, *tensors: Tensor) -> Tensor:
        ctx.of, ctx.adjoint = of, adjoint
        of.expect_backward()
        ctx.save_for_backward(x if any(ctx.needs_input_grad[3:]) else None, *tensors)
        return of.apply(x, adjoint, of.tensors)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> Any:
        (x, *saved), names = ctx.saved_tensors, ctx.of.tensors
        ctx.of.check_backward()
        wanted = list(compress(names, ctx.needs_input_grad[3:]))
        tensors = dict(zip(names, saved, strict=True))
        to_x, found = ctx.of.pull_back(x, cotangent, ctx.adjoint, tensors, wanted)
        return None, None, to_x, *map(found.get, names)
