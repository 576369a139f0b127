"""Separable filtering: within each plane while it is in cache, then along z."""

import numpy as np
from numpy import ndarray

from gpudeconv.backend.cpu.jit import at, fold, inline, kernel
from gpudeconv.backend.cpu.simd import (
    aligned_zeros,
    copy_run,
    lanes_of,
    load,
    prefetch,
    splat,
    store,
)

_RUN = 256  # voxels of a plane that are followed along z


@inline
def _filter_line(
    out: ndarray, first: int, source: ndarray, lines: tuple, taps: ndarray, width: int
) -> None:
    """out[first + x] = sum over t of taps[t] * source[starts[top + t] + x]"""
    (starts, top), lanes, zero = lines, lanes_of(out), out.dtype.type(0)
    if width < lanes:
        for x in range(width):
            total = zero
            for t in range(len(taps)):
                total += taps[t] * source[starts[top + t] + x]
            out[first + x] = total
        return
    last = width - lanes  # vectors past the end fall back here and repeat some work
    for x0 in range(0, width, 4 * lanes):
        x0 = min(x0, last)
        x1, x2, x3 = min(x0 + lanes, last), min(x0 + 2 * lanes, last), min(x0 + 3 * lanes, last)
        s0 = s1 = s2 = s3 = splat(zero)
        for t in range(len(taps)):
            tap, line = splat(taps[at(t)]), starts[at(top + t)]
            s0 = s0 + tap * load(source, line + x0)
            s1 = s1 + tap * load(source, line + x1)
            s2 = s2 + tap * load(source, line + x2)
            s3 = s3 + tap * load(source, line + x3)
        store(out, first + x0, s0)
        store(out, first + x1, s1)
        store(out, first + x2, s2)
        store(out, first + x3, s3)


@inline
def _fill_starts(starts: ndarray, size: int, stride: int, periodic: bool) -> None:
    """Where the lines start, with as many beyond either end as fit, folded back in."""
    for line in range(len(starts)):
        starts[line] = fold(line - (len(starts) - size) // 2, size, periodic) * stride


@kernel
def smooth_planes(
    volume: ndarray,
    out: ndarray,
    shape: tuple[int, int, int],
    periodic: bool,
    taps_y: ndarray,
    taps_x: ndarray,
    start: int,
    stop: int,
) -> None:
    (_, ny, nx), radius, lanes = shape, len(taps_x) // 2, lanes_of(out)
    room = -(-nx // lanes) * lanes  # rows on vectors' bounds load twice as fast
    plane = aligned_zeros(ny * room, volume.dtype)
    # A row is filtered a turn after it is copied, since a load must wait for a recent store.
    lines = aligned_zeros(2 * (room + 2 * radius), volume.dtype)
    rows, columns = np.empty(ny + len(taps_y) - 1, np.int64), np.empty(nx + 2 * radius, np.int64)
    _fill_starts(rows, ny, room, periodic)
    _fill_starts(columns, nx, np.int64(1), periodic)
    shifts = np.arange(len(lines))
    for z in range(start, stop):
        for y in range(ny + 1):
            first, to = (z * ny + y) * nx, y % 2 * (room + 2 * radius)
            if y < ny:
                copy_run(lines, to + radius, volume, first, nx)
                for x in range(radius):
                    lines[at(to + x)] = volume[at(first + columns[at(x)])]
                    right = radius + nx + x
                    lines[at(to + right)] = volume[at(first + columns[at(right)])]
            if y:
                before = shifts, room + 2 * radius - to
                _filter_line(plane, (y - 1) * room, lines, before, taps_x, room)
        for y in range(ny):
            _filter_line(out, (z * ny + y) * nx, plane, (rows, y), taps_y, nx)


@kernel
def smooth_depth(
    volume: ndarray,
    shape: tuple[int, int, int],
    periodic: bool,
    taps: ndarray,
    start: int,
    stop: int,
) -> None:
    """Filter along z, for positions `start` to `stop` of the flattened plane."""
    nz, area, room = shape[0], shape[1] * shape[2], _RUN + lanes_of(volume)
    slab, planes = aligned_zeros(nz * room, volume.dtype), np.empty(nz + len(taps) - 1, np.int64)
    _fill_starts(planes, nz, room, periodic)
    for first in range(start, stop, _RUN):
        width = min(_RUN, stop - first)
        for z in range(nz):
            copy_run(slab, z * room, volume, z * area + first, width)
        for z in range(nz):
            for x in range(_RUN, 2 * _RUN, lanes_of(volume)):
                prefetch(volume, z * area + first + x)
            _filter_line(volume, z * area + first, slab, (planes, z), taps, width)
