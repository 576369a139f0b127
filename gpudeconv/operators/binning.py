"""Larger voxels, for an image that is sampled more finely than its PSF needs.

A coarse datum is the mean of a block. A coarse sample of the object stands at the block's voxel
`width // 2`, so that the PSF between the two needs no interpolation.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpudeconv.backend import Array
from gpudeconv.operators.measuring import widths

Bins = tuple[int, ...]  # (z, y, x)

UNBINNED = (1, 1, 1)
_LEAST_WIDTH = 3.3  # of the PSF, in coarse voxels
_MOST_BINS = 4
_MOST_LOST = 1e-4  # of the PSF's power
_LEAST_KNOWN = 0.7  # of a block


def lossless_bins(kernel: np.ndarray) -> Bins:
    """The widest blocks at which next to nothing that the PSF passes is lost."""
    widest = []
    for axis, width in enumerate(widths(kernel)):
        bins, length = int(np.clip(width / _LEAST_WIDTH, 1, _MOST_BINS)), 4 * kernel.shape[axis]
        if bins > 1:
            power = (abs(np.fft.rfft(kernel, length, axis)) ** 2).sum(tuple({0, 1, 2} - {axis}))
            while bins > 1 and power[length // (2 * bins) :].sum() > _MOST_LOST * power.sum():
                bins -= 1
        widest.append(bins)
    return tuple(widest)


def binned_kernel(kernel: np.ndarray, bins: Bins) -> np.ndarray:
    for taps, width in zip(kernel.shape, bins, strict=True):
        blocks = (np.arange(taps) - taps // 2 + width // 2) // width
        reach = int(abs(blocks).max())
        members = blocks[:, None] == np.arange(-reach, reach + 1)
        kernel = np.tensordot(kernel, members, axes=(0, 0))  # the axes come round in turn
    return kernel


def block_means(values: Array, bins: Sequence[int]) -> Array:
    """Over whole blocks along the last axes. An axis shorter than its block is one block."""
    for axis, width in enumerate(bins, -len(bins)):
        size, rest = values.shape[axis], (slice(None),) * (-1 - axis)
        if (width := min(width, size)) > 1:
            parts = (values[..., k : size - size % width : width, *rest] for k in range(width))
            total = next(parts) / width  # dividing first cannot overflow
            for part in parts:
                total += part / width
            values = total
    return values


def pad_to_blocks(
    xp: Any, values: Array, bins: Sequence[int], mode: str, before: Sequence[int] = ()
) -> Array:
    """So that `block_means` leaves nothing out. The first block lacks `before` voxels."""
    lacking = zip(values.shape[-len(bins) :], bins, before or [0] * len(bins), strict=True)
    margins = [(first, -(size + first) % width) for size, width, first in lacking]
    margins = [(0, 0)] * (values.ndim - len(bins)) + margins
    return xp.pad(values, margins, mode) if np.any(margins) else values


class BlockMeans:
    """`block_means` over the voxels with data."""

    def __init__(self, xp: Any, known: Array, bins: Bins, before: Sequence[int] = ()) -> None:
        self._xp, self._known, self._bins = xp, known, bins
        self._over_all = lambda f: block_means(pad_to_blocks(xp, f, bins, "constant", before), bins)
        self._shares = self._over_all(known.astype(np.float32))

    def data(self, field: Array) -> Array:
        """NaN where too much of a block is missing."""
        return self._average(field, np.nan, _LEAST_KNOWN)

    def means(self, values: Any, otherwise: float) -> Any:
        """Of anything that broadcasts to the data. What is one within each block stays."""
        sizes = zip(getattr(values, "shape", ())[::-1], self._bins[::-1], strict=False)
        return values if all(1 in pair for pair in sizes) else self._average(values, otherwise)

    def _average(self, values: Array, otherwise: float, least_share: float = 1e-6) -> Array:
        xp = self._xp
        means = self._over_all(xp.where(self._known, values, 0))
        means /= xp.maximum(self._shares, least_share)
        xp.copyto(means, otherwise, where=self._shares < least_share)
        return means
