"""What `solve` returns."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._support import torch_private


class Certificate(NamedTuple):
    """The figures of a `Solution`."""

    energy: Tensor
    gap: Tensor
    error_bound: Tensor
    iterations: Tensor
    converged: Tensor
    error_estimate: Tensor

    def after(self, earlier: "Certificate", carried: Tensor) -> "Certificate":
        """Combine with the certificate of the solve that gave this one its data.

        The error that comes from there is at most `carried`.
        """
        return self._replace(
            error_bound=self.error_bound + carried,
            iterations=self.iterations.maximum(earlier.iterations),
            converged=self.converged & earlier.converged,
            error_estimate=self.error_estimate.hypot(earlier.error_estimate),
        )


@dataclass(frozen=True, eq=False)
class Solution:
    """A solve's result, its parts, and per sample how good it is.

    The images carry gradients. The figures do not; their shape is that of the batch axes. Pass a
    solution as `init=` to start a later call from it.

    Attributes:
        u: What the layer returns.
        residual: f - u, the noise or texture. With an operator or coefficients A it is f - Au, and
            a background is taken off it.
        energy: The model's energy at the result.
        gap: The duality gap: the minimum is at least `energy - gap`. Infinite if there is none.
            For InfConv and TGV the duals must first be made feasible, which loosens it. It is that
            of TV-Stokes' second step, and with `bregman` it and the energy are the last round's.
        error_bound: A proven bound on the root-mean-square distance from `u` to the minimiser.
            Infinite where there is no proof. It allows for rounding, and covers all of Bregman's
            rounds. For TV-Stokes it includes the first step's error times `lam / eps`.
        error_estimate: The relative error ‖u - u*‖ / ‖f - u*‖, where u* is the minimiser. It is
            a proven bound if a default call has stopped on one, and otherwise an estimate. It is
            None in a solution that a release before 0.3 has stored.
        iterations: How many ran on the finest grid, for the channel that took the most.
        converged: Whether `tol` was met. For a default call it is whether the estimate is 1% at
            most, and for a fixed count whether a `tol` of 1e-4 would have been met.
        cartoon: InfConv's piecewise constant part, with zero mean.
        smooth: InfConv's smooth part.
        slope: TGV's vector field, of shape (..., C, dims, *spatial).
        normal: TV-Stokes' field of normals, of shape (..., C, dims, *spatial).
        parts: Those of your own regulariser that have other names than these four.
    """

    u: Tensor
    residual: Tensor
    energy: Tensor
    gap: Tensor
    error_bound: Tensor
    iterations: Tensor
    converged: Tensor
    cartoon: Tensor | None = None
    smooth: Tensor | None = None
    slope: Tensor | None = None
    normal: Tensor | None = None
    _state: tuple[Tensor, ...] = field(default=(), repr=False)
    _origin: str = field(default="", repr=False)
    parts: dict[str, Tensor] | None = field(default=None, repr=False)
    error_estimate: Tensor | None = None

    def to(self, device: torch.device | str, non_blocking: bool = False) -> "Solution":
        """Move to another device. Lightning calls this on what `predict_step` returns."""
        fields = torch_private.tree_map_only(
            Tensor, lambda x: x.to(device, non_blocking=non_blocking), vars(self)
        )
        return Solution(**fields)


def assembled(results: Sequence[Tensor], part_names: Sequence[str], origin: str) -> Solution:
    """Build a `Solution` from the tensors that `call` returns."""
    names = "u", "residual", *Certificate._fields[:-1]
    fields: dict[str, Any] = dict(zip(names, results, strict=False))
    parts = dict(zip(part_names, results[len(names) :], strict=False))
    fields |= {n: parts.pop(n) for n in ("cartoon", "smooth", "slope", "normal") if n in parts}
    state = tuple(results[len(names) + len(part_names) : -1])
    return Solution(
        **fields, _state=state, _origin=origin, parts=parts or None, error_estimate=results[-1]
    )


def _flatten_with_keys(solution: Solution) -> tuple[list[tuple[Any, Any]], list[str]]:
    names = [name for name, v in vars(solution).items() if v is not None and name != "_origin"]
    # Programs that release 0.2 exported refuse an input with one more leaf. So the estimate is one
    # only on its way out of a tracer or a transform.
    if torch_private.is_plain(solution.error_estimate):
        names.remove("error_estimate")
    leaves = [(torch_private.GetAttrKey(name), getattr(solution, name)) for name in names]
    return leaves, [solution._origin, *names]


def _flatten(solution: Solution) -> tuple[list[Any], list[str]]:
    leaves, context = _flatten_with_keys(solution)
    return [leaf for _, leaf in leaves], context


def _unflatten(leaves: Iterable[Any], context: list[str]) -> Solution:
    return Solution(**dict(zip(context[1:], leaves, strict=True)), _origin=context[0])


# So that vmap and exported programs can take and return a Solution.
torch_private.register_pytree_node(
    Solution,
    _flatten,
    _unflatten,
    serialized_type_name="tvlayers.Solution",
    flatten_with_keys_fn=_flatten_with_keys,
)
