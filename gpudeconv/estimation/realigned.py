"""A recording with its motion undone, for estimates that know of none. It is never restored."""

import math
from dataclasses import dataclass, field, fields

import numpy as np

from gpudeconv.execution.source import Chunk, ImageSource, Region
from gpudeconv.operators.motion import Motion

_RINGING = 8  # pixels
_FAIR = 0.2


def realign(source: ImageSource, motion: Motion, keeps_counts: bool = False) -> ImageSource:
    """If it `keeps_counts`, values are interpolated only where the slope stands out from noise."""
    if not motion:
        return source
    own = {each.name: getattr(source, each.name) for each in fields(ImageSource)}
    return _Realigned(**own, motion=motion, keeps_counts=keeps_counts)


def shift_lines(lines: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Along the last axis, by a phase ramp, which leaves white noise as it is."""
    if not shifts.any():
        return lines
    from scipy import fft

    size, margin = lines.shape[-1], math.ceil(abs(shifts).max()) + _RINGING
    length = fft.next_fast_len(size + 2 * margin, real=True)
    margins = [(0, 0)] * (lines.ndim - 1) + [(margin, length - size - margin)]
    distinct, which = np.unique(shifts, return_inverse=True)
    ramps = np.exp(-2j * np.pi * np.outer(distinct, fft.rfftfreq(length))).astype(np.complex64)
    spectra = fft.rfft(np.pad(lines, margins, "symmetric")) * ramps[which.reshape(shifts.shape)]
    return fft.irfft(spectra, length)[..., margin : margin + size]


@dataclass(frozen=True)
class _Realigned(ImageSource):
    motion: Motion = field(default_factory=Motion)
    keeps_counts: bool = False

    def read(self, region: Region) -> Chunk:
        places = [np.arange(n)[part] for n, part in zip(self.shape[1:], region, strict=True)]
        margins = [math.ceil(reach) + _RINGING * bool(reach) for reach in self.motion.reach]
        wide = tuple(
            slice(max(int(line.min()) - margin, 0), min(int(line.max()) + 1 + margin, size))
            for line, margin, size in zip(places, margins, self.shape[1:], strict=True)
        )
        chunk = super().read(wide)
        down, across = self.motion.locate(*(np.arange(s.start, s.stop) for s in wide[:2]))
        gains = 1.0 if chunk.gains is None or self.keeps_counts else chunk.gains
        light = ((chunk.values() - chunk.background) / gains).astype(np.float32)
        if self.keeps_counts:  # rounding both halves of an offset could leave a whole pixel
            across = across - self.motion.lines / 2
        light = self._move(self._move(light, -across).swapaxes(2, 3), -down[:, None]).swapaxes(2, 3)
        own = super().read(region)
        kept = np.ix_(*(line - part.start for line, part in zip(places, wide, strict=True)))
        image = (light * gains)[:, *kept] + own.background
        return own._replace(image=image.astype(np.float32), mask=None)

    def _move(self, lines: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """NaN goes with the nearest pixel, and comes in from outside."""
        if not shifts.any():
            return lines
        sources = np.arange(lines.shape[-1]) - np.rint(shifts).astype(int)[None, ..., None]
        inside = sources.clip(0, lines.shape[-1] - 1)
        nearest = np.take_along_axis(lines, inside, -1)
        moved = shift_lines(_bridge_gaps(nearest), rest := shifts - np.rint(shifts))
        if self.keeps_counts:
            moved = np.where(_find_slopes(moved, float(abs(rest).max())), moved, nearest)
        return np.where((sources == inside) & np.isfinite(nearest), moved, np.nan)


def _find_slopes(planes: np.ndarray, shift: float) -> np.ndarray:
    """Where this shift along the lines changes the signal by a fair part of its noise."""
    from scipy.ndimage import correlate1d, uniform_filter

    slopes = correlate1d(uniform_filter(planes, (1, 1, 3, 3)), [-1 / 2, 0, 1 / 2], 3)
    detail = correlate1d(correlate1d(planes, [1, -2, 1], 2), [1, -2, 1], 3) / 6
    return uniform_filter((shift * slopes) ** 2 - (_FAIR * detail) ** 2, (1, 1, 7, 7)) > 0


def _bridge_gaps(lines: np.ndarray) -> np.ndarray:
    """Each NaN as the value before it, or else after it, so that it does not ring."""
    for _ in range(2 * bool(np.isnan(lines).any())):
        last = np.maximum.accumulate(np.isfinite(lines) * np.arange(lines.shape[-1]), axis=-1)
        lines = np.take_along_axis(lines, last, -1)[..., ::-1]
    return np.nan_to_num(lines)
