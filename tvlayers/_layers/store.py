"""How a layer keeps its weights: a fixed one as the buffer `lam`, a learned one as `log_lam`."""

import warnings
from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .weights import PerAxis, Weight, as_tensor, axis_name, check_values, spread_axes

# Logarithms are read within these, so that no optimiser step gives zero or infinity in float32.
LOG_RANGE = (-60.0, 30.0)


def _logarithm(value: Tensor) -> Tensor:
    return value.log().clamp(min=LOG_RANGE[0])


def _exponential(log: Tensor) -> Tensor:
    return log.to(torch.promote_types(log.dtype, torch.float32)).clamp(*LOG_RANGE).exp()


class WeightStore(nn.Module):
    """A state dict of either kind loads into a layer of either kind."""

    def __init__(self, weights: Mapping[str, Weight | PerAxis], learnable: Collection[str]) -> None:
        super().__init__()
        self._axis_counts = {n: len(w) for n, w in weights.items() if isinstance(w, PerAxis)}
        self._learned: dict[str, bool] = {}
        self._given: dict[str, Any] = {}
        for name, weight in weights.items():
            for key, value in spread_axes({name: weight}).items():
                self._keep(key, value, name in learnable)

    def _keep(self, key: str, value: Weight, learn: bool) -> None:
        exact = (
            as_tensor(key, value, torch.float64, torch.device("cpu")) if _has_data(value) else None
        )
        if exact is not None:
            check_values(key, exact)
        if isinstance(value, Tensor):
            if value.requires_grad and not learn:
                raise ValueError(
                    f"{key} requires a gradient, which a fixed weight would lose: use "
                    f"learnable=True, or pass it in the call as layer(f, {key}=...)"
                )
            dtype = value.dtype if value.is_floating_point() else torch.get_default_dtype()
            tensor = value.detach().to(dtype, copy=True)
        else:
            assert exact is not None
            tensor = torch.tensor(exact.tolist())
            if not learn and exact.ndim < 2:
                self._given[key] = exact.tolist()
        if not learn:
            self.register_buffer(key, tensor)
        else:
            self.register_parameter(f"log_{key}", nn.Parameter(_logarithm(tensor)))
            if exact is not None and not exact.all():
                message = (
                    f"learnable {key} starts at zero and will hardly move: start it above zero"
                )
                warnings.warn(message, stacklevel=5)
        self._learned[key] = learn

    def _value(self, key: str, dtype: torch.dtype | None = None) -> Tensor:
        if self._learned[key]:
            return _exponential(getattr(self, f"log_{key}"))
        value = getattr(self, key)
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
        """The weight as an argument for a new layer: the numbers given, while they still hold."""
        if name in self._given and torch.equal(
            self._value(name).cpu().float(), torch.tensor(self._given[name], dtype=torch.float32)
        ):
            return self._given[name]
        return self._weight(name)

    def _is_derived(self, name: str) -> bool:
        state = self.__dict__
        return name in state.get("_axis_counts", ()) or state.get("_learned", {}).get(name, False)

    def __getattr__(self, name: str) -> Any:
        return self._weight(name) if self._is_derived(name) else super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if self._is_derived(name):
            raise AttributeError(f"{name} is read-only here: use layer.replace({name}=...)")
        super().__setattr__(name, value)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        errors = args[-1]
        for key, learned in self._learned.items():
            fixed, log = prefix + key, f"{prefix}log_{key}"
            if fixed in state_dict and _has_data(state_dict[fixed]):
                try:
                    check_values(fixed, state_dict[fixed])
                except ValueError as error:
                    errors.append(str(error))
                    return
            if learned and fixed in state_dict and log not in state_dict:
                state_dict[log] = _logarithm(state_dict.pop(fixed))
            elif not learned and log in state_dict and fixed not in state_dict:
                state_dict[fixed] = _exponential(state_dict.pop(log).detach())
        super()._load_from_state_dict(state_dict, prefix, *args)


def _has_data(value: Any) -> bool:
    return not (isinstance(value, Tensor) and value.is_meta)
