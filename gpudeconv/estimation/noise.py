"""What an image tells about its own noise, from the detail too fine for the optics to pass."""

import math
from typing import NamedTuple

import numpy as np

_CACHED = 2**16  # voxels whose temporaries stay in cache
BLOCK = 8
MEDIAN_SQUARE = 0.455  # of a standard normal variable
_CORRELATED = 0.12
_MOST_REACH = 3
_STREAK = 7  # pixels


class NoiseLaw(NamedTuple):
    """variance = gain * mean + intercept. The gain is 0 where the data do not show it."""

    gain: float
    intercept: float
    least: float  # the variance of the darkest parts

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return np.maximum(self.gain * mean + self.intercept, self.least)


def block_statistics(volume: np.ndarray) -> tuple[np.ndarray, ...]:
    """The mean, and the noise's variance and third moment, of each block that is all data."""
    slabs = np.array_split(volume, min(volume.size // _CACHED + 1, len(volume)))
    return tuple(map(np.concatenate, zip(*map(_slab_statistics, slabs), strict=True)))


def _slab_statistics(volume: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    nz, ny, nx = volume.shape
    height, width = min(ny, BLOCK), min(nx, BLOCK)
    whole = volume[:, : ny // height * height, : nx // width * width]
    # With the blocks along the last axis, NumPy's loops are long.
    blocks = whole.reshape(nz, -1, height, nx // width, width).transpose(2, 4, 0, 1, 3)
    blocks = blocks.astype(np.float64, order="C").reshape(height, width, -1)
    detail = _detail(blocks, [axis for axis in (0, 1) if blocks.shape[axis] > 2])
    squares = detail * detail
    means, variances = blocks.mean(axis=(0, 1)), squares.mean(axis=(0, 1))
    usable = np.isfinite(means)
    # Each second difference scales the third moment by -1 / sqrt(6).
    skews = (squares * detail).mean(axis=(0, 1)) * (-math.sqrt(6)) ** ((height > 2) + (width > 2))
    return means[usable], variances[usable], skews[usable]


def fit_noise_law(means: np.ndarray, variances: np.ndarray) -> NoiseLaw:
    """A line through groups of blocks of like brightness. Faint ones weigh most."""
    if len(means) < 8:
        return NoiseLaw(0.0, 0.0, float(np.median(variances)) if len(means) else 0.0)
    order = np.argsort(means, kind="stable")
    # The groups get smaller towards the top, where a sparse image has all its range.
    cuts = len(means) - np.unique(np.geomspace(4, len(means), 24).astype(int))[:-1][::-1]
    cuts = np.union1d(cuts, np.arange(1, 8) * len(means) // 8)
    groups = [group for group in np.split(order, cuts) if len(group) >= 4] or [order]
    level = np.array([means[group].mean() for group in groups])
    spread = np.array([_calm_mean(variances[group]) for group in groups])
    counts = np.array([min(len(group), 200) for group in groups])
    if spread.max() <= 0 or len(groups) < 3 or np.ptp(level) <= 0:
        return NoiseLaw(0.0, 0.0, float(spread.mean()))
    weights = np.sqrt(counts) / (spread + 0.01 * np.median(spread) + 1e-4 * spread.max())
    span, top = np.ptp(level), spread.max()
    slope, start = np.polyfit((level - level[0]) / span, spread / top, 1, w=weights * top)
    gain = slope * top / span
    # Over a narrow range of brightness, the slope is chance.
    if gain <= 0 or slope < 0.3 * start or span < np.sqrt(spread[0]):
        return NoiseLaw(0.0, 0.0, float(np.median(spread)))
    return NoiseLaw(float(gain), float(start * top - gain * level[0]), float(spread.min()))


def correlation_reach(volumes: list[np.ndarray]) -> tuple[int, ...]:
    """For each axis, over how many voxels neighbours share their noise."""
    reaches = []
    for axis in range(3):
        # Filtering across an axis removes the object, and leaves the correlation along it.
        passes = [a for a in range(3) if a != axis for _ in range(min(volumes[0].shape[a] // 4, 5))]
        details = [_evened(_detail(volume, passes)) for volume in volumes] if passes else []
        reach = 0
        while details and reach < min(_MOST_REACH, volumes[0].shape[axis] - 2):
            pairs = [np.moveaxis(detail, axis, 0) for detail in details]
            shared = sum(np.nansum(d[reach + 1 :] * d[: -reach - 1]) for d in pairs)
            own = sum(np.nansum(d[reach + 1 :] ** 2) for d in pairs)
            if shared <= (_CORRELATED + 5 / math.sqrt(pairs[0].size)) * own:
                break
            reach += 1
        reaches.append(reach)
    # Patches of more than five voxels a side could not be predicted at all.
    return tuple(min(r, 2) if np.count_nonzero(reaches) > 1 else r for r in reaches)


def streak_share(volumes: list[np.ndarray]) -> float:
    """Of the noise, what is shared far along the lines, as when dyes blink during a scan."""
    if min(volumes[0].shape[1:]) < 4 * _STREAK:
        return 0.0
    details = [np.nan_to_num(_evened(_detail(volume, [1] * 5))) for volume in volumes]
    lags = range(1, _STREAK)
    shared = [sum((d[..., lag:] * d[..., :-lag]).sum() for d in details) for lag in lags]
    correlations = np.array(shared) / (sum((d * d).sum() for d in details) or 1.0)
    # The filter leaves about a quarter of the samples independent.
    chance = math.sqrt(4 / sum(detail.size for detail in details))
    near, far = correlations[0], correlations[_MOST_REACH:].mean()
    return float(near) if near > _CORRELATED / 2 + 3 * chance and far > near / 4 else 0.0


def outliers(volume: np.ndarray) -> np.ndarray:
    """Voxels far out of line with all their neighbours, as hot and dead pixels are."""
    from scipy import ndimage

    filled, ring = _filled(volume), np.ones((1, 3, 3), bool)
    ring[0, 1, 1] = False
    low, middle, high = (
        ndimage.rank_filter(filled, r, footprint=ring, mode="mirror") for r in (1, 4, 6)
    )
    floor = np.quantile(middle, 0.02)
    # Noise grows with brightness; the neighbours' spread, by brightness, says how.
    spread = (high - low) / 2
    unit = _quantum(filled)
    bright = middle - floor > 2 * np.median(spread)
    gain = np.median(spread[bright] ** 2 / (middle[bright] - floor)) if bright.any() else 0.0
    sigma = np.sqrt(
        np.median(spread) ** 2 + max(gain, unit) * np.maximum(high - floor, 0) + unit**2
    )
    # A sharp but real point still lights up its neighbours.
    hot = (filled - high > 7 * sigma) & (filled - floor > 2.5 * (high - floor))
    return (hot | (low - filled > 7 * sigma + spread)) & (sigma > 0)


def impulses(volume: np.ndarray) -> np.ndarray:
    """Voxels out of line with most of their neighbours, of which several may be wrong too."""
    from scipy import ndimage

    filled = _filled(volume)
    middle = ndimage.median_filter(filled, (1, 3, 3), mode="mirror")
    away = abs(filled - middle)
    usual = ndimage.median_filter(away, (1, 5, 5), mode="mirror")
    return away > 4 * usual + 3 * np.median(away) + 3 * _quantum(filled)


def _filled(volume: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(volume), np.nanmedian(volume), volume).astype(np.float64)


def _quantum(values: np.ndarray) -> float:
    """The step between values, which in sparse photon counts is all the noise there is."""
    steps = np.diff(np.unique(values)[:8])
    return float(np.median(steps)) if len(steps) else 0.0


def _detail(values: np.ndarray, axes: list[int]) -> np.ndarray:
    """Second differences, scaled so that one pass along an axis keeps white noise's variance."""
    for axis in axes:
        values = np.diff(values, 2, axis) / math.sqrt(6)
    return values


def _evened(detail: np.ndarray) -> np.ndarray:
    """Limited in size, so that a few bright, sharp objects cannot pass for correlated noise."""
    sizes = np.abs(detail[np.isfinite(detail) & (detail != 0)])
    limit = 2 * float(np.median(sizes)) if sizes.size else 1.0
    return np.clip(detail / limit, -1, 1)


def _calm_mean(variances: np.ndarray) -> float:
    """Without the blocks that hold an edge or a hot pixel."""
    usual = np.quantile(variances, 0.3)
    return float(variances[variances <= 4 * usual].mean() if usual > 0 else variances.mean())
