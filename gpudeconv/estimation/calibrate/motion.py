"""Finding the offset between the two directions of a scan, and the shifts between planes.

Whatever the specimen, the optics make it smooth from row to row and from plane to plane. Motion
does not, and all parts of the field share it. Only small parts of a recording are looked at.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
from numpy import fft

from gpudeconv._findings import Finding, listen, report
from gpudeconv.estimation import crops
from gpudeconv.estimation.calibrate.jitter import LEAST_PLANES, fit_jitter, weigh_evidence
from gpudeconv.estimation.inspect.inspection import Inspection
from gpudeconv.estimation.realigned import realign, shift_lines
from gpudeconv.execution.instrument import Instrument
from gpudeconv.execution.request import Request
from gpudeconv.execution.source import ImageSource
from gpudeconv.execution.statistics import CELL
from gpudeconv.methods import needs
from gpudeconv.operators.binning import block_means, pad_to_blocks
from gpudeconv.operators.chain import Chain
from gpudeconv.operators.measuring import is_sheared, measure_slant, widths
from gpudeconv.operators.motion import Motion
from gpudeconv.operators.smoothing import average_boxes

_LEAST_SIDE = 24  # pixels
_MOST_OFFSET = 24  # pixels
_BANDS, _ROWS, _COLUMNS, _PIXELS = 32, 64, 1024, 2**18  # read; and kept, in all
_BLOCK = 8  # pixels a side, whose errors count as independent
_CLEAR, _SHARED = 4.0, 1.5  # standard errors of the gain; and the root of the blocks that share it
_HARMLESS = 0.02  # of the PSF's width; so much may also be the estimator's own error
_SLAB, _SLANTED_SLAB, _SURVEYED = 64, 32, 8  # planes
_SHARE, _LEAST_VOXELS, _MOST_VOXELS = 1 / 30, 300_000, 1_500_000


def inspect_for_motion(
    request: Request, source: ImageSource, inspect: Callable[[Request], Inspection]
) -> tuple[Request, Inspection]:
    """Flaws would pass for motion, and motion for noise. So what moves is inspected twice."""
    findings: list[Finding] = []
    with listen(findings.append):
        inspection = inspect(request)
    if may_move(request) and (
        motion := find_motion(request.optics, inspection.apply(request, source))
    ):
        return (request := with_motion(request, motion)), inspect(request)
    for finding in findings:
        report(finding)
    return request, inspection


def may_move(request: Request) -> bool:
    """Whether to look for motion. A user's own operators may hold it already."""
    blur = request.optics.blur
    plain = blur.aligned and not isinstance(blur, Chain)
    return request.find_motion and plain and needs(request.method).any_operator


def with_motion(request: Request, motion: Motion) -> Request:
    return replace(request, optics=replace(request.optics, motion=motion))


def find_motion(optics: Instrument, source: ImageSource) -> Motion:
    """What of it clears its error."""
    lines = find_line_offset(optics, source)
    if source.shape[1] < LEAST_PLANES or min(source.shape[2:]) < _LEAST_SIDE:
        return lines
    planes = _fit_planes(optics, realign(source, lines), _survey_light(source))
    return Motion(lines.lines, lines.lines_error, *planes)


def report_motion(motion: Motion) -> None:
    if motion.lines:
        report("line offset", size=abs(motion.lines), error=motion.lines_error)
    if motion.planes is not None:
        size = math.sqrt(np.mean(motion.planes**2))
        report("plane shifts", size=size, error=motion.planes_error, most=abs(motion.planes).max())


