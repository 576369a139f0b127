"""Separable filtering: within each plane while it is in cache, then along z."""

import numpy as np
from numpy import ndarray

from gpudeconv.backend.cpu.jit import at, fold, inline, kernel
from gpudeconv.backend.cpu.simd import lanes_of, load, splat, store


@inline
def _filter_line(
    out: ndarray, first: int, source: ndarray, starts: ndarray, taps: ndarray, width: int
) -> None:
    """out[first + x] = sum over t of taps[t] * source[starts[t] + x]."""
    lanes, zero = lanes_of(out), out.dtype.type(0)
    if width < lanes:
        for x in range(width):
            total = zero
            for t in range(len(taps)):
                total += taps[t] * source[starts[t] + x]
            out[first + x] = total
        return
    last = width - lanes  # vectors past the end fall back here and repeat some work
    for x0 in range(0, width, 4 * lanes):
        x0 = min(x0, last)
        x1, x2, x3 = min(x0 + lanes, last), min(x0 + 2 * lanes, last), min(x0 + 3 * lanes, last)
        s0 = s1 = s2 = s3 = splat(zero)
        for t in range(len(taps)):
            tap, line = splat(taps[t]), starts[t]
            s0 = s0 + tap * load(source, line + x0)
            s1 = s1 + tap * load(source, line + x1)
            s2 = s2 + tap * load(source, line + x2)
            s3 = s3 + tap * load(source, line + x3)
        store(out, first + x0, s0)
        store(out, first + x1, s1)
        store(out, first + x2, s2)
        store(out, first + x3, s3)


@kernel
def _line_starts(size: int, radius: int, stride: int, periodic: bool) -> ndarray:
    """Where lines -radius to size + radius start, with those outside folded back in."""
    starts = np.empty(size + 2 * radius, np.int64)
    for line in range(len(starts)):
        starts[line] = fold(line - radius, size, periodic) * stride
    return starts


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
    _, ny, nx = shape
    radius = len(taps_x) // 2
    plane, line = np.empty(ny * nx, volume.dtype), np.empty(nx + 2 * radius, volume.dtype)
    rows = _line_starts(ny, len(taps_y) // 2, nx, periodic)
    columns, shifts = _line_starts(nx, radius, np.int64(1), periodic), np.arange(len(taps_x))
    for z in range(start, stop):
        for y in range(ny):
            first = (z * ny + y) * nx
            for x in range(nx):
                line[at(radius + x)] = volume[at(first + x)]
            for x in range(radius):
                line[x] = volume[first + columns[x]]
                line[radius + nx + x] = volume[first + columns[radius + nx + x]]
            _filter_line(plane, y * nx, line, shifts, taps_x, nx)
        for y in range(ny):
            _filter_line(out, (z * ny + y) * nx, plane, rows[y:], taps_y, nx)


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
    nz, area, most = shape[0], shape[1] * shape[2], 512
    slab = np.empty(nz * most, volume.dtype)
    planes = _line_starts(nz, len(taps) // 2, np.int64(most), periodic)
    for first in range(start, stop, most):
        width = min(most, stop - first)
        for z in range(nz):
            for x in range(width):
                slab[at(z * most + x)] = volume[at(z * area + first + x)]
        for z in range(nz):
            _filter_line(volume, z * area + first, slab, planes[z:], taps, width)
