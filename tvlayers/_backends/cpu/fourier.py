"""The cosine or Hartley transform along one axis, as a list of steps for `fourier_kernels`.

Either is a Fourier transform, and a mix of each frequency with its opposite. By Makhoul's method
the cosine transform first reorders the values, and its inverse is the transpose of all that. A
length with a large prime factor becomes a convolution of a length with small ones (Bluestein).
"""

import math

import numpy as np

from . import jit
from .fourier_kernels import Axis, step_address

RADICES = (8, 4, 2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37)  # larger ones are slow to compile
Mix = tuple[np.ndarray, np.ndarray]  # two indices and two weights for each result


def _radices(n: int) -> list[int] | None:
    found = []
    for radix in RADICES:
        while n % radix == 0:
            found.append(radix)
            n //= radix
    return found if n == 1 else None


def _padded_length(n: int) -> int:
    """Choose the convolution's length. Passes through scratch cost more than arithmetic."""
    lengths = (m for m in range(2 * n - 1, 3 * n) if pow(210, m.bit_length(), m) == 0)
    return min(lengths, key=lambda m: m * (1 + len(_radices(m) or ())))


def _scaling(indices: np.ndarray, weights: np.ndarray) -> Mix:
    return np.stack([indices, indices], 1), np.stack([weights, 0 * weights], 1)


class FourierPlan:
    """A plan holds `Axis` words at its `address`, and keeps alive the tables they point to."""

    def __init__(self, spatial: tuple[int, ...], axis: int, kind: str, item_bytes: int) -> None:
        n, inner = spatial[axis], math.prod(spatial[axis + 1 :])
        lanes = jit.VECTOR_BYTES // item_bytes
        lines, self._item_bytes = math.prod(spatial) // n, item_bytes
        self._tables: list[np.ndarray] = []
        self._steps: list[tuple[int, ...]] = []

        k, inverse = np.arange(n), kind == "uncosine"
        opposite = -k % n
        if kind == "hartley":
            order, twiddle = k, np.full(n, (0.5 + 0.5j) / math.sqrt(n))
        else:
            order = np.where(k % 2, n - 1 - k // 2, k // 2)
            twiddle = np.exp(-0.5j * np.pi * k / n) * np.sqrt(np.where(k, 2, 1) / n) / 2
        other = twiddle[opposite].conj() if inverse else twiddle.conj()
        mix = np.stack([k, opposite], 1), np.stack([twiddle, other], 1)
        size = self._fourier_between(mix if inverse else None, None if inverse else mix, n)

        spare = [size] * (-n % lanes)  # one more cell takes what lies past the end
        orders = (k, order) if inverse else (order, k)
        load, store = (self._kept(np.append(each, spare).astype(np.int64)) for each in orders)
        self.scratch_bytes = 4 * (size + 1) * jit.VECTOR_BYTES
        side_by_side = inner if inner > 1 else lines
        self.panels = lines // side_by_side * -(-side_by_side // (2 * lanes))
        words = [n, inner, lines, load, store, self.scratch_bytes // 2, len(self._steps)]
        assert len(words) == Axis.STEPS
        self.address = self._kept(np.append(words, self._steps).astype(np.int64))

    def _fourier_between(self, before: Mix | None, after: Mix | None, n: int) -> int:
        """Add the steps of a Fourier transform between two mixes. Return their longest line."""
        if _radices(n) is not None:
            self._mix(before)
            self._fourier(n)
            self._mix(after)
            return n
        k, size = np.arange(n), _padded_length(n)
        chirp = np.exp(-1j * np.pi * (k * k % (2 * n)) / n)
        response = np.zeros(size, complex)
        response[k] = response[-k] = chirp.conj()
        first, last = (each or _scaling(k, np.ones(n)) for each in (before, after))
        padding = (0, size - n), (0, 0)
        self._mix((np.pad(first[0], padding), np.pad(first[1] * chirp[:, None], padding)))
        self._fourier(size)
        self._mix(_scaling(np.arange(size), np.fft.fft(response) / size))
        self._fourier(size)  # which is the inverse, read backwards
        self._mix((-last[0] % size, last[1] * chirp[last[0]]))
        return size

    def _fourier(self, n: int) -> None:
        done = 1
        for radix in _radices(n) or ():
            turns = np.outer(np.arange(done), np.arange(radix)) / (done * radix)
            twiddles = self._kept(self._as_reals(np.exp(-2j * np.pi * turns)))
            rest = n // (done * radix)
            self._steps.append((step_address(radix, self._item_bytes), done, rest, twiddles))
            done *= radix

    def _mix(self, mix: Mix | None) -> None:
        if mix is not None:
            parts = mix[0].astype(np.int64), self._as_reals(mix[1])
            table = self._kept(np.concatenate([part.ravel().view(np.uint8) for part in parts]))
            self._steps.append((step_address(None, self._item_bytes), len(mix[0]), 0, table))

    def _as_reals(self, values: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(values, f"c{2 * self._item_bytes}")

    def _kept(self, table: np.ndarray) -> int:
        self._tables.append(table)
        return table.ctypes.data
