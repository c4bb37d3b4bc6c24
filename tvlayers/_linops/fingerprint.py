"""Tells whether an operator is still the same linear map when the backward pass calls it."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._support import torch_private

TOLERANCE = 1e-4  # of a response's peak. Sums on a GPU may differ in their order from call to call.

Respond = Callable[[], list[Tensor]]  # applies the operator and its adjoint to fixed noise


class Fingerprint:
    """An operator's responses to noise. Two different linear maps almost surely differ in them."""

    def __init__(self) -> None:
        self._responses: list[Tensor] = []
        self._verified_in: int | None = None

    def take(self, respond: Respond) -> None:
        self._responses = self._responses or respond()

    def verify(self, respond: Respond) -> None:
        """Raise an error if the responses have changed. Each backward pass looks only once."""
        backward_pass = torch_private.current_backward_pass()
        if backward_pass == self._verified_in or not torch_private.can_look(self._responses[0]):
            return
        try:
            same = all(map(_is_close, respond(), self._responses))
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # it may have taken on another shape
            raise _changed() from error
        if not same:
            raise _changed()
        self._verified_in = backward_pass


def _is_close(found: Tensor, expected: Tensor) -> bool:
    if found.shape != expected.shape:
        return False
    tolerance = max(TOLERANCE, 4 * torch.finfo(expected.dtype).eps)
    return not (found - expected).abs().max() > tolerance * expected.abs().max()


def _changed() -> RuntimeError:
    return RuntimeError(
        "the operator has changed since the layer was called, so the backward pass, which applies "
        "it again, would give a wrong gradient. A lambda made in a loop sees the loop's last "
        "values: bind them, as in `lambda u, mask=mask: ...`. Or keep what changes in a buffer of "
        "an nn.Module and assign a new tensor to it, or call backward() before the change"
    )
