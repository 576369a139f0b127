"""Telling a constant that stands for no data from true values.

Blurred light fades out, and so does the share of a detector's zeros. Beside a dropped plane, or
the fill that masking or registration leaves, the image resumes at full height.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from gpudeconv._findings import report
from gpudeconv.estimation.inspect.patches import Patches
from gpudeconv.execution.source import FILL_RUN, Fill, ImageSource

_LEAST_LIT = 100  # pixels of a plane, of which none could have vanished by chance
_LEAST_EDGES, _MOST_EDGES = 8, 2**15  # the most are sampled in each direction, from all the image
_FULL = 0.7  # of the level further in


def find_fill(source: ImageSource, sampled: list[Patches]) -> Fill | None:
    """Of zeros, or else of the value that most of the flat parts of the samples have."""
    for value in dict.fromkeys([0.0, _find_flat_value(sampled)]):
        if fill := _find_fill_of(source, value):
            if fill.planes.any():
                held = f"the value {value:g}" if value else "zeros"
                report("dropped planes", count=int(fill.planes.sum()), held=held)
            if fill.runs.any():
                report("fill", held=f"the value {value:g}" if value else "zeros")
            return fill
    return None


def _find_flat_value(sampled: list[Patches]) -> float:
    flat = []
    for patch in (patch for patches in sampled for patch in patches):
        for lines in (patch, patch.swapaxes(1, 2)):
            runs = lines[..., : lines.shape[2] // FILL_RUN * FILL_RUN].reshape(-1, FILL_RUN)
            flat.append(runs[(runs == runs[:, :1]).all(axis=1), 0])
    values, counts = np.unique(np.concatenate(flat), return_counts=True)
    return float(values[counts.argmax()]) if counts.max(initial=0) >= _LEAST_EDGES else 0.0


def _find_fill_of(source: ImageSource, value: float) -> Fill | None:
    if not any((source.read(band).image == value).any() for band in source.bands(1)):
        return None
    channels, planes, *_ = source.shape
    filled, lit, totals = np.zeros((3, channels, planes))
    edges: list[list[np.ndarray]] = [[] for _ in range(channels)]
    bands = list(source.bands(4 * FILL_RUN))
    most = min(max(_MOST_EDGES // len(bands), 1), _MOST_EDGES // 8)
    for band in bands:
        heights = abs(source.read(band).values() - np.float32(value))
        filled[:, band[0]] += (heights == 0).sum(axis=(2, 3))
        lit[:, band[0]] += (heights > 0).sum(axis=(2, 3))
        totals[:, band[0]] += np.nansum(heights, axis=(2, 3), dtype=np.float64)
        for own, volume in zip(edges, heights, strict=True):
            if (volume == 0).any() and min(volume.shape[1:]) >= FILL_RUN:
                own += _follow_edges(volume, most)
    dropped = np.array(list(map(_find_dropped, filled, lit, totals)))
    runs, rims = np.transpose(list(map(_judge_edges, edges)))
    if not dropped.any() and not runs.any():
        return None
    return Fill(dropped[:, :, None, None], runs[:, None, None, None], bool(rims.any()), value)


def _follow_edges(heights: np.ndarray, most: int) -> Iterator[np.ndarray]:
    """(5, edge), in each of the four directions: the heights beyond where a run ends."""
    # A block of three by three is no accident among values that could show a step.
    blocks = heights == 0
    blocks = blocks[:, :-2] & blocks[:, 1:-1] & blocks[:, 2:]
    blocks = blocks[..., :-2] & blocks[..., 1:-1] & blocks[..., 2:]
    arrays = heights, heights > 0, blocks
    for axes, step in product([(0, 1, 2), (0, 2, 1)], (1, -1)) if blocks.any() else ():
        lines, lit, flat = (each.transpose(axes)[..., ::step] for each in arrays)
        ends = np.flatnonzero(found := lit[:, 1:-1, 3:-4] & flat[..., :-5])
        z, y, x = np.unravel_index(ends[:: len(ends) // most | 1], found.shape)
        yield np.array([lines[z, y + 1, x + k] for k in range(3, 8)])


def _judge_edges(edges: list[np.ndarray]) -> tuple[bool, bool]:
    """Whether they are steps, and whether interpolation has dimmed their first pixel."""
    heights = np.concatenate([np.zeros((5, 0)), *edges], axis=1)
    first, second, *inner = heights = heights[:, np.isfinite(heights).all(axis=0)]
    if heights.shape[1] < _LEAST_EDGES or np.mean(heights[1:] == 0) > 1 / 5:
        return False, False
    level = np.mean(inner, axis=0)
    # A rise by one count may be no more than rounding.
    steps = np.median(second) >= _FULL * np.median(inner) and np.median(inner) > min(first.min(), 1)
    return steps, steps and np.mean(first < _FULL * level) > np.mean(second < _FULL * level) + 0.05


def _find_dropped(filled: np.ndarray, lit: np.ndarray, totals: np.ndarray) -> np.ndarray:
    blank, recorded = (filled > 0) & (lit == 0), np.flatnonzero(lit)
    dropped = np.zeros_like(blank)
    for plane in np.flatnonzero(blank):
        for side in (recorded[recorded < plane][::-1], recorded[recorded > plane]):
            if len(side) > 1 and lit[side[0]] >= _LEAST_LIT:
                dropped[plane] |= totals[side[0]] > _FULL * totals[side[1]]
    return dropped
