"""How much of their noise neighbours share."""

import math

import numpy as np

from gpudeconv.estimation.inspect.detector import Correlation
from gpudeconv.estimation.inspect.patches import Patches
from gpudeconv.operators.smoothing import average_boxes

_DISTANCES = 8
_PASSES, _FEWER_PASSES = 5, 2  # of the filter across an axis
_LEAK = 0.04  # what a fine specimen may add to a correlation


def measure_correlation(patches: Patches) -> Correlation:
    """Along an axis where it does not clear its error, there is none.

    A specimen that is too fine for its voxels would pass for it, so across lines and planes only
    the dimmer half counts. Along the lines it may lie in the light alone, as when dyes blink.
    """
    levels = [average_boxes(np.nan_to_num(patch), (1, 7, 7)) for patch in patches]
    noisy = [
        level[..., 1:][np.diff(patch) > 0] for level, patch in zip(levels, patches, strict=True)
    ]
    middle = np.median(pooled) if (pooled := np.concatenate([[], *noisy])).size else 0.0
    dim = [level <= middle for level in levels]
    z, y = (_measure_along(patches, axis, _PASSES, dim) for axis in (0, 1))
    if not y or y[0] < 2 * _LEAK:
        # What a fine specimen adds along the lines, it adds across them too.
        x, leak = (_measure_along(patches, axis, _PASSES) for axis in (2, 1))
        return z, y, () if x and leak and not y and abs(x[0] - leak[0]) < _LEAK + leak[0] / 2 else x
    # The planes have been filtered, which leaves little but rounding at the finest detail.
    return z, *(_measure_along(patches, axis, _FEWER_PASSES, dim) for axis in (1, 2))


def take_detail(values: np.ndarray, axes: list[int]) -> np.ndarray:
    """Second differences, scaled so that one pass along an axis keeps white noise's variance."""
    for axis in axes:
        values = np.diff(values, 2, axis) / np.float32(math.sqrt(6))
    return values


def share_in_detail(correlation: tuple[float, ...]) -> float:
    """Of the noise's variance, what one pass of `take_detail` along this axis keeps."""
    first, second = (*correlation, 0.0, 0.0)[:2]
    return max(1 - (4 * first - second) / 3, 0.1)


def _measure_along(
    patches: Patches, axis: int, passes: int, where: Patches | None = None
) -> tuple[float, ...]:
    sums = np.zeros((3, _DISTANCES))
    for number, patch in enumerate(patches):
        # Filtering across an axis removes the specimen, and leaves the correlation along it.
        across = [a for a in (1, 2) if a != axis]
        axes = [a for a in across for _ in range(min(patch.shape[a] // 4, passes // len(across)))]
        if not axes or patch.shape[axis] < 3:
            continue
        detail = take_detail(patch, axes)
        if where:
            inner = (
                slice(axes.count(a), size - axes.count(a)) for a, size in enumerate(patch.shape)
            )
            detail = detail * where[number][tuple(inner)]
        lines = np.moveaxis(_limit(detail), axis, 0)
        for distance in range(1, min(_DISTANCES + 1, len(lines) - 1)):
            earlier, later = lines[:-distance], lines[distance:]
            products, squares = later * earlier, later * later * (earlier != 0)
            sums[:, distance - 1] += products.sum(), squares.sum(), np.count_nonzero(products)
    products, squares, pairs = sums[:, sums[1] > 0]
    measured, variances = products / squares, 8 / pairs  # the filter leaves an eighth independent
    near = measured.size and abs(measured[0]) > _LEAK + 3 * math.sqrt(variances[0])
    far = measured.sum() > _LEAK + 3 * math.sqrt(variances.sum())
    return tuple(measured.round(3).tolist()) if near or far else ()


def _limit(detail: np.ndarray) -> np.ndarray:
    """So that a few bright, sharp objects cannot pass for correlated noise."""
    sizes = np.abs(detail[np.isfinite(detail) & (detail != 0)])
    limit = 3 * float(np.median(sizes[:: sizes.size // 4096 | 1])) if sizes.size else 1.0
    return np.nan_to_num(np.clip(detail / limit, -1, 1))
