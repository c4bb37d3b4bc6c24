"""The faults of a point-spread function that was cut from a picture of a bead."""

import numpy as np

_LEAST_SIDE = 7  # along a shorter axis, the border is a part of the spot
_FLAT = 0.75  # the border's lower quartile over its upper one. A Lorentzian's tail has 0.7 at most.
_LEAST_PEAK = 3  # over the border's level. A box or a disk has a flat border too, but no peak.
_LEAST_SHARE = 0.02  # of the sum, which the offset must hold to matter
_MOST_SHIFT = 1.25  # pixels: a kernel of even size may be centred up to one pixel off, plus noise


def faults(kernel: np.ndarray) -> list[str]:
    """Say what is wrong with one kernel, and how to mend it."""
    offset, found = _offset(kernel), []
    if offset:
        found.append(
            f"the kernel sits on an offset of {offset / kernel.max():.2%} of its peak, which holds "
            f"{min(offset * kernel.size / kernel.sum(), 1):.0%} of its sum and makes the result "
            "ring: subtract the camera's offset from it, so that it falls to zero at its border"
        )
    if any(shift := _shift(kernel - offset)):
        found.append(
            f"the kernel is off centre by {shift} pixels, which shifts the result the other way: "
            "crop or pad it so that its peak lies at index size // 2 of each axis"
        )
    return found


def _offset(kernel: np.ndarray) -> float:
    """Return the level of the border, if that is flat and above zero.

    The border is the outer sixth of each axis, and two pixels at least, so that a slope shows.
    """
    border = np.ones(kernel.shape, bool)
    widths = (max(2, n // 6) * (n >= _LEAST_SIDE) for n in kernel.shape)
    border[tuple(slice(w, n - w) for w, n in zip(widths, kernel.shape, strict=True))] = False
    if not border.any():
        return 0.0
    lower, level, upper = np.quantile(kernel[border], [0.25, 0.5, 0.75])
    matters = level * kernel.size > _LEAST_SHARE * kernel.sum() > 0
    flat = lower > _FLAT * upper and kernel.max() > _LEAST_PEAK * level
    return float(level) if matters and flat else 0.0


def _shift(kernel: np.ndarray) -> tuple[int, ...]:
    """Return the peak's place from the centre, if the centroid is too far to that side as well.

    A lopsided kernel, such as that of a camera's shake, may be centred on either. The peak is the
    middle of all that is above half the maximum.
    """
    mass = kernel.clip(0)
    if mass.sum() <= 0 or kernel.sum() < mass.sum() / 2:  # a filter with negative lobes is no blur
        return ()
    places = np.indices(kernel.shape).reshape(kernel.ndim, -1).T - np.array(kernel.shape) // 2
    peak = places[(mass >= mass.max() / 2).ravel()].mean(0)
    centroid = mass.ravel() @ places / mass.sum()
    apart = (peak * centroid > 0) & (np.minimum(abs(peak), abs(centroid)) > _MOST_SHIFT)
    return tuple(int(x) for x in np.rint(peak)) if apart.any() else ()
