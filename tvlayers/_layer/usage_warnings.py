"""Warnings for calls that are valid, but most likely not what was meant.

None waits for a GPU, and each leaves out what happens in ordinary training.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._problem.functionals.absolute import Absolute
from .._problem.keys import WEIGHT, Numbers
from .._problem.problem import Problem
from .._support import psf, torch_private
from .._support.notices import warn
from .._support.tensors import is_finite, is_outlying

_LEAST_SHARE = 1e-10  # of the peak: the square of 1e-5 of such a value counts as zero
_MASK_IT = "pass mask=f.isfinite(), or for a model that takes no mask use f.nan_to_num(0, 0, 0)"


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


def faulty_kernel(kernel: Tensor, dims: int) -> None:
    """Warn of a kernel at index 0, as FFT code keeps it, or of a measured one that is still raw."""
    if kernel.requires_grad or not torch_private.is_readable(kernel) or not kernel.numel():
        return
    for axis in range(-dims, 0):
        if (n := kernel.shape[axis]) < 3:
            continue
        if _is_centred_at_zero(kernel.abs().movedim(axis, 0).reshape(n, -1).sum(1).tolist()):
            warn(
                f"kernel is gathered at index 0 of axis {axis}, but its centre is taken to be at "
                f"size // 2, which shifts the result by {n // 2} pixels: use torch.fft.fftshift, "
                "or pad it so that its centre lies there"
            )
            return
    # Of several kernels the mean is taken, in which a fault that they share still shows.
    mean = kernel.reshape(-1, *kernel.shape[-dims:]).mean(0).numpy(force=True)
    for fault in psf.faults(mean):
        warn(fault)


def _is_centred_at_zero(profile: list[float]) -> bool:
    n, first, peak = len(profile), profile[0], max(profile)
    middle = profile[n // 2]
    symmetric = all(abs(x - profile[-i]) <= 1e-3 * peak for i, x in enumerate(profile))
    if symmetric and first == peak:
        return middle < 0.95 * peak
    if n < 4:  # too short to tell a lopsided kernel from a shifted one
        return False
    if first > 0 and not any(profile[n // 2 :]):  # padded at its end to the image's size
        return True
    round_zero = sum(x * min(i, n - i) ** 2 for i, x in enumerate(profile))
    round_middle = sum(x * (i - n // 2) ** 2 for i, x in enumerate(profile))
    return 2 * middle < first >= 0.99 * peak and round_zero < 0.8 * round_middle


def real_view(x: Tensor) -> None:
    """Warn of a last axis that holds the parts of complex numbers, but will be taken as space."""
    sizes = x.shape[2:]
    if torch.compiler.is_compiling() or x.is_complex() or len(sizes) < 3:
        return
    if sizes[-1] == 2 and min(sizes[-3:-1]) > 4:
        warn(
            f"x of shape {tuple(x.shape)} looks like a real view of complex data, but its last "
            "axis is taken as space: use torch.view_as_complex(x), or give a layer with "
            f"dims={len(sizes)}"
        )


def not_finite(f: Tensor, name: str, cure: str = _MASK_IT) -> None:
    if torch_private.is_readable(f) and not is_finite(f):
        warn(f"{name} holds NaN or infinity, which spreads over its image: {cure}")


def vast_range(f: Tensor) -> None:
    """Warn if most of f is so small, once its peak is one, that the solver's squares vanish."""
    if not torch_private.is_readable(f):
        return
    sizes = f.detach().abs().flatten(1)
    if (sizes.masked_fill(sizes == 0, torch.nan).nanmedian(1).values < _LEAST_SHARE).any():
        warn(
            f"f holds values over {1 / _LEAST_SHARE:.0e} times its median, which spoil the solve "
            "elsewhere: if they mark missing data, pass a mask that is zero there"
        )


def start_without_data(guess: Tensor, f: Tensor, filled: Tensor, hole: Tensor) -> None:
    """Warn of a start that has taken over what f holds in its holes, far from the known data."""
    if not torch_private.is_readable(guess) or not hole.any():
        return
    if (copied := hole & (guess == f)).any() and (copied & is_outlying(guess, filled)).any():
        warn(
            "init holds the same no-data values as f where the mask is zero, and a fixed count of "
            "iterations keeps much of its start: set them to NaN in init, or leave init out"
        )


def idle_weights(problem: Problem, numbers: Numbers) -> None:
    """Warn if f itself is the minimiser of an L¹ problem, as Kᵀp cannot reach one at any pixel."""
    if not (isinstance(problem.data, Absolute) and problem.denoises):
        return
    if problem.has_transform:  # the sums of its columns are unknown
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


def uncoupled_probabilities(f: Tensor) -> None:
    """Warn of channels that sum to one. Two mirror each other, and keep their sum anyway."""
    if not torch_private.is_readable(f) or f.shape[1] < 3 or f.is_complex():
        return
    f = f.detach()
    first = f.as_strided(f.shape[1:2], f.stride()[1:2])  # a view of the first pixel
    if abs(first.sum().item() - 1) > 0.01:  # nearly every call ends here, after one pixel
        return
    if f.min() >= 0 and (f.sum(1) - 1).abs().max() <= 0.01 and (f.movedim(1, -1) != first).any():
        warn(
            "the channels sum to one like probabilities, but are smoothed one by one, which "
            "breaks that sum: use couple_channels=True, or pass the logits"
        )
