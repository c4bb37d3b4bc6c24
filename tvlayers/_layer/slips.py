"""Warnings for calls that are valid, but most likely not what was meant.

None waits for a GPU, and each leaves out what happens in ordinary training.
"""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._problem.problem import Given, Problem
from .._support import torch_private
from .._support.notices import warn


def channels_last(f: Tensor, dims: int, name: str) -> None:
    shape = f.shape
    if len(shape) <= dims or not all(type(n) is int for n in shape):  # no guards on symbolic sizes
        return
    depth, side = shape[-1], min(shape[-dims - 1 : -1])
    colour = dims == 2 and ((depth == 3 and side > 4) or (depth == 4 and side >= 16))
    # A batch of feature maps can be that thin too.
    plain_data = not f.requires_grad and (len(shape) == dims + 1 or (dims == 2 and depth <= 2))
    if colour or (plain_data and depth <= 8 and side >= 32):
        axes = "last axis is" if dims == 1 else f"last {dims} axes are"
        warn(
            f"{name} of shape {tuple(shape)} looks channels-last, but the {axes} taken as space: "
            f"use {name}.movedim(-1, {-dims - 1})"
        )


def weight_per_sample(f: Tensor, weights: Mapping[str, Any], dims: int) -> None:
    """For the weights of a call. With another batch size, one per sample is an error anyway."""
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


def not_finite(f: Tensor) -> None:
    if (
        torch_private.is_readable(f)
        and not math.isfinite(abs(f.detach().sum().item()))
        and not f.isfinite().all()
    ):
        warn(
            "f holds NaN or infinity, which spreads over its image: pass mask=f.isfinite(), or for "
            "a model that takes no mask use f.nan_to_num(0, 0, 0)"
        )


def idle_l1_weights(problem: Problem, given: Given[Tensor]) -> None:
    """f itself is the minimiser if no dual point can exert a force of one on a pixel."""
    weights = given.weights
    if not problem.data.is_alone("l1") or any(
        w.requires_grad or not torch_private.is_readable(w) for w in weights
    ):
        return
    reaches = (problem.norm_bounds(term)[:, 0].sum() for term in problem.terms)
    force = sum(reach * float(w.max()) for reach, w in zip(reaches, weights, strict=True))
    if 0 < force < 1 and not problem.data.bounded:
        warn(
            f"with fidelity='l1' these weights are too small to change anything: they have no "
            f"units, and impulses go at about {2.5 / force:.2g} times their size"
        )
