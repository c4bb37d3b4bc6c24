"""The base of every layer."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from .call import Energy, Recipe, as_solution, call, check_axis_weights
from .options import NAMES, Options, listing
from .request import working_dtype
from .solution import Solution
from .store import WeightStore, read_only
from .weights import PerAxis, Weight, describe, spread_axes


class Layer(WeightStore, Energy):
    """A model with its weights. It keeps nothing from one call to the next.

    Beside the keywords of `Options`, every layer takes `learnable`: True for all its weights, or
    the names of some. A learned weight stays positive under any optimiser step, and `layer.lam`
    reads its current value.
    """

    def __init__(
        self, weights: Mapping[str, Weight | PerAxis], keywords: Mapping[str, Any]
    ) -> None:
        keywords = dict(keywords)
        learnable = _learnable_names(keywords.pop("learnable", False), tuple(weights))
        for name in ("mask", "kernel", "init"):
            if name in keywords:
                raise TypeError(f"{name} belongs to the call: layer(f, {name}=...)")
        recipe = Recipe.of(type(self), keywords)
        check_axis_weights(recipe, spread_axes(weights))
        super().__init__(weights, learnable)
        self._names, self._learnable = tuple(weights), learnable
        self._recipe, self._keywords = recipe, repr(recipe.keywords)

    @property
    def options(self) -> Options:
        """The layer's keywords, read-only."""
        return self._recipe.options

    def forward(
        self,
        f: Tensor,
        *,
        mask: Tensor | None = None,
        kernel: Tensor | None = None,
        init: Solution | None = None,
        **weights: Weight | PerAxis | None,
    ) -> Tensor:
        """The minimiser, a tensor like f.

        Args:
            f: The data, of shape (..., C, *spatial). Each sample is its own problem.
            mask: The trust in each pixel, zero or more. Where it is zero f is ignored, even if NaN.
            kernel: A circular blur that the data term sees, with its centre at size // 2.
            init: An earlier solution to start from. No gradient flows into it.
            **weights: Weights that replace the layer's own in this call, such as `lam=net(f)`.
        """
        return self._call(f, weights, mask, kernel, init, False)

    def solve(
        self,
        f: Tensor,
        *,
        mask: Tensor | None = None,
        kernel: Tensor | None = None,
        init: Solution | None = None,
        **weights: Weight | PerAxis | None,
    ) -> Solution:
        """Like calling the layer, but returns the whole `Solution`."""
        return as_solution(self._recipe, self._call(f, weights, mask, kernel, init, True))

    def _call(
        self,
        f: Tensor,
        given: Mapping[str, Weight | PerAxis | None],
        mask: Tensor | None,
        kernel: Tensor | None,
        init: Solution | None,
        full: bool,
    ) -> Any:
        for name in given:
            if name not in self._names:
                raise TypeError(
                    f"a call of {type(self).__name__} takes {listing(self._names)}, 'mask', "
                    f"'kernel' and 'init', not {name!r}; options belong to the constructor"
                )
        dtype = working_dtype(f)
        weights = {}
        for name in self._names:
            value = given.get(name)
            weights[name] = self._weight(name, dtype) if value is None else value
        recipe = self._keywords if torch.compiler.is_compiling() else self._recipe
        return call(type(self), recipe, f, weights, mask, kernel, init, full)

    def replace(self, **changes: Any) -> Self:
        """A new layer with the current weights and keywords, but for `changes`."""
        arguments = self._recipe.keywords | {"learnable": self._learnable}
        with torch.no_grad():
            arguments |= {name: self._current(name) for name in self._names}
        build: Callable[..., Self] = type(self)
        own = next(iter(self.state_dict().values()))
        copy = build(**(arguments | changes)).train(self.training)
        if "learnable" not in changes:
            frozen = [name for name, each in self.named_parameters() if not each.requires_grad]
            for name, parameter in copy.named_parameters():
                parameter.requires_grad_(name not in frozen)
        return copy.to(own.device, None if own.dtype == torch.get_default_dtype() else own.dtype)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in NAMES or name in self._constants or name == "learnable":
            raise read_only(name)
        super().__setattr__(name, value)

    def extra_repr(self) -> str:
        shown = [f"{name}={describe(self._weight(name))}" for name in self._names]
        keywords = self._recipe.keywords
        if self._learnable:
            keywords["learnable"] = self._learnable == self._names or self._learnable
        return ", ".join(shown + [f"{name}={value!r}" for name, value in keywords.items()])


def _learnable_names(learnable: Any, names: Sequence[str]) -> tuple[str, ...]:
    if isinstance(learnable, bool):
        return tuple(names) if learnable else ()
    chosen = [learnable] if isinstance(learnable, str) else learnable
    if not isinstance(chosen, list | tuple | set) or any(each not in names for each in chosen):
        raise ValueError(
            f"learnable must be True, False or some of {listing(names)}, got {learnable!r}"
        )
    return tuple(name for name in names if name in chosen)
