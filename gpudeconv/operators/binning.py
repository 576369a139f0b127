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
    found = []
    for axis, width in enumerate(widths(kernel)):
        bins, length = int(np.clip(width / _LEAST_WIDTH, 1, _MOST_BINS)), 4 * kernel.shape[axis]
        if bins > 1:
            power = (abs(np.fft.rfft(kernel, length, axis)) ** 2).sum(tuple({0, 1, 2} - {axis}))
            while bins > 1 and power[length // (2 * bins) :].sum() > _MOST_LOST * power.sum():
                bins -= 1
        found.append(bins)
    return tuple(found)


def binned_kernel(kernel: np.ndarray, bins: Bins) -> np.ndarray:
    for taps, width in zip(kernel.shape, bins, strict=True):
        blocks = (np.arange(taps) - taps // 2 + width // 2) // width
        reach = int(abs(blocks).max())
        members = blocks[:, None] == np.arange(-reach, reach + 1)
        kernel = np.tensordot(kernel, members, axes=(0, 0))  # the axes come round in turn
    return kernel


def block_sums(xp: Any, field: Array, bins: Bins, before: Sequence[int] = (0, 0, 0)) -> Array:
    """The first block lacks `before` voxels, and the last may lack some too."""
    for axis, (width, skipped) in enumerate(zip(bins, before, strict=True), 1):
        if width == 1:
            continue
        shape, lead = list(field.shape), (slice(None),) * axis
        shape[axis] = -(-(shape[axis] + skipped) // width)
        total = xp.zeros(shape, np.result_type(field.dtype, np.float32))
        for first in range(min(width, field.shape[axis])):
            part, block = field[(*lead, slice(first, None, width))], (first + skipped) // width
            total[(*lead, slice(block, block + part.shape[axis]))] += part
        field = total
    return field


class BlockMeans:
    """Means over the voxels with data."""

    def __init__(self, xp: Any, known: Array, bins: Bins, before: Sequence[int] = (0, 0, 0)):
        self._xp, self._known, self._layout = xp, known, (bins, before)
        self._counts = block_sums(xp, known, bins, before)

    def data(self, field: Array) -> Array:
        """NaN where too much of a block is missing."""
        means, least = self.means(field, 0.0), _LEAST_KNOWN * np.prod(self._layout[0])
        self._xp.copyto(means, np.nan, where=self._counts < float(least))
        return means

    def means(self, values: Any, otherwise: float) -> Any:
        """Of anything that broadcasts to the data. A number or None stays as it is."""
        if values is None or isinstance(values, float):
            return values
        xp = self._xp
        sums = block_sums(xp, xp.where(self._known, values, 0), *self._layout)
        sums /= xp.maximum(self._counts, 1)
        xp.copyto(sums, otherwise, where=self._counts == 0)
        return sums
