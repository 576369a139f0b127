"""The 2-D transform of a real plane, in three stages that can each be split among threads.

1. *Rows* are cut into *strips*, two vectors wide.
2. A strip is transformed along y, as the real and imaginary part of one complex line. Its two
   half spectra are separated and transposed, so that a vector holds several y frequencies.
3. Each such *band* of the spectrum is transformed along x.

A line is extended by the boundary just before its transform, where that takes whole vectors. So
the columns that the boundary adds are never transformed along y.

The spectrum is twice the usual one, and the inverse does not normalise.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from gpudeconv.backend.cpu import fft
from gpudeconv.backend.cpu.jit import at, inline, kernel
from gpudeconv.backend.cpu.simd import aligned_empty, lanes_of, load, splat, store, transpose


class StripLayout(NamedTuple):
    strip_size: int
    bands: int
    band_size: int

    @classmethod
    def of(cls, height: int, width: int, lanes: int) -> "StripLayout":
        # The spare row keeps the strips from competing for the same cache sets.
        strip_size = (height | 1) * 2 * lanes
        return cls(strip_size, height // 2 // lanes + 1, max(width, lanes) * 2 * lanes)


class Line(NamedTuple):
    """How the samples along one axis of a plane fill the line that is transformed."""

    size: int  # of the plane
    lowest: int  # `used` samples from this one on lie side by side, from `place` on
    used: int
    place: int
    copies: ndarray  # then, in turn, each row's first place takes the value of its second, or 0
    steps: tuple  # a `fft.TransformPlan`

    @classmethod
    def of(cls, size: int, source: ndarray, shift: int, length: int, dtype: np.dtype) -> "Line":
        """Place i gets the sample `source[i]`, or 0 for -1. Most samples move by `shift`."""
        lowest, places = int(source[source >= 0].min()), np.arange(length)
        origins = np.full(length, -1)
        origins[: len(source)] = np.where(source < 0, -1, source + shift)
        # A margin's wide samples spread outwards, so the outermost places are filled first.
        order = np.concatenate([places[origins > places], places[origins < places][::-1]])
        copies = np.column_stack([order, origins[order]])
        used = int(source.max()) + 1 - lowest
        return cls(size, lowest, used, lowest + shift, copies, tuple(fft.plan(length, dtype)))


def count_strips(columns: int, lanes: int) -> int:
    return -(-columns // (2 * lanes))


@kernel
def transform_line(values: ndarray, first: int, line: tuple, inverse: bool) -> None:
    """With its extension before, or the adjoint of that after."""
    (copies, steps), lanes, zero = line[4:], lanes_of(values), splat(values.dtype.type(0))
    for row in range(0 if inverse else len(copies)):
        to, origin = first + copies[row, 0] * 2 * lanes, first + copies[row, 1] * 2 * lanes
        for part in (0, lanes):
            store(values, to + part, load(values, origin + part) if origin >= first else zero)
    fft.transform(values, first, steps, inverse)
    for row in range(len(copies) - 1 if inverse else -1, -1, -1):
        to, origin = first + copies[row, 0] * 2 * lanes, first + copies[row, 1] * 2 * lanes
        if origin >= first:
            for part in (0, lanes):
                store(values, origin + part, load(values, origin + part) + load(values, to + part))
                store(values, to + part, zero)


@inline
def _first_column(vector: int, x: tuple, lanes: int) -> int:
    """Counted from the lowest. The last vector overlaps its neighbour, or ends with the last."""
    _, _, used, place, _, _ = x
    return max(min(vector * lanes, used - lanes), -place)


@inline
def _move_rows(
    strips: ndarray, plane: ndarray, settings: tuple, inverse: bool, start: int, stop: int
) -> None:
    (strip_size, _, _), (_, top, height, y_place, _, _), x = settings
    (width, lowest, used), lanes = x[:3], lanes_of(strips)
    vectors, zero = -(-used // lanes), strips.dtype.type(0)
    for y in range(start, stop):
        first, to = y * width + lowest, (y_place + y - top) * 2 * lanes
        reached = top <= y < top + height
        if inverse:  # what lies beyond the kernel's reach gets 0
            for column in range(lowest if reached else width):
                plane[at(y * width + column)] = zero
            for column in range(used, width - lowest):
                plane[at(first + column)] = zero
        if not reached:
            continue
        if not inverse and vectors % 2:
            store(strips, to + vectors // 2 * strip_size + lanes, splat(zero))
        if used < lanes:
            skip = -_first_column(0, x, lanes)
            if not inverse:
                store(strips, to, splat(zero))
            for column in range(used):
                if inverse:
                    plane[at(first + column)] = strips[at(to + skip + column)]
                else:
                    strips[at(to + skip + column)] = plane[at(first + column)]
            continue
        for vector in range(vectors):
            column = first + _first_column(vector, x, lanes)
            place = to + (vector >> 1) * strip_size + (vector & 1) * lanes
            if inverse:
                store(plane, column, load(strips, place))
            else:
                store(strips, place, load(plane, column))


@inline
def _exchange(
    tiles: ndarray, spectrum: ndarray, band: int, strip: int, x: tuple, inverse: bool
) -> None:
    """Transpose four tiles (left and right half of a strip, real and imaginary) to or fro."""
    (_, _, used, first, _, _), lanes = x, lanes_of(tiles)
    for tile in range(4):
        vector = 2 * strip + tile // 2
        if vector * lanes < used:
            place = band + (first + _first_column(vector, x, lanes)) * 2 * lanes + tile % 2 * lanes
            if inverse:
                transpose(tiles, tile * lanes, 4 * lanes, spectrum, place, 2 * lanes)
            else:
                transpose(spectrum, place, 2 * lanes, tiles, tile * lanes, 4 * lanes)
        elif inverse:
            for lane in range(lanes):
                store(tiles, (4 * lane + tile) * lanes, splat(tiles.dtype.type(0)))


@inline
def _separate_strip(
    strips: ndarray, spectrum: ndarray, tiles: ndarray, settings: tuple, inverse: bool, strip: int
) -> None:
    """From its transform along y to its two halves' places in the bands, or back."""
    (strip_size, bands, band_size), y, x = settings
    (_, _, positions), lanes, zero = y[5], lanes_of(strips), splat(strips.dtype.type(0))
    height, first = len(positions), strip * strip_size
    for band in range(bands):
        if inverse:
            _exchange(tiles, spectrum, band * band_size, strip, x, inverse)
        for lane in range(lanes):
            k, t = band * lanes + lane, 4 * lane * lanes
            if k > height // 2:
                for tile in range(4):
                    store(tiles, t + tile * lanes, zero)
                continue
            up = first + positions[at(k)] * 2 * lanes
            down = first + positions[at(height - k if k else 0)] * 2 * lanes
            if inverse:
                a, b = load(tiles, t), load(tiles, t + lanes)
                c, d = load(tiles, t + 2 * lanes), load(tiles, t + 3 * lanes)
                store(strips, down, a + d)
                store(strips, down + lanes, c - b)
                store(strips, up, a - d)
                store(strips, up + lanes, b + c)
            else:
                a, b = load(strips, up), load(strips, up + lanes)
                c, d = load(strips, down), load(strips, down + lanes)
                store(tiles, t, a + c)
                store(tiles, t + lanes, b - d)
                store(tiles, t + 2 * lanes, b + d)
                store(tiles, t + 3 * lanes, c - a)
        if not inverse:
            _exchange(tiles, spectrum, band * band_size, strip, x, inverse)


