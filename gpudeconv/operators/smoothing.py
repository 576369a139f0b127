"""Separable smoothing."""

import math
from collections.abc import Sequence

import numpy as np

from gpudeconv.backend import Array, Backend, Grid, get_backend

_CELL_VARIANCE = 0.14  # of the blob that a coarse voxel is itself, over its width squared


def grain_filters(
    grain: float, shape: Sequence[int], bins: Sequence[int] | None = None
) -> list[np.ndarray]:
    """One filter an axis, whose standard deviation is exactly `grain`, however small.

    `grain` is in voxels from before they were binned. There is no filter if none would smooth.
    """
    filters = []
    for size, width in zip(shape, bins or [1] * len(shape), strict=True):
        variance = max(grain**2 - _CELL_VARIANCE * (width**2 - 1), 0) / width**2
        passes, taps = math.ceil(2 * variance) * (size > 1), np.ones(1)
        for _ in range(passes):
            side = variance / passes / 2
            taps = np.convolve(taps, [side, 1 - 2 * side, side])
        filters.append(taps)
    return filters if any(len(taps) > 1 for taps in filters) else []


def shift_filters(voxels: Sequence[float]) -> list[np.ndarray]:
    """One filter an axis that moves by so much, and widens by nothing: Lagrange's, of six taps."""
    filters = []
    for shift in voxels:
        nodes, radius = math.floor(shift) + np.arange(-2, 4), math.ceil(abs(shift)) + 3
        taps = np.zeros(2 * radius + 1)
        taps[radius + nodes] = np.linalg.solve(
            np.vander(nodes - shift, increasing=True).T, np.eye(6)[0]
        )
        filters.append(taps if shift else np.ones(1))
    return filters


def gaussian_filters(backend: Backend, sigmas: Sequence[float], dtype: np.dtype) -> list[Array]:
    return [backend.asarray(gaussian_taps(sigma).astype(dtype)) for sigma in sigmas]


def gaussian_taps(sigma: float) -> np.ndarray:
    """A sampled Gaussian, cut at three standard deviations."""
    radius = int(3 * sigma + 0.5)
    if radius == 0:
        return np.ones(1)
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    return taps / taps.sum()


def widened(kernel: np.ndarray, filters: Sequence[np.ndarray]) -> np.ndarray:
    """The kernel that does the smoothing too."""
    kernel = filter_kernel(kernel, filters)
    kept = np.maximum(kernel, 0)  # a shift rings a little
    return kept * (kernel.sum() / kept.sum())


def filter_kernel(kernel: np.ndarray, filters: Sequence[np.ndarray]) -> np.ndarray:
    """The full convolution, with one filter an axis."""
    from scipy.ndimage import convolve1d

    for axis, taps in enumerate(filters):
        margins = [(len(taps) // 2 * (other == axis),) * 2 for other in range(3)]
        kernel = convolve1d(np.pad(kernel, margins), taps, axis, mode="constant")
    return kernel


def average_boxes(volume: np.ndarray, sizes: Sequence[int]) -> np.ndarray:
    """SciPy's `uniform_filter` for odd sizes, but quicker to load and to run."""
    filters = [np.full(size, 1 / size, np.float32) for size in sizes]
    field = np.ascontiguousarray(volume, np.float32)[None]
    return smoothed(get_backend("cpu"), field, filters, Grid())[0]


def smoothed(backend: Backend, field: Array, filters: Sequence[Array], grid: Grid) -> Array:
    """A new field. This is its own adjoint."""
    result, scratch = field.copy(), backend.xp.empty(field.shape[1:], field.dtype)
    for channel in range(len(field)):
        backend.smooth(result[channel], result[channel], filters, grid, scratch)
    return result
