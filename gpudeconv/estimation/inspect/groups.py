"""Voxels sorted into groups of like brightness, with what each group shows of the noise.

A voxel's group follows from its surroundings alone. So its own noise has no say, and a group's
mean and variance are unbiased, even where most voxels hold no photon.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gpudeconv.estimation.inspect.correlation import share_in_detail, take_detail
from gpudeconv.estimation.inspect.detector import Correlation
from gpudeconv.estimation.inspect.patches import Patches
from gpudeconv.operators.smoothing import average_boxes

_CUTS = 0.04, 0.15, 0.35, 0.55, 0.72, 0.85, 0.93, 0.975, 0.993  # quantiles
_LEAST_GROUP = 64
_SATURATED = 0.25  # of a group
_SPIKE = 8.0  # robust standard deviations from the neighbours' median
_SIXTH, _CLEARLY_SMALLER = np.array([1, -6, 15, -20, 15, -6, 1]) / math.sqrt(924), 2.0


class GroupMoments(NamedTuple):
    """Each has an entry for each group."""

    mean: np.ndarray
    variance: np.ndarray  # of the values, with the specimen's own
    noise: np.ndarray  # the variance that their finest detail tells of
    noise_error: np.ndarray  # relative
    skew: np.ndarray  # the third cumulant
    level: np.ndarray  # the mean of the voxels whose noise that is


class Groups(NamedTuple):
    values: list[np.ndarray]
    moments: GroupMoments
    without_spikes: GroupMoments | None  # if there are any
    spikes: float = 0.0  # their share
    spike: float = 0.0  # their mean height
    ceiling: float = math.inf  # the value of those that were left out as saturated


def sort_into_groups(patches: Patches, correlation: Correlation) -> Groups | None:
    """None if there are too few voxels."""
    everything = np.concatenate([np.zeros(0, np.float32), *patches], axis=None)
    if (known := np.sort(everything[np.isfinite(everything)])).size < 2 * _LEAST_GROUP:
        return None
    # Ranks keep a hot pixel from drawing its neighbours into the brightest group.
    ladder, ranks = np.unique(known[:: known.size // 2048 | 1], return_index=True)
    scores = -np.log1p(-ranks / (ranks[-1] + 2))
    columns = [_describe(patch, np.interp(patch, ladder, scores), correlation) for patch in patches]
    key, value, detail, step, finest, level = np.concatenate(columns, axis=1)
    usable = np.flatnonzero(np.isfinite(key + detail))
    if usable.size < 2 * _LEAST_GROUP:
        return None
    # Ties are broken by chance, and not by the place in the image.
    order = usable[np.argsort(key[usable] + 1e-4 * np.random.default_rng(0).random(usable.size))]
    cuts = np.unique((np.array(_CUTS) * order.size).astype(int) // _LEAST_GROUP * _LEAST_GROUP)
    members = np.split(order, cuts[(cuts > 0) & (cuts <= order.size - _LEAST_GROUP)])
    # One that is largely saturated shows little noise, and would pass for the most exact.
    members = members[:1] + [g for g in members[1:] if np.mean(value[g] == known[-1]) < _SATURATED]
    ceiling = float(known[-1]) if sum(map(len, members)) < order.size else math.inf
    quantum = np.diff(ladder).min() if len(ladder) > 1 else 0.0
    spikes = np.zeros(len(key), bool)
    for group in members:
        spikes[group] = (away := abs(step[group])) > _SPIKE * (1.5 * np.median(away) + quantum)
    kept = math.prod(share_in_detail(correlation[axis]) for axis in (1, 2))
    finest += np.nan if any(correlation[1:]) else 0  # too little of a shared noise is left there
    measure = partial(_measure, value, detail**2 / kept, finest**2, level)
    raw = measure(members)
    if not spikes.any():
        return Groups([value[group] for group in members], raw, None, ceiling=ceiling)
    # The detail of every voxel beside a spike is spoilt too.
    ends, spoilt = np.cumsum([each.shape[1] for each in columns])[:-1], []
    for patch, own in zip(patches, np.split(spikes, ends), strict=True):
        marks = np.where(own.reshape(_crop(patch).shape), np.nan, 0)
        rim = [(0, 0), *((int(n > 2),) * 2 for n in patch.shape[1:])]
        wide = np.pad(marks, rim, constant_values=np.nan)  # spikes there have not been looked for
        spoilt.append(take_detail(wide, _list_long_axes(patch)).ravel())
    calm = np.concatenate(spoilt) == 0
    calmer = [group[calm[group]] if calm[group].sum() > 3 else group for group in members]
    clean = measure(calmer)
    values = [value[group] for group in members]
    return Groups(values, raw, clean, spikes.mean(), step[spikes].mean(), ceiling)


def find_neighbours(patch: np.ndarray) -> np.ndarray:
    """The eight in each voxel's plane, in ascending order along a new first axis."""
    padded = np.pad(patch, [(0, 0), (1, 1), (1, 1)], "edge")
    height, width = patch.shape[1:]
    corners = (divmod(k, 3) for k in range(9) if k != 4)
    rows = [padded[:, y : y + height, x : x + width] for y, x in corners]
    # Batcher's sorting network takes a fifth of np.sort's time. A NaN gives way to its rival.
    for pair in "01 23 45 67 02 13 46 57 12 56 04 15 26 37 24 35 12 34 56".split():  # noqa: SIM905
        first, second = map(int, pair)
        both = rows[first], rows[second]
        rows[first], rows[second] = np.fmin(*both), np.fmax(*both)
    return np.array(rows)