ROWS, STRIPS, BANDS, ALL = range(4)


@kernel
def transform_planes(
    volume: ndarray,
    stride: int,
    slots: ndarray,
    strips: ndarray,
    settings: tuple,
    inverse: bool,
    only: int,
    start: int,
    stop: int,
) -> None:
    """`ALL` stages of these planes, which lie `stride` apart in the flat `volume`.

    Or `only` one stage of the first plane, for these of its rows, strips or bands, and with the
    `strips` that the threads share. `settings` are a `StripLayout` and the `Line` of y and of x.
    """
    (strip_size, bands, band_size), y, x = settings
    lanes = lanes_of(slots)
    counts, tiles = (y[0], -(-x[2] // (2 * lanes)), bands), aligned_empty(4 * lanes**2, slots.dtype)
    if only == ALL:
        strips = aligned_empty(counts[STRIPS] * strip_size, slots.dtype)
    for z in range(start, stop) if only == ALL else range(1):
        plane, spectrum = volume[z * stride :], slots[z]
        for turn in range(3 if only == ALL else 1):
            stage = only if only != ALL else BANDS - turn if inverse else turn
            first, last = (0, counts[stage]) if only == ALL else (start, stop)
            if stage == ROWS:
                _move_rows(strips, plane, settings, inverse, first, last)
                continue
            values, size, line = (
                (strips, strip_size, y) if stage == STRIPS else (spectrum, band_size, x)
            )
            for item in range(first, last):
                if stage == STRIPS and inverse:
                    _separate_strip(strips, spectrum, tiles, settings, inverse, item)
                transform_line(values, item * size, line, inverse)
                if stage == STRIPS and not inverse:
                    _separate_strip(strips, spectrum, tiles, settings, inverse, item)
