"""The coarser copies of an image that viewers show first."""

from collections.abc import Sequence

import numpy as np

COLOURS = ("00FF00", "FF00FF", "00FFFF", "FFFF00", "FF0000", "0000FF")


def colour(channel: int, count: int) -> str:
    return COLOURS[channel % len(COLOURS)] if count > 1 else "FFFFFF"


def halved(values: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """Means of pairs along these axes, in the same type. An odd last voxel stands alone."""
    means = values.astype(np.float64)
    for axis in axes:
        starts = np.arange(0, means.shape[axis], 2)
        seconds = np.minimum(starts + 1, means.shape[axis] - 1)
        means = (means.take(starts, axis) + means.take(seconds, axis)) / 2
    return (means if values.dtype.kind == "f" else np.rint(means)).astype(values.dtype)
