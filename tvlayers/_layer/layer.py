"""The base of every layer."""

import ast
import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import torch
from torch import Tensor

from .._linops.stacks import in_one_piece
from .._problem.grid.terms import Grid, Term
from .._support.checks import working_dtype
from . import fx, usage_warnings
from .bounds import Bounds
from .call import call
from .minimise import with_bregman
from .model import Model, model_for, register
from .options import CALL_ARGUMENTS, NAMES, SHARED_NAMES, Options, listing
from .solution import Solution, assembled
from .store import WeightStore, read_only
from .weights import PerAxis, Weight, describe, spread_axes


class _WeightNames:
    """Lets a class answer `weight_names` too. A layer holds its own."""

    def __get__(self, layer: Any, kind: type["Layer"]) -> tuple[str, ...]:
        terms = () if kind.terms is Layer.terms else kind.terms(Grid((1.0, 1.0)))
        return tuple(dict.fromkeys(term.weight for term in terms))


class Layer(WeightStore):
    """A regulariser with its weights. It keeps nothing from one call to the next.

    To write your own, subclass it and define `terms`.

    Args:
        weights: The value of each weight that the terms name.
        **options: The options that the layers share, such as `dims`, `tol` and `learnable`.

    Example:
        >>> class Stripes(tvlayers.Layer):
        ...     @staticmethod
        ...     def terms(grid):
        ...         return [tvlayers.Term("along", [grid.forward(grid.u, 1)])]
        >>> Stripes({"along": 0.25})(torch.eye(2)).round(decimals=2)
        tensor([[0.7500, 0.2500],
                [0.2500, 0.7500]])
    """

    weight_names = _WeightNames()

    _switched_off_by: ClassVar[tuple[str, ...]] = ()  # weights of which one zero makes u equal f
    _summands: ClassVar[tuple[str, ...]] = ()  # parts that add up to u; the last has its mean

    # For the two models whose data term is not the usual one.
    _minimise = staticmethod(with_bregman)
    _constants: ClassVar[Mapping[str, Any]] = {}  # their own keywords, each with its check
    _data_weights: ClassVar[tuple[str, ...]] = ()  # those that no term names
    _data_orders: ClassVar[Mapping[str, int]] = {}  # derivatives in what a weight is set against
    _refused: ClassVar[tuple[str, ...]] = ()  # options, or arguments of the call
    _vector_parts: ClassVar[tuple[str, ...]] = ()  # beside the unknowns
    _sobolev: ClassVar[bool] = False
    _key: ClassVar[str]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls._key = register(cls)

    def __init__(self, weights: Mapping[str, Weight | PerAxis], /, **options: Any) -> None:
        if not isinstance(weights, Mapping):
            raise TypeError(f"weights must map names to values, as {{'lam': 0.1}}, got {weights!r}")
        learnable = _learnable_names(options.pop("learnable", False), tuple(weights))
        for name in CALL_ARGUMENTS:
            if name in options:
                raise TypeError(f"{name} belongs to the call: layer(f, {name}=...)")
        model = model_for(type(self), options)
        _check_names(model, tuple(weights))
        model.check_per_axis(spread_axes(weights))
        super().__init__(weights, learnable)
        self._names, self._learnable = tuple(weights), learnable
        self._adopt(model)

    def _adopt(self, model: Model) -> None:
        self._model, self._keywords = model, model.literal
        empty = torch.empty(0, 1, *[1] * model.options.dims, device="cpu")
        self._part_names = tuple(model.blank_parts(empty))
        vars(self)["weight_names"] = tuple(n for n in self._names if n in model.weight_names)

    @staticmethod
    def terms(grid: Grid) -> list[Term]:
        """The regulariser: the sum of these terms."""
        raise TypeError("a Layer needs a regulariser: subclass it and define terms(grid)")

    @staticmethod
    def parts(u: Tensor, /, **unknowns: Tensor) -> dict[str, Tensor]:
        """What a `Solution` shows beside u. By default, the unknowns from `grid.unknown`.

        u has the shape (batch, channels, *spatial), and a vector its components after the channels.
        """
        return unknowns

    @property
    def options(self) -> Options:
        """The layer's keywords, read-only."""
        return self._model.options

    def forward(
        self,
        f: Tensor,
        *,
        mask: Tensor | None = None,
        kernel: Tensor | None = None,
        operator: Any = None,
        coefficients: Tensor | None = None,
        background: Tensor | float | None = None,
        direction: Tensor | None = None,
        bounds: Bounds | None = None,
        init: Solution | Tensor | None = None,
        **weights: Weight | PerAxis | None,
    ) -> Tensor:
        """Return the minimiser: a tensor like f, or with an operator like its adjoint of f.

        Args:
            f: The data, of shape (..., C, *spatial). Each sample is its own problem. It may be
                complex. With an operator it is the measurement, of any shape or in a list of parts.
            mask: The trust in each pixel, zero or more. Where it is zero f is ignored, even if NaN.
            kernel: A blur that the data term sees, with its centre at size // 2.
            operator: A linear map that the data term sees: an `Operator`, a deepinv
                `LinearPhysics` or an mrpro `LinearOperator`.
            coefficients: A matrix per pixel through which the data term sees the channels, of
                shape (..., M, C, *spatial). Then f has M channels, and the result has C.
            background: What is added to all that the data term sees, such as scatter or a camera's
                offset. It broadcasts to f.
            direction: A field ξ of shape (..., C or 1, dims, *spatial) and length 1 at most. The
                gradient q in the `lam` term becomes q - ξ⟨ξ, q⟩, so jumps along ξ are cheap.
            bounds: (low, high) for a real u, in place of the layer's. Each side is a number, None
                for no bound, or a tensor that broadcasts to u and gets a gradient. An infinite
                entry is no bound at its pixel, and low == high fixes a pixel.
            init: An image like the result to start from, into which the unrolled gradient flows.
                Or an earlier `Solution`, whose whole state is taken up, without a gradient.
                A call without a fixed count leaves out an image's NaN, and any value in a hole that
                is over three times as far from f's mean as f's farthest pixel.
            **weights: Weights that replace the layer's own in this call, such as `lam=net(f)`.
        """
        given = {"mask": mask, "kernel": kernel, "operator": operator, "direction": direction}
        given |= {"coefficients": coefficients, "background": background, "bounds": bounds}
        if isinstance(f, torch.fx.Proxy):
            overrides = type(self).forward is not Layer.forward
            return fx.recorded(self, f, given | weights | {"init": init}, overrides)
        f, arguments = self._arguments(f, weights, given)
        return call(self._model, f, arguments, init)[0]

    if TYPE_CHECKING:  # so that editors show the arguments of `layer(f, ...)`
        __call__ = forward

    def solve(
        self,
        f: Tensor,
        *,
        mask: Tensor | None = None,
        kernel: Tensor | None = None,
        operator: Any = None,
        coefficients: Tensor | None = None,
        background: Tensor | float | None = None,
        direction: Tensor | None = None,
        bounds: Bounds | None = None,
        init: Solution | Tensor | None = None,
        **weights: Weight | PerAxis | None,
    ) -> Solution:
        """Like calling the layer, but returns the whole `Solution`."""
        given = {"mask": mask, "kernel": kernel, "operator": operator, "direction": direction}
        given |= {"coefficients": coefficients, "background": background, "bounds": bounds}
        f, arguments = self._arguments(f, weights, given)
        results = call(self._model, f, arguments, init, certify=True)
        return assembled(results, self._part_names, self._model.origin)

    def _arguments(
        self, f: Tensor, weights: dict[str, Any], others: dict[str, Any]
    ) -> tuple[Tensor, dict[str, Any]]:
        """Return f in one piece, and the call's arguments. The weights default to the layer's."""
        f, others = in_one_piece(f, others)
        for name in weights:
            if name not in self._names:
                taken = listing(
                    x for x in (*self._names, *CALL_ARGUMENTS, "bounds") if x not in self._refused
                )
                raise TypeError(
                    f"a call of {type(self).__name__} takes {taken}, not {name!r}; options belong "
                    "to the constructor"
                )
        dtype = working_dtype(f)
        if weights and not self._model.has_transform:  # whose weights do not go by channel
            usage_warnings.weight_per_sample(f, weights, self.options.dims)
        given = weights | others
        own = {n: self._weight(n, dtype) if given.get(n) is None else given[n] for n in self._names}
        return f, own | {name: x for name, x in others.items() if name not in own}

    def replace(self, **changes: Any) -> Self:
        """A new layer with the current weights and keywords, but for `changes`."""
        with torch.no_grad():
            weights = {name: changes.pop(name, self._current(name)) for name in self._names}
        keywords = self._model.keywords | {"learnable": self._learnable} | changes
        own = next(iter(self.state_dict().values()))
        like = own.device, None if own.dtype == torch.get_default_dtype() else own.dtype
        if changes.keys() <= {*NAMES, *self._constants, "learnable"}:
            new = type(self).__new__(type(self))  # a subclass may call its arguments anything
            Layer.__init__(new, weights, **keywords)
            new.to(*like)  # before the other attributes, which keep their own types
            memo: dict[int, Any] = {}  # so that attributes which share an object still do
            for name in sorted(set(dir(self)) - set(dir(new)) - self._stored_names()):
                _copy_attribute(name, self, new, memo)
        else:
            build: Callable[..., Self] = type(self)
            new = build(**weights, **keywords).to(*like)
        if "learnable" not in changes:
            frozen = [name for name, each in self.named_parameters() if not each.requires_grad]
            for name, parameter in new.named_parameters():
                parameter.requires_grad_(name not in frozen)
        return new.train(self.training)

    def __getstate__(self) -> dict[str, Any]:
        """Plain data only, so that a pickle names nothing private."""
        return {name: x for name, x in super().__getstate__().items() if name != "_model"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({name: x for name, x in state.items() if name != "_recipe"})  # of 0.1
        self._adopt(model_for(type(self), ast.literal_eval(self._keywords)))

    def __setattr__(self, name: str, value: Any) -> None:
        if name in NAMES or name in self._constants or name == "learnable":
            raise read_only(name)
        super().__setattr__(name, value)

    def extra_repr(self) -> str:
        shown = [f"{name}={describe(self._weight(name))}" for name in self._names]
        keywords = dict(self._model.keywords)
        if self._learnable:
            keywords["learnable"] = self._learnable == self._names or self._learnable
        return ", ".join(shown + [f"{name}={value!r}" for name, value in keywords.items()])


def _copy_attribute(name: str, source: Layer, target: Layer, memo: dict[int, Any]) -> None:
    value = copy.deepcopy(getattr(source, name), memo)
    if name in source._buffers:
        target.register_buffer(name, value, name not in source._non_persistent_buffers_set)
    else:
        setattr(target, name, value)


def _check_names(model: Model, names: Sequence[str]) -> None:
    kind = model.kind
    for name in model.weight_names:
        if name not in names:
            raise ValueError(
                f"the term {name!r} of {kind.__name__} has no weight: there are {listing(names)}"
            )
    for name in names:
        if name not in (*model.weight_names, *kind._data_weights):
            raise ValueError(f"no term of {kind.__name__} has the weight {name!r}")
        taken = name in ("f", "learnable", "training", *NAMES, *CALL_ARGUMENTS)
        taken = taken and name not in SHARED_NAMES
        taken = taken or inspect.getattr_static(kind, name, None) is not None
        if taken or name.startswith("_") or not name.isidentifier():
            why = "already means something else in a layer" if taken else "is no public identifier"
            raise ValueError(f"the term {name!r} needs another name for its weight: this {why}")


def _learnable_names(learnable: Any, names: Sequence[str]) -> tuple[str, ...]:
    if isinstance(learnable, bool):
        return tuple(names) if learnable else ()
    chosen = [learnable] if isinstance(learnable, str) else learnable
    if not isinstance(chosen, list | tuple | set) or any(each not in names for each in chosen):
        raise ValueError(
            f"learnable must be True, False or some of {listing(names)}, got {learnable!r}"
        )
    return tuple(name for name in names if name in chosen)