def find_line_offset(optics: Instrument, source: ImageSource) -> Motion:
    """From the image that the even rows give and the one that the odd rows give.

    Both are interpolated to the same places, so that a slanting edge shows no offset.
    """
    if min(source.shape[2:]) < _LEAST_SIDE or not np.ptp(bands := _sample_bands(source)):
        return Motion()
    # The fixed taper would hold back a smooth image, so that is differentiated first.
    width = bands.shape[-1] - 1
    even, odd = fft.rfft(np.diff(_split_rows(bands)) * _taper(width))
    waves = 2 * np.pi * fft.rfftfreq(width)
    cross, weights = _weigh_frequencies(even, odd)

    most = min(_MOST_OFFSET, width // 4)
    tried = np.arange(-8 * most, 8 * most + 1) / 8
    offset = tried[(np.exp(1j * np.outer(tried, waves)) @ (weights * cross)).real.argmax()]
    for _ in range(2):
        turned = weights * cross * np.exp(1j * waves * offset)
        if (curvature := turned.real @ waves**2) <= 0:
            return Motion()
        offset -= np.clip(turned.imag @ waves / curvature, -1 / 8, 1 / 8)

    def filtered(spectra: np.ndarray) -> np.ndarray:
        return fft.irfft(spectra * np.sqrt(weights).astype(np.float32), width)

    def by_block(values: np.ndarray) -> np.ndarray:
        return block_means(values, (_BLOCK // 2, _BLOCK)).ravel().astype(float)

    half = np.exp(0.5j * waves * offset).astype(np.complex64)
    left, slope = odd * half - even / half, (odd * half + even / half) * np.complex64(0.5j * waves)
    left, slope = filtered(left), filtered(slope)
    explained = filtered(odd - even) - left
    gains = by_block(explained * (explained + 2 * left))
    # Noise steepens the slopes, but does not narrow the peak.
    steepness = 2 * curvature * even[..., 0].size / width**2 / (_BLOCK**2 // 2) * width
    error = float(np.linalg.norm(by_block(left * slope)) / steepness)
    # Far from 0, a chance peak is as narrow as a true one. So the gain counts, and not the offset.
    clearance = gains.sum() / (2 * np.linalg.norm(by_block(explained * left)) + 1e-30)
    agreement = gains.sum() / (np.linalg.norm(gains) + 1e-30)
    # Where few frequencies count, neighbouring blocks repeat each other.
    counted = weights * abs(cross)
    repeats = max(width / 2 * (counted @ counted) / counted.sum() ** 2 / _BLOCK, 1)
    clearance, error = clearance / math.sqrt(repeats), error * math.sqrt(repeats)
    # A sharp, bright object differs between even and odd rows too, but favours neither side.
    best, still, other = (
        np.exp(1j * np.outer((offset, 0, -offset), waves)) @ (weights * cross)
    ).real
    clearance *= np.clip((best - other) / (best - still + 1e-30), 0, 1)
    size = abs(offset) / 2 / (_HARMLESS * max(widths(optics.kernel)[2], 2))
    share = weigh_evidence(min(clearance / _CLEAR, agreement / _SHARED, size))
    return Motion(round(share * float(offset), 3), round(error, 3)) if share else Motion()


def _sample_bands(source: ImageSource) -> np.ndarray:
    """(band, y, x): the brightest of a few. Each starts at an even row."""
    _, depth, height, width = source.shape
    rows, columns = min(height, _ROWS), min(width, _COLUMNS)
    grid = depth, height // rows, width // columns
    total, bands = math.prod(grid), []
    # Steps of the golden ratio spread them over the planes and over the field.
    picked = np.arange(total) if total <= 2 * _BANDS else np.arange(2 * _BANDS) * 0.618 % 1 * total
    for z, y, x in zip(*np.unravel_index(np.unique(picked.astype(int)), grid), strict=True):
        corner = int(z), int(y) * rows, int(x) * columns
        region = map(slice, corner, np.add(corner, (1, rows, columns)).tolist())
        bands.append(_read(source, tuple(region))[0])
    bands = [band for band in bands if np.isfinite(band).mean() > 1 / 2]
    bands.sort(key=lambda band: -np.nanmean(band))
    kept = np.array(bands[: _PIXELS // (rows * columns)] or [np.zeros((rows, columns), np.float32)])
    kept /= np.nanmax(abs(kept)) or 1
    # The root evens out the noise, and keeps a few bright pixels from deciding.
    low, high = np.nanquantile(kept.ravel()[:: kept.size // 4096 | 1], [0.05, 0.5])
    roots = np.sqrt(np.maximum(kept - np.float32(2 * low - high), 0))
    return np.nan_to_num(_fill_holes(roots), nan=math.sqrt(max(2 * (high - low), 0)))


def _split_rows(bands: np.ndarray) -> np.ndarray:
    """(2, band, y, x): what the even and what the odd rows show midway between each pair."""
    taps = np.array([math.comb(7, k) for k in range(8)], np.float32) / 64
    count = (bands.shape[1] - len(taps)) // 2 + 1
    terms = [tap * bands[:, k : k + 2 * count : 2] for k, tap in enumerate(taps)]
    return np.array([sum(terms[::2]), sum(terms[1::2])])


def _weigh_frequencies(even: np.ndarray, odd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cross spectrum, and the likelihood's weights for it (Knapp and Carter 1976)."""

    def smooth(values: np.ndarray) -> np.ndarray:
        span = len(values) // 16 | 1
        return np.convolve(np.pad(values, span // 2, "symmetric"), np.ones(span) / span, "valid")

    cross = (odd * even.conj()).mean(axis=(0, 1), dtype=complex)
    power = (abs(even) ** 2 + abs(odd) ** 2).mean(axis=(0, 1), dtype=float) / 2 + 1e-30
    # The few bright rows count most, and neighbouring rows share their noise.
    chance = 4 * (abs(odd * even) ** 2).mean(axis=(0, 1), dtype=float) / even[..., 0].size
    coherence = np.clip(smooth((abs(cross) ** 2 - chance) / power**2), 0, 0.9999)
    weights = np.sqrt(coherence) / (1 - coherence) / np.maximum(power, smooth(power) / 2)
    return cross, weights / (weights.max() or 1)


def _taper(size: int) -> np.ndarray:
    inside = np.minimum(np.arange(size), np.arange(size)[::-1]) + 0.5
    return np.sin(np.pi / 2 * np.minimum(inside / _BLOCK, 1)).astype(np.float32) ** 2


def _survey_light(source: ImageSource) -> np.ndarray:
    """As `ImageStatistics.energy`, but from a few planes."""
    depth, cells = source.shape[1], []
    step = -(-depth // max(_SURVEYED, 3 * depth // _SLAB))
    for z in np.arange(step // 2, depth + step // 2, step).clip(max=depth - 1).tolist():
        plane = _read(source, (slice(z, z + 1), slice(None), slice(None)))
        means = np.nan_to_num(block_means(pad_to_blocks(np, plane, (CELL, CELL), "edge"), (3, 3)))
        cells.append(block_means(means.astype(float) ** 2, (CELL // 3,) * 2)[0])
    return np.repeat(cells, step, axis=0)[:depth]


def _fit_planes(
    optics: Instrument, source: ImageSource, energy: np.ndarray
) -> tuple[np.ndarray | None, float]:
    """A deep stack is taken in slabs, each where it is brightest, if the best of them moves."""
    shape, kernel, slant, planes = source.shape[1:], optics.kernel, np.zeros(2), _SLAB
    if is_sheared(kernel):  # then the slabs are set upright
        kernel, slant = _set_upright(kernel), measure_slant(kernel) * optics.upsample
        planes = min(_SLANTED_SLAB, int((np.divide(shape[1:], 3 * abs(slant) + 1e-9)).min()))
    if (planes := min(planes, shape[0])) < LEAST_PLANES:
        return None, 0.0
    voxels = np.clip(_SHARE * math.prod(shape), _LEAST_VOXELS, _MOST_VOXELS)
    size = crops.balanced(shape, planes, int(voxels) // planes)
    least = _HARMLESS * max(*widths(kernel)[1:], 2)

    @cache
    def fit_slab(start: int) -> tuple[np.ndarray, np.ndarray] | None:
        (box,) = crops.placed(energy[start : start + planes], (planes, *shape[1:]), size, 1)
        places = (np.arange(shape[0]) - start).clip(0, planes - 1) - planes // 2
        upright = realign(source, Motion(planes=np.outer(places, slant))) if slant.any() else source
        # A slanted slab is read with wide margins, so only a plane at a time.
        boxes = ((slice(z, z + 1), *box[1:]) for z in range(start, start + planes))
        stack = np.concatenate([_read(upright, each) for each in boxes])
        return fit_jitter(_fill_holes(stack), kernel, optics.upsample, least)

    found = fit_slab(crops.placed(energy, shape, size, 1)[0][0].start)
    if slant.any():  # a stage that scans may ring after its start
        found = found or fit_slab(0)
    if found is None:
        return None, 0.0
    shifts, variances = found
    if planes < shape[0]:
        shifts, variances, end = np.zeros((shape[0], 2)), np.zeros((shape[0], 2)), 0
        count = math.ceil((shape[0] - planes // 4) / (planes - planes // 4))
        for start in np.linspace(0, shape[0] - planes, count).round().astype(int).tolist():
            slab = slice(start, start + planes)
            own, variances[slab] = fit_slab(start) or (np.zeros((planes, 2)), 0.0)
            # One slab fades into the next, so that what they disagree on is slow.
            fade = np.minimum((np.arange(planes) + 1) / (end - start + 1), 1)[:, None]
            shifts[slab], end = shifts[slab] + fade * (own - shifts[slab]), slab.stop
    return shifts.round(3).astype(np.float32), round(math.sqrt(variances.mean()), 3)


def _set_upright(kernel: np.ndarray) -> np.ndarray:
    down, across = -np.outer(measure_slant(kernel), np.arange(len(kernel)) - len(kernel) // 2)
    moved = shift_lines(kernel, across[:, None]).swapaxes(1, 2)
    return shift_lines(moved, down[:, None]).swapaxes(1, 2).clip(0)


def _read(source: ImageSource, region: crops.Crop) -> np.ndarray:
    """The light of all channels, which have moved together."""
    chunk = source.read(region)
    light = (chunk.values() - chunk.background) / (1.0 if chunk.gains is None else chunk.gains)
    return light.sum(axis=0, dtype=np.float32)


def _fill_holes(planes: np.ndarray) -> np.ndarray:
    """Small ones, from their own plane."""
    if (known := np.isfinite(planes)).all():
        return planes
    sums, counts = (average_boxes(each, (1, 3, 3)) for each in (np.nan_to_num(planes), known))
    return np.where(known, planes, sums / np.where(counts > 0.3, counts, np.nan))
