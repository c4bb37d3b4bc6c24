"""Notices when an approximate adjoint leads a solve astray."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._support import torch_private
from .._support.notices import ConvergenceWarning, warn_once
from .._support.tensors import length

WINDOW = 16  # iterations, over which the swings of a stable solve even out
MISFIT_GROWTH, ROUGHNESS_GROWTH = 1.25, 1.5


class Watch:
    """Follows the iterates that go through an operator.

    A minimiser trades misfit for smoothness. So a solve has gone astray if it ends with clearly
    more of the one, and less of the other, than it had on its way.
    """

    def __init__(self, residual_of: Callable[[Tensor], Tensor]) -> None:
        self._residual_of, self._count = residual_of, 0
        self._sums: Tensor | float = 0.0
        self._windows: list[Tensor] = []  # each has a row of misfits and one of roughnesses
        self._ended = False

    @torch.no_grad()
    def __call__(self, image: Tensor, seen: Tensor) -> None:
        if self._ended:  # the backward pass runs the iterations again
            return
        by_axis = [image.diff(dim=axis).abs().flatten(1).sum(1) for axis in range(2, image.ndim)]
        slopes = torch.stack(by_axis).sum(0)
        self._sums = self._sums + torch.stack([length(self._residual_of(seen)).flatten(), slopes])
        self._count += 1
        if self._count % WINDOW == 0:
            self._windows.append(torch.as_tensor(self._sums))
            self._sums = 0.0

    def end(self) -> None:
        self._ended = True
        if not (self._windows and torch_private.can_look(self._windows[0])):
            return
        misfits, slopes = torch.stack(self._windows, 1)
        worse = (misfits[-1] > MISFIT_GROWTH * misfits) & (slopes[-1] > ROUGHNESS_GROWTH * slopes)
        if worse.any() or not misfits[-1].isfinite().all():
            warn_once(
                "the approximate adjoint makes this solve unstable, so its result may be far off: "
                "raise the weight, set bounds, run fewer iterations, or give an exact adjoint",
                ConvergenceWarning,
            )
