"""How a layer keeps its weights: a fixed one as the buffer `lam`, a learned one as `log_lam`."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from .._support.notices import warn
from .weights import PerAxis, Weight, as_tensor, axis_name, check_values, spread_axes

# Logarithms are read within these, so that no optimiser step gives zero or infinity in float32.
LOG_RANGE = (-60.0, 30.0)


def _logarithm(value: Tensor) -> Tensor:
    return _wide(value).log().clamp(min=LOG_RANGE[0])


def _exponential(log: Tensor) -> Tensor:
    return _wide(log).clamp(*LOG_RANGE).exp()


def _wide(value: Tensor) -> Tensor:
    return value if value.dtype in (torch.float32, torch.float64) else value.float()


def read_only(name: str) -> AttributeError:
    return AttributeError(f"{name} cannot be set like this: use layer.replace({name}=...)")


class WeightStore(nn.Module):
    """Holds the weights. A state dict of either kind loads into a layer of either kind."""

    def __init__(self, weights: Mapping[str, Weight | PerAxis], learnable: Collection[str]) -> None:
        super().__init__()
        self._axis_counts = {n: len(w) for n, w in weights.items() if isinstance(w, PerAxis)}
        self._learned: dict[str, bool] = {}
        self._given: dict[str, Any] = {}
        self._initial: dict[str, Tensor] = {}  # on the CPU, even if the layer is built elsewhere
        for name, weight in weights.items():
            for key, value in spread_axes({name: weight}).items():
                self._keep(key, value, name in learnable)

    def _keep(self, key: str, value: Weight, learn: bool) -> None:
        cpu = torch.device("cpu")
        exact = as_tensor(key, value, torch.float64, cpu) if _has_data(value) else None
        if exact is not None:
            check_values(key, exact)
        original = value if isinstance(value, Tensor) or exact is None else exact
        if getattr(original, "requires_grad", False) and not learn:
            raise ValueError(
                f"{key} requires a gradient, which a fixed weight would lose: use "
                f"learnable=True, or pass it in the call as layer(f, {key}=...)"
            )
        if isinstance(value, Tensor):
            dtype = value.dtype if value.is_floating_point() else torch.get_default_dtype()
            tensor = value.detach().to(dtype, copy=True)
        else:
            assert exact is not None
            default = torch.get_default_dtype()
            dtype = torch.promote_types(default, torch.float32) if learn else default
            tensor = torch.tensor(exact.tolist(), dtype=dtype)
            if not learn and exact.ndim < 2:
                self._given[key] = exact.tolist()
        if exact is not None:
            self._initial[key] = exact.detach().to(tensor.dtype, copy=True)
        if not learn:
            self.register_buffer(key, tensor)
        else:
            self.register_parameter(f"log_{key}", nn.Parameter(_logarithm(tensor)))
            if exact is not None and not exact.all():
                warn(f"learnable {key} starts at zero and will hardly move: start it above zero")
        self._learned[key] = learn

    def reset_parameters(self) -> None:
        """Give every weight, fixed or learned, the value that the constructor was given.

        Call it after `to_empty` on a layer that was built on the meta device, as FSDP does.
        """
        if unknown := self._learned.keys() - self._initial.keys():
            raise RuntimeError(
                f"{min(unknown)} was given as a tensor on the meta device, so it has no value to "
                "return to: give a number or a tensor on the CPU, or load a state dict"
            )
        with torch.no_grad():
            for key, value in self._initial.items():
                name, stored = (
                    (f"log_{key}", _logarithm(value)) if self._learned[key] else (key, value)
                )
                owner: Any = self
                if parametrize.is_parametrized(self, name):
                    owner, name = owner.parametrizations[name], "original"
                getattr(owner, name).copy_(stored)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_initial" not in state:  # before release 0.4; the weights as they were stored must do
            values = {key: self._value(key).detach() for key in self._learned}
            self._initial = {k: x.to("cpu", copy=True) for k, x in values.items() if _has_data(x)}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Learned weights stay in float32: in 16 bits, an optimiser's steps would round to zero."""
        own = [x for n, x in self.named_parameters(recurse=False) if n in self._stored_names()]
        kept = {id(x) for each in own for x in (each, each.grad)}

        def convert(x: Tensor) -> Tensor:
            new = fn(x)
            narrowed = id(x) in kept and new.dtype != _wide(new).dtype
            return x.float().to(new.device) if narrowed else new

        return super()._apply(convert, recurse)

    def _stored_names(self) -> set[str]:
        return {f"log_{key}" if learned else key for key, learned in self._learned.items()}

    def _stored(self, name: str, home: Mapping[str, Tensor | None]) -> Tensor:
        """Look a tensor up quickly, or else by getattr, if a parametrization has moved it."""
        value = home.get(name)
        return getattr(self, name) if value is None else value

    def _value(self, key: str, dtype: torch.dtype | None = None) -> Tensor:
        if self._learned[key]:
            return _exponential(self._stored(f"log_{key}", self._parameters))
        value = self._stored(key, self._buffers)
        if dtype == torch.float64 and key in self._given:
            # While the buffer holds the float32 rounding of the number given, use that number.
            exact = as_tensor(key, self._given[key], dtype, value.device)
            rounded = exact.float().double()
            if value.shape == exact.shape:
                return value + (exact - rounded) * (value == rounded)
        return value

    def _weight(self, name: str, dtype: torch.dtype | None = None) -> Tensor | PerAxis:
        if name not in self._axis_counts:
            return self._value(name, dtype)
        axes = range(self._axis_counts[name])
        return PerAxis(*[self._value(axis_name(name, axis), dtype) for axis in axes])

    def _current(self, name: str) -> Weight | PerAxis:
        """Return a weight as an argument for a new layer: the numbers given, while they hold."""
        weight = self._weight(name)
        if isinstance(weight, PerAxis):
            keys = spread_axes({name: weight})
            return PerAxis(*(self._as_given(key, self._value(key)) for key in keys))
        return self._as_given(name, weight)

    def _as_given(self, key: str, value: Tensor) -> Weight:
        if key in self._given and not value.is_meta:
            rounded = torch.tensor(self._given[key], dtype=torch.float32, device=value.device)
            if torch.equal(value, rounded):
                return self._given[key]
        return value

    def _is_derived(self, name: str) -> bool:
        state = self.__dict__
        return name in state.get("_axis_counts", ()) or state.get("_learned", {}).get(name, False)

    def __getattr__(self, name: str) -> Any:
        return self._weight(name) if self._is_derived(name) else super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        fixed = name in self.__dict__.get("_learned", ())
        if self._is_derived(name) or (fixed and not isinstance(value, Tensor)):
            raise read_only(name)
        super().__setattr__(name, value)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        errors = args[-1]
        for key, learned in self._learned.items():
            fixed, log = prefix + key, f"{prefix}log_{key}"
            found = [name for name in (fixed, log) if name in state_dict]
            if len(found) != 1:
                continue  # torch reports the missing or unexpected key
            value = state_dict[found[0]]
            if not isinstance(value, Tensor):
                errors.append(f"{found[0]}: expected torch.Tensor, got {type(value).__name__}")
                return
            weight = value if found == [fixed] else _exponential(value.detach())
            try:
                if not weight.is_meta:
                    check_values(fixed, weight)
            except ValueError as error:
                errors.append(str(error))
                return
            if learned != (found == [log]):
                del state_dict[found[0]]
                state_dict[log if learned else fixed] = _logarithm(weight) if learned else weight
        super()._load_from_state_dict(state_dict, prefix, *args)


def _has_data(value: Any) -> bool:
    return not (isinstance(value, Tensor) and value.is_meta)
