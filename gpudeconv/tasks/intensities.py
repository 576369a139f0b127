"""Levels read from the image: its peak, its noise, and where the detector saturates."""

from typing import Any

import numpy as np

from gpudeconv.backend import Array

_BLOCK = 3
_DETECTOR_TOPS = tuple(2**bits - 1 for bits in (8, 10, 11, 12, 14, 15, 16))


def peak(signal: Array) -> float:
    """The highest mean of a block of 3 × 3 pixels; always positive."""
    highest = float(block_means(signal, _BLOCK).max())
    # The least that an image of background alone, or of zeros, can be scaled by.
    extreme = max(float(signal.max()), -float(signal.min()))
    return max(highest, extreme / _BLOCK**2) or 1.0


def depth_of_noise(xp: Any, signal: Array) -> float:
    """How far the noise reaches below zero. The rare values deeper still are outliers."""
    lowest = float(signal.min())
    if lowest >= 0:
        return 0.0
    typical = -float(xp.minimum(signal, 0).sum(dtype=np.float64)) / int((signal < 0).sum())
    return min(-lowest, 6 * typical)


def block_means(field: Array, side: int) -> Array:
    """Means over whole blocks of side × side pixels, or as many as the plane has."""
    for axis in (2, 3):
        size = min(side, field.shape[axis])
        end, before = field.shape[axis] // size * size, (slice(None),) * axis
        total = field[(*before, slice(0, end, size))] / size
        for first in range(1, size):
            total += field[(*before, slice(first, end, size))] / size
        field = total
    return field


def saturation_level(xp: Any, image: Array) -> int | None:
    """The value at which the detector clipped, if integer data show one."""
    if image.dtype.kind not in "iu":
        return None
    top = int(image.max())
    if top == np.iinfo(image.dtype).max:
        return top
    if top not in _DETECTOR_TOPS:
        return None
    # A 12-bit camera in a 16-bit file: clipping piles voxels up on the last value.
    return top if int((image == top).sum()) > 2 + 2 * int((image == top - 1).sum()) else None
