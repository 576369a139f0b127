"""Telling zeros that stand for no data from true ones.

Blurred light fades out. Beside a dropped plane, or the fill that registration leaves, it stops at
full height.
"""

import numpy as np

from gpudeconv.execution.source import FILL_RUN, Fill, ImageSource

_LEAST_LIT = 100  # pixels of a plane, of which none could have vanished by chance
_LEAST_EDGES = 8
_FULL = 0.7  # of the level further in


def find_fill(source: ImageSource) -> Fill | None:
    if all(source.read(band).image.all() for band in source.bands(1)):
        return None
    channels, planes, *_ = source.shape
    zeros, lit, totals = np.zeros((3, channels, planes))
    edges = np.zeros((channels, 3))
    for band in source.bands(4 * FILL_RUN):
        values = source.read(band).values()
        zeros[:, band[0]] += (values == 0).sum(axis=(2, 3))
        lit[:, band[0]] += (abs(values) > 0).sum(axis=(2, 3))
        totals[:, band[0]] += np.nansum(values, axis=(2, 3), dtype=np.float64)
        for channel, volume in enumerate(values):
            if (volume == 0).any():
                edges[channel] += sum(map(_edges, _directions(volume)))
    dropped = np.array(list(map(_dropped, zeros, lit, totals)))
    seen, steps, dim = edges.T
    runs = (steps >= _LEAST_EDGES) & (steps > 0.75 * seen)
    if not dropped.any() and not runs.any():
        return None
    rim = bool((dim > 0.05 * steps)[runs].any())
    return Fill(dropped[:, :, None, None], runs[:, None, None, None], rim)


def _directions(volume: np.ndarray) -> list[np.ndarray]:
    return [each[..., ::step] for each in (volume, volume.swapaxes(1, 2)) for step in (1, -1)]


def _edges(lines: np.ndarray) -> np.ndarray:
    """Where zeros end along the last axis: how often, how often in a step, and with a dim rim."""
    if lines.shape[1] < FILL_RUN or lines.shape[2] < FILL_RUN:
        return np.zeros(3)
    zero, rows = lines == 0, lines.shape[1] - 2
    # Three zeros side by side are no accident among counts that could show a step.
    ends = zero[:, :rows, :-5] & zero[:, 1:-1, :-5] & zero[:, 2:, :-5] & (lines[:, 1:-1, 1:-4] > 0)
    z, y, x = np.unravel_index(np.flatnonzero(ends), ends.shape)
    first, second, *inner = (lines[z, y + 1, x + k] for k in range(1, 6))
    level = np.mean(inner, axis=0)
    steps = (np.min(inner, axis=0) > 0) & (second > _FULL * level)
    return np.array([len(z), steps.sum(), (steps & (first < _FULL * level)).sum()])


def _dropped(zeros: np.ndarray, lit: np.ndarray, totals: np.ndarray) -> np.ndarray:
    blank, recorded = (zeros > 0) & (lit == 0), np.flatnonzero(lit)
    dropped = np.zeros_like(blank)
    for plane in np.flatnonzero(blank):
        for side in (recorded[recorded < plane][::-1], recorded[recorded > plane]):
            if len(side) > 1 and lit[side[0]] >= _LEAST_LIT:
                dropped[plane] |= totals[side[0]] > _FULL * totals[side[1]]
    return dropped