def _describe(patch: np.ndarray, scores: np.ndarray, correlation: Correlation) -> np.ndarray:
    """For each inner voxel: its surroundings' mean score, its value, its fine detail, its
    step from the median of its neighbours, and its finest detail with the level of that."""
    reach = [min(int(np.sum(np.array(each) > 0.1)), 3) for each in correlation]
    hole = np.array([1, 3, 3]) + 2 * np.array(reach)
    box, known = hole + (2, 4, 4), np.isfinite(scores)  # noqa: RUF005
    both = np.pad([np.where(known, scores, 0), known], [(0, 0), *((n // 2,) * 2 for n in box)])
    inside = tuple(slice(n // 2, -(n // 2)) for n in box)
    total, count = (
        np.subtract(*(average_boxes(each, size)[inside] * size.prod() for size in (box, hole)))
        for each in both
    )
    key = total / np.where(count > 1 / 2, count, np.nan)
    step = patch - find_neighbours(patch)[3:5].mean(axis=0)
    detail = take_detail(patch, _list_long_axes(patch))
    columns = _crop(key), _crop(patch), detail, _crop(step)
    finest = (_crop(_filter_plane(patch, taps)) for taps in (_SIXTH, _SIXTH**2))
    return np.array([*columns, *finest], float).reshape(6, -1)


def _filter_plane(patch: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """NaN where the taps reach past its edge."""
    patch = np.pad(patch, [(0, 0), *[(len(taps) // 2,) * 2] * 2], constant_values=np.nan)
    for axis in (1, 2):
        patch = np.einsum("zyxt,t->zyx", sliding_window_view(patch, len(taps), axis), taps)
    return patch


def _list_long_axes(patch: np.ndarray) -> list[int]:
    return [axis for axis in (1, 2) if patch.shape[axis] > 2]


def _crop(patch: np.ndarray) -> np.ndarray:
    return patch[:, *(slice(1, -1) if size > 2 else slice(None) for size in patch.shape[1:])]


def _measure(
    values: np.ndarray,
    squares: np.ndarray,
    finest: np.ndarray,
    levels: np.ndarray,
    members: list[np.ndarray],
) -> GroupMoments:
    """Second differences tell the noise most precisely, but keep much of a bright spot too.

    Where sixth differences are clearly smaller, they take their place.
    """
    rows = []
    for group in members:
        own, noise, inner = values[group], squares[group].mean(), group[np.isfinite(finest[group])]
        # Neighbours' details overlap, so that about a quarter are independent.
        error = 2 * squares[group].std() / math.sqrt(len(group)) / noise if noise else 1.0
        centred = own - (level := own.mean())
        if noise and len(inner):
            # Of these, a tenth are independent.
            least, chance = finest[inner].mean(), math.exp(3 * math.sqrt(20 / len(inner)))
            share = max(1 - (max(chance, _CLEARLY_SMALLER) * least / noise) ** 2, 0)
            noise += share * (least - noise)
            level += share * (levels[inner].mean() - level)
        skew = (centred * centred) @ centred / len(own)
        rows.append((own.mean(), own.var(), noise, error, skew, level))
    return GroupMoments(*np.transpose(rows))
