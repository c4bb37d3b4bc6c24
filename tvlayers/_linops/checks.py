"""Tests a user's operator on noise: its shapes, its linearity and its adjoint."""

import math

import torch
from torch import Tensor

from .._support.checks import in_precision
from .._support.tensors import probe
from .binding import Binding

TOLERANCE = 2e-3
ROUGH_TOLERANCE = 0.6  # with exact=False
PROBES = 4  # on either side. Their 16 products give the adjoint's error to a fifth or so.


def applied(binding: Binding, x: Tensor, adjoint: bool = False) -> Tensor:
    """Apply the operator for the first time, and tell what it was given if it fails."""
    try:
        return binding.apply(x, adjoint, {})
    except torch.OutOfMemoryError:
        raise
    except (RuntimeError, ValueError, IndexError, AssertionError) as error:
        name, what = ("adjoint", "y") if adjoint else ("forward", "adjoint(y)")
        raise ValueError(
            f"the {binding.noun}'s {name} does not take {what}, a {x.dtype} tensor of shape "
            f"{tuple(x.shape)}: {error}. If it is written for one image, give Operator its shape="
        ) from error


def reach_of(binding: Binding, y: Tensor) -> Tensor:
    """Return the pixels to which the adjoint writes, such as those in a scanner's field of view.

    If `forward` saw any others, nothing would hold them back. One probe might cancel by chance.
    """
    first, second = (applied(binding, _noise(y, n).to(y.dtype), adjoint=True) != 0 for n in (1, 2))
    return first | second


class Examination:
    """Raises an error for a faulty operator from images like u to measurements like y."""

    def __init__(self, binding: Binding, u: Tensor, y: Tensor) -> None:
        self.binding, self.u, self.y, self.name = binding, u, y, f"the {binding.noun}"
        self.tolerance = TOLERANCE + 30 * torch.finfo(y.dtype).eps
        self.latest: dict[bool, Tensor] = {}
        self.x = _noise(u, 1)
        self.seen = seen = self.apply(self.x)
        if seen.shape != y.shape or seen.is_complex() != y.is_complex():
            raise ValueError(
                f"{self.name} gives {seen.dtype} measurements of shape {tuple(seen.shape)}, but "
                f"y is {y.dtype} of shape {tuple(y.shape)}"
            )
        if not seen.isfinite().all():
            raise ValueError(
                f"{self.name} gives NaN or infinity for an image with negative values: it is not "
                "linear, or holds such values"
            )

    def apply(self, x: Tensor, adjoint: bool = False) -> Tensor:
        x = x.to((self.y if adjoint else self.u).dtype)
        found = applied(self.binding, copy := x.clone(), adjoint)
        if not torch.equal(copy, x):
            raise ValueError(f"{self.name} changes its input in place, which it must not")
        if adjoint in self.latest and found.data_ptr() == self.latest[adjoint].data_ptr():
            raise ValueError(f"{self.name} writes each result over its last: return a clone()")
        self.latest[adjoint] = found
        return found

    def keeps_apart(self, samples: int) -> bool:
        """Check that the operator is linear, and tell whether it keeps the samples apart."""

        def scales_by(factors: Tensor) -> bool:
            def times(z: Tensor) -> Tensor:
                return (z.reshape(samples, -1) * factors.to(z)[:, None]).reshape(z.shape)

            error = (_wide(self.apply(times(self.x))) - _wide(times(self.seen))).norm()
            return bool(error <= self.tolerance * _wide(self.seen).norm())

        apart = scales_by(-torch.linspace(1.5, 3, samples, device="cpu"))
        if not (apart or scales_by(torch.full((samples,), -1.5, device="cpu"))):
            raise ValueError(
                f"{self.name} is not linear: its result for c·u is not c times that for u. Leave "
                "out any noise, offset, modulus, clipping or exponential"
            )
        return apart

    def adjoint_gain(self) -> float:
        """Check the adjoint, and return the factor by which an approximate one is too large."""
        gain = self._gain(self.x, self.seen)
        error, exact = self._error(gain), self.binding.operator.exact
        if exact and math.hypot(gain - 1, error) <= self.tolerance:
            return 1.0
        if not exact and error <= ROUGH_TOLERANCE:
            # The steps must suit the images that the operator amplifies most.
            strong = self.apply(self.seen / self.seen.abs().max().clamp(min=1e-30), adjoint=True)
            strong = strong / strong.abs().max().clamp(min=1e-30)
            return self._gain(strong, self.apply(strong))
        if error <= self.tolerance:
            fault = f"it is {gain:.5g} times the true one. Divide it by that, or pass"
        elif error <= ROUGH_TOLERANCE:
            fault = (
                f"apart from a factor of {gain:.4g} it is about {error:.1%} off, where "
                f"{TOLERANCE:.1%} is allowed. If it is meant to be approximate, pass"
            )
        else:
            raise ValueError(
                f"{self.name}'s adjoint is wrong: ⟨u, Aᵀw⟩ is nowhere near ⟨Au, w⟩. It must be no "
                "inverse or filtered back-projection, have the same mask and geometry, and "
                "conjugate complex factors"
            )
        raise ValueError(f"{self.name}'s adjoint is wrong: {fault} Operator(..., exact=False)")

    def _gain(self, x: Tensor, seen: Tensor) -> float:
        square = _inner(seen, seen)
        return _inner(x, self.apply(seen, adjoint=True)) / square if square else 1.0

    def _error(self, gain: float) -> float:
        """Estimate how far the adjoint is from `gain` times the true one, relative to that."""
        duals = [_noise(self.y, PROBES + 1 + n) for n in range(PROBES)]
        backs = [self.apply(w, adjoint=True) for w in duals]
        misses, expected = 0.0, 0.0
        for n in range(PROBES):
            x = _noise(self.u, 1 + n)
            seen = self.apply(x) if n else self.seen
            for w, back in zip(duals, backs, strict=True):
                misses += (_inner(x, back) - gain * _inner(seen, w)) ** 2
            expected += PROBES * gain**2 * _inner(seen, seen) / (1 + seen.is_complex())
        return math.sqrt(misses / expected) if expected else math.inf if misses else 0.0


def _noise(like: Tensor, seed: int) -> Tensor:
    return probe(like[None], seed)[0]


def _wide(x: Tensor) -> Tensor:
    return in_precision(x.cpu(), torch.float64).flatten()


def _inner(a: Tensor, b: Tensor) -> float:
    return float(torch.vdot(_wide(a), _wide(b)).real)
