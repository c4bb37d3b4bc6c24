"""Warnings for calls that are valid, but most likely not what was meant.

None waits for a GPU, and each leaves out what happens in ordinary training.
"""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._problem.functionals.absolute import Absolute
from .._problem.keys import WEIGHT, Numbers
from .._problem.problem import Problem
from .._support import torch_private
from .._support.notices import warn


def weight_per_sample(f: Tensor, weights: Mapping[str, Any], dims: int) -> None:
    """Warn of a weight that could be per sample or per channel, as there are as many of each."""
    if torch.compiler.is_compiling() or f.ndim != dims + 2 or not 1 < f.shape[0] == f.shape[1] <= 4:
        return
    for name, weight in weights.items():
        row = (
            isinstance(weight, Tensor) and weight.shape == f.shape[:1] and not weight.requires_grad
        )
        if row:
            ones = ", 1" * dims
            warn(
                f"{name} has one value per sample and per channel alike, and is taken per channel: "
                f"say which, with {name}.view(-1, 1{ones}) or {name}.view(1, -1{ones})"
            )


def mask_of_bytes(mask: Tensor) -> None:
    if (
        torch_private.is_readable(mask)
        and mask.numel()
        and mask.max() == 255
        and not (mask % 255).any()
    ):
        warn(
            "mask holds only 0 and 255, and multiplies the data term by that, which all but "
            "switches the regulariser off: use mask > 0"
        )


def not_finite(f: Tensor, name: str) -> None:
    if (
        torch_private.is_readable(f)
        and not math.isfinite(abs(f.detach().sum().item()))
        and not f.isfinite().all()
    ):
        warn(
            f"{name} holds NaN or infinity, which spreads over its image: pass mask=f.isfinite(), "
            "or for a model that takes no mask use f.nan_to_num(0, 0, 0)"
        )


def idle_weights(problem: Problem, numbers: Numbers) -> None:
    """Warn if f itself is the minimiser of an L¹ problem, as Kᵀp cannot reach one at any pixel."""
    if not (isinstance(problem.data, Absolute) and problem.denoises):
        return
    weights = [numbers[WEIGHT.at(place)] for place in range(len(problem.terms))]
    if any(w.requires_grad or not torch_private.is_readable(w) for w in weights):
        return
    reaches = (problem.norm_bounds(term)[:, 0].sum() for term in problem.terms)
    largest = sum(reach * float(w.max()) for reach, w in zip(reaches, weights, strict=True))
    if 0 < largest < 1 and not problem.bounds:
        warn(
            f"with fidelity='l1' these weights are too small to change anything: they have no "
            f"units, and impulses go at about {2.5 / largest:.2g} times their size"
        )
