"""A user's linear map as a solve applies it: on canonical shapes, and with derivatives."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from .._problem.spaces import Parameter, Space
from .._support import torch_private
from .._support.tensors import detached, gradients_of, leaf, needs_grad, one_by_one, probe
from .binding import Binding
from .fingerprint import Fingerprint
from .stability import Watch


@dataclass(frozen=True)
class Side:
    """A map's arguments or its results: their shape and type for the user, and in the solve."""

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
class LinearMap:
    """A map on tensors of shape (samples, channels, *spatial), which does not mix the samples.

    Its domain is the images. Its codomain is the measurements of the data term's operator, or the
    sites of a regulariser's transform.
    """

    binding: Binding
    tensors: Mapping[str, Tensor]  # those of the operator's that it depends on
    domain: Side
    codomain: Side
    fingerprint: Fingerprint | None = None  # of a user's operator, which may change
    preconditioner: Tensor | None = None  # positive and detached; it broadcasts to the codomain
    watch: Watch | None = None  # is shown each image with its measurement
    one_sample: LinearMap | None = None  # the same map, on which its norm costs less to estimate

    def __call__(
        self, x: Tensor, adjoint: bool = False, tensors: Mapping[str, Tensor] | None = None
    ) -> Tensor:
        """Apply the operator or its adjoint, so that autograd and torch.func can follow."""
        tensors = self.tensors if tensors is None else tensors
        arguments = x, *tensors.values()
        if not needs_grad(arguments) and torch_private.is_eager(arguments):
            return self.apply(x, adjoint, tensors)
        return _Linear.apply(self, adjoint, *arguments)

    def apply(self, x: Tensor, adjoint: bool, tensors: Mapping[str, Tensor]) -> Tensor:
        source, target = (self.codomain, self.domain) if adjoint else (self.domain, self.codomain)
        found = self.binding.apply(x.reshape(source.shape).to(source.dtype), adjoint, tensors)
        found = found.reshape(target.working_shape).to(target.working_dtype)
        if self.watch and not adjoint:
            self.watch(x, found)
        return found

    @torch.no_grad()
    def reached(self) -> Tensor:
        """Tell which measurements depend on the image. A ray that misses it does not."""
        return self(probe(self.domain.blank(), seed=0).abs().to(self.domain.working_dtype)) != 0

    def expect_derivatives(self) -> None:
        """Note what the operator does now, for `check_unchanged`."""
        if self.fingerprint:
            with torch_private.without_transforms():
                self.fingerprint.take(self._responses)

    def check_unchanged(self) -> None:
        """Refuse a derivative that would be wrong."""
        if self.fingerprint:
            with torch_private.without_transforms():
                self.fingerprint.verify(self._responses)

    @torch.no_grad()
    def _responses(self) -> list[Tensor]:
        sides = (self.domain, False), (self.codomain, True)
        return [self.binding.apply(side.noise(), adjoint, {}) for side, adjoint in sides]

    def pull_back(
        self,
        x: Tensor | None,
        cotangent: Tensor,
        adjoint: bool,
        tensors: Mapping[str, Tensor],
        wanted: Collection[str],
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """Return the cotangents of the arguments of `apply`: of x, and of the `wanted` tensors.

        As ⟨h, Aᵀy⟩ = ⟨Ah, y⟩, only `forward` has to be differentiable: for a first derivative, only
        in those tensors.
        """
        if not wanted:
            return self(cotangent, not adjoint, tensors), {}
        assert x is not None
        image, dual = (cotangent, x) if adjoint else (x, cotangent)
        seen, found = self._by_autograd(image, dual, tensors, wanted)
        to_x = seen if adjoint else self(cotangent, True, tensors)
        return to_x, dict(zip(wanted, found, strict=True))

    def _by_autograd(
        self, image: Tensor, dual: Tensor, tensors: Mapping[str, Tensor], wanted: Collection[str]
    ) -> tuple[Tensor, Sequence[Tensor]]:
        """Return A image, and the gradients of ⟨A image, dual⟩ to some of A's tensors."""

        def seen(*values: Tensor) -> Tensor:
            return self.apply(image, False, {**tensors, **dict(zip(wanted, values, strict=True))})

        if not torch_private.has_values([image]):  # under torch.func, only its own vjp can nest
            found, pull_back, *_ = torch.func.vjp(seen, *(tensors[name] for name in wanted))
            return found, pull_back(dual.reshape(found.shape))
        if not torch.is_grad_enabled():
            image, tensors = image.detach(), detached(dict(tensors))
        with torch.enable_grad():
            leaves = [leaf(tensors[name]) for name in wanted]
            found = seen(*leaves)
        gradients = gradients_of([(found, dual.reshape(found.shape))], leaves)
        if not torch.is_grad_enabled():
            return found.detach(), gradients
        _require_twice_differentiable(gradients, [x for x in (image, dual) if x.requires_grad])
        return found, gradients


@dataclass(frozen=True, eq=False)
class LinearMaps:
    """The users' linear maps of one solve, each under the space that it leads to."""

    maps: Mapping[Space, LinearMap]

    def __getitem__(self, target: Space) -> LinearMap:
        return self.maps[target]

    @property
    def tensors(self) -> dict[Parameter, Tensor]:
        held = ((space, each.tensors) for space, each in self.maps.items())
        return {Parameter(space, name): x for space, own in held for name, x in own.items()}

    def expect_derivatives(self) -> None:
        for each in self.maps.values():
            each.expect_derivatives()

    def check_unchanged(self) -> None:
        for each in self.maps.values():
            each.check_unchanged()


def _require_twice_differentiable(gradients: Sequence[Tensor], factors: Sequence[Tensor]) -> None:
    """The gradients of ⟨A image, dual⟩ depend on both factors, unless autograd has lost one."""
    total = torch.stack([x.sum().real for x in gradients]).sum()
    if factors and not (
        total.requires_grad
        and all(
            x is not None
            for x in torch.autograd.grad(total, factors, None, True, allow_unused=True)
        )
    ):
        raise RuntimeError(
            "forward mode and second derivatives to an operator's parameters need a forward "
            "function that autograd can differentiate twice, in its argument too"
        )


class _Linear(torch.autograd.Function):
    """Applies an operator. Its rules are differentiable in turn."""

    @staticmethod
    def forward(of: LinearMap, adjoint: bool, x: Tensor, *tensors: Tensor) -> Tensor:
        of.expect_derivatives()
        return of.apply(x, adjoint, dict(zip(of.tensors, tensors, strict=True)))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.of, ctx.adjoint, x, *tensors = inputs
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(x if any(ctx.needs_input_grad[3:]) else None, *tensors)
        ctx.save_for_forward(x, *tensors)
        ctx.result = output.shape, output.dtype

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor | None) -> Any:
        (x, *saved), names = ctx.saved_tensors, ctx.of.tensors
        if cotangent is None:
            return (None,) * (3 + len(names))
        ctx.of.check_unchanged()
        wanted = list(compress(names, ctx.needs_input_grad[3:]))
        tensors = dict(zip(names, saved, strict=True))
        to_x, found = ctx.of.pull_back(x, cotangent, ctx.adjoint, tensors, wanted)
        return None, None, to_x, *map(found.get, names)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        torch_private.refuse_nested_forward_mode()
        (x, *saved), of, (_, _, of_x, *of_tensors) = ctx.saved_tensors, ctx.of, tangents
        tensors = dict(zip(of.tensors, saved, strict=True))
        varied = {name: t for name, t in zip(tensors, of_tensors, strict=True) if t is not None}
        found = x.new_zeros(ctx.result[0], dtype=ctx.result[1])
        if varied:  # J t is the gradient of ⟨Jᵀg, t⟩ to g

            def pulled(g: Tensor) -> dict[str, Tensor]:
                return of.pull_back(x, g, ctx.adjoint, tensors, varied)[1]

            (found,) = torch.func.vjp(pulled, found)[1](varied)
        return found if of_x is None else found + of(of_x, ctx.adjoint, tensors)

    @staticmethod
    def vmap(info: Any, in_dims: Any, of: LinearMap, adjoint: bool, *tensors: Tensor) -> Any:
        def function(*given: Tensor) -> tuple[Tensor]:
            return (_Linear.apply(of, adjoint, *given),)

        return one_by_one(function, info.batch_size, in_dims[2:], tensors)[0][0], 0
