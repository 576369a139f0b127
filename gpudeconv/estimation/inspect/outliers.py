"""Values that the optics and the detector cannot have produced."""

import math
from itertools import pairwise

import numpy as np

from gpudeconv.estimation.inspect.detector import Detector
from gpudeconv.estimation.inspect.groups import find_neighbours
from gpudeconv.execution.source import ImageSource

IMPOSSIBLE = 7.0  # standard deviations
_DENSE = 0.1  # of the voxels
_PARTS = 3  # of a stack, in each of which a stuck pixel must show
_PIXELS = 2**18  # at a time, to bound the memory


def find_outliers(volume: np.ndarray, detector: Detector, kernel: np.ndarray) -> np.ndarray:
    """Voxels that stand out from their neighbours more than even a point of light could."""
    plane = kernel[np.unravel_index(kernel.argmax(), kernel.shape)[0]][None]
    around = find_neighbours(np.pad(plane, [(0, 0), (1, 1), (1, 1)]))
    around = around.reshape(8, -1)[:, np.pad(plane[0], 1).argmax()]
    signal = volume - np.float32(detector.offset)
    # Up to three of the eight may be outliers themselves.
    low, _, high, higher = find_neighbours(signal)[2:6]
    margin = np.sqrt(detector.variance(high)) / 2  # the neighbours are noisy too

    def mark(sharpness: float) -> np.ndarray:
        # On a point's diagonal shoulder, the fourth brightest neighbour lies farther down.
        most = sharpness * (np.minimum(sharpness * high, higher).clip(0) + margin)
        hot = detector.count_deviations(signal, most)
        dead = detector.count_deviations(signal, low / np.where(low > 0, sharpness, 1))
        return ((hot > IMPOSSIBLE) | (dead < -IMPOSSIBLE)) & (detector.gain > 0)

    # Points that lie closer than the PSF is large would merge, and not stand out at all.
    if kernel.max() < _DENSE * kernel.sum() and (impulses := mark(1.05)).mean() > _DENSE:
        return impulses
    return mark(float(plane.max() / max(around[4], 1e-3 * plane.max())))


def find_stuck_pixels(
    source: ImageSource, detectors: tuple[Detector, ...], kernel: np.ndarray
) -> np.ndarray | None:
    """(channel, 1, y, x): those that are outliers in the mean of every part of the stack."""
    channels, planes, height, width = source.shape
    if planes < _PARTS:
        return None
    stuck = np.ones((channels, 1, height, width), bool)
    count = min(math.ceil(height * width / _PIXELS), height)
    cuts = [height * band // count for band in range(count + 1)]
    for part in np.array_split(np.arange(planes), _PARTS):
        sample = part[:: math.ceil(len(part) / 4)].tolist()
        averaged = [detector.average(len(sample)) for detector in detectors]
        for top, bottom in pairwise(cuts):
            rows = slice(max(top - 1, 0), min(bottom + 1, height))  # with their neighbours
            chunks = (source.read((slice(z, z + 1), rows, slice(None))) for z in sample)
            means = np.mean([chunk.values() for chunk in chunks], axis=0)
            for own, mean, detector in zip(stuck, means, averaged, strict=True):
                found = find_outliers(mean, detector, kernel)
                own[:, top:bottom] &= found[:, top - rows.start : bottom - rows.start]
        if not stuck.any():
            return None
    return stuck
