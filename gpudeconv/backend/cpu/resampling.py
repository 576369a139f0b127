"""Moving a volume onto another grid. kernels/resampling.cu has the kernels for CUDA."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
from numpy import ndarray

from gpudeconv.backend import threads
from gpudeconv.backend.cpu.convolution import flat_planes
from gpudeconv.backend.cpu.jit import at, inline, kernel
from gpudeconv.backend.cpu.simd import (
    VECTOR_BYTES,
    aligned_zeros,
    copy_run,
    lanes_of,
    load,
    splat,
    store,
    transpose,
)

_RUN = 2048  # elements of a line that are summed while they are in cache


@kernel
def resample(
    out: ndarray,
    volume: ndarray,
    table: tuple,
    shape: tuple[int, int, int],
    strides: tuple[int, int],
    start: int,
    stop: int,
) -> None:
    """`out` is flat (outer, position, inner); the range covers runs of inner elements."""
    starts, sources, weights = table
    _, length, inner = shape
    runs, lanes, zero = -(-inner // _RUN), lanes_of(out), out.dtype.type(0)
    for item in range(start, stop):
        outer, first = item // runs, item % runs * _RUN
        count, base = min(_RUN, inner - first), outer * strides[0] + first
        for position in range(length):
            to, begin, end = (
                (outer * length + position) * inner + first,
                starts[position],
                starts[position + 1],
            )
            if count < lanes:
                for i in range(count):
                    total = zero
                    for k in range(begin, end):
                        total += weights[at(k)] * volume[at(base + sources[at(k)] * strides[1] + i)]
                    out[at(to + i)] = total
                continue
            for i in range(0, count, 2 * lanes):  # vectors past the end repeat some work
                left, right = min(i, count - lanes), min(i + lanes, count - lanes)
                a = b = splat(zero)
                for k in range(begin, end):
                    weight, line = splat(weights[at(k)]), base + sources[at(k)] * strides[1]
                    a, b = (
                        a + weight * load(volume, line + left),
                        b + weight * load(volume, line + right),
                    )
                store(out, to + left, a)
                store(out, to + right, b)


@inline
def _sum_lines(lines: ndarray, table: tuple, row: int, first: int, stride: int) -> Any:
    """A row of the table times a vector of each line, which lie `stride` apart."""
    starts, sources, weights = table
    total = splat(lines.dtype.type(0))
    for k in range(starts[at(row)], starts[at(row + 1)]):
        total = total + splat(weights[at(k)]) * load(lines, first + sources[at(k)] * stride)
    return total


@kernel
def resample_rows(
    out: ndarray, volume: ndarray, table: tuple, sizes: tuple[int, int, int], start: int, stop: int
) -> None:
    """Along x, for the rows from `start` to `stop`. A vector holds one place of several rows."""
    (_, length, width), lanes = sizes, lanes_of(out)
    given, made = np.zeros(width * lanes, out.dtype), np.empty(length * lanes, out.dtype)
    for row in range(start, stop, lanes):
        row = min(row, stop - lanes)
        for x in range(0, width, lanes):
            x = min(x, width - lanes)
            transpose(given, x * lanes, lanes, volume, row * width + x, width)
        for x in range(length):
            store(made, x * lanes, _sum_lines(given, table, x, 0, lanes))
        for x in range(0, length, lanes):
            x = min(x, length - lanes)
            transpose(out, row * length + x, length, made, x * lanes, lanes)


def runs_of(shape: tuple[int, int, int]) -> int:
    return shape[0] * -(-shape[2] // _RUN)


class CpuRegridder:
    """Between a fine field and several coarse ones, a plane at a time, in one pass over the former.

    The rows of all coarse grids are stacked, so that one sparse matrix does the work along y.
    """

    def __init__(
        self, matrices: Sequence[tuple[Any, Any]], shape: Sequence[int], dtype: np.dtype
    ) -> None:
        lanes, (channels, depth, self._height, self._width) = VECTOR_BYTES // dtype.itemsize, shape
        planes = np.array([(y.shape[0], x.shape[0]) for y, x in matrices])
        padded = -(-planes[:, 0] // lanes) * lanes
        firsts, ends = np.cumsum(padded) - padded, np.cumsum(depth * planes.prod(axis=1))
        offsets, self._rows = np.append(0, ends[:-1]), int(padded.sum())
        # For each grid: its rows and columns, its first stacked row, and its place in the buffer.
        self._grids = np.column_stack([planes, firsts, offsets])
        # Whole vectors are read, also past the end.
        self._buffer = np.zeros((channels, ends[-1] + lanes * (planes[:, 1].max() + 1)), dtype)
        self._fields = [
            self._buffer[:, start:stop].reshape(channels, depth, *plane)
            for start, stop, plane in zip(offsets, ends, planes, strict=True)
        ]
        along_y = np.zeros((self._rows, self._height), dtype)
        for first, (y, _) in zip(firsts, matrices, strict=True):
            along_y[first : first + y.shape[0]] = y.toarray()
        along_x = [x.toarray().astype(dtype) for _, x in matrices]
        self._down = _compress([along_y]), _compress(along_x)
        self._up = _compress([along_y.T]), _compress([x.T for x in along_x])

    def gather(self, field: ndarray) -> list[ndarray]:
        self._run(_gather_planes, field, self._down)
        return self._fields

    def spread(self, total: ndarray, fields: Sequence[ndarray]) -> None:
        if not total[0, 0].flags.c_contiguous:
            raise ValueError("This kernel needs contiguous planes.")
        for own, field in zip(self._fields, fields, strict=True):
            np.copyto(own, field)
        self._run(_spread_planes, total, self._up)

    def _run(self, work: Any, field: ndarray, tables: tuple) -> None:
        sizes = self._height, self._width, self._rows
        for volume, coarse in zip(field, self._buffer, strict=True):
            arguments = *flat_planes(volume), coarse, self._grids, sizes, *tables
            threads.split(partial(work, *arguments), len(volume), volume.size)


def _compress(matrices: Sequence[ndarray]) -> tuple[ndarray, ...]:
    """One `Table`, with their rows in turn."""
    counts = np.concatenate([[0], *(np.count_nonzero(each, axis=1) for each in matrices)])
    sources = np.concatenate([np.nonzero(each)[1] for each in matrices])
    weights = np.concatenate([each[each != 0] for each in matrices])
    return np.cumsum(counts).astype(np.int32), sources.astype(np.int32), weights


@inline
def _along_x(out: tuple, given: tuple, table: tuple, first: int, scratch: tuple) -> None:
    """For as many rows as a vector holds. Each side is its array, start, stride and width."""
    lanes = lanes_of(out[0])
    for x in range(0, given[3], lanes):
        transpose(scratch[0], x * lanes, lanes, given[0], given[1] + x, given[2])
    for x in range(out[3]):
        store(scratch[1], x * lanes, _sum_lines(scratch[0], table, first + x, 0, lanes))
    for x in range(0, out[3], lanes):
        transpose(out[0], out[1] + x, out[2], scratch[1], x * lanes, lanes)


@kernel
def _gather_planes(
    volume: ndarray,
    stride: int,
    coarse: ndarray,
    grids: ndarray,
    sizes: tuple[int, int, int],
    along_y: tuple,
    along_x: tuple,
    start: int,
    stop: int,
) -> None:
    (_, width, rows), lanes, zero = sizes, lanes_of(volume), np.int64(0)
    room = (max(width, grids[:, 1].max()) // lanes + 1) * lanes
    stacked = aligned_zeros(rows * width + lanes, volume.dtype)
    made = aligned_zeros(lanes * room, volume.dtype)
    scratch = aligned_zeros(lanes * room, volume.dtype), aligned_zeros(lanes * room, volume.dtype)
    shape, runs = (np.int64(1), rows, width), -(-width // _RUN)
    for z in range(start, stop):
        resample(stacked, volume[z * stride :], along_y, shape, (zero, width), zero, runs)
        first = zero
        for height, length, top, offset in grids:
            for block in range(0, height, lanes):
                given = stacked, (top + block) * width, width, width
                _along_x((made, zero, room, length), given, along_x, first, scratch)
                for y in range(min(lanes, height - block)):
                    to = offset + (z * height + block + y) * length
                    copy_run(coarse, to, made, y * room, length)
            first += length


@kernel
def _spread_planes(
    volume: ndarray,
    stride: int,
    coarse: ndarray,
    grids: ndarray,
    sizes: tuple[int, int, int],
    along_y: tuple,
    along_x: tuple,
    start: int,
    stop: int,
) -> None:
    (fine_height, width, rows), lanes = sizes, lanes_of(volume)
    room, whole = (max(width, grids[:, 1].max()) // lanes + 1) * lanes, width // lanes * lanes
    stacked, last = aligned_zeros(rows * room, volume.dtype), aligned_zeros(lanes, volume.dtype)
    scratch = aligned_zeros(lanes * room, volume.dtype), aligned_zeros(lanes * room, volume.dtype)
    for z in range(start, stop):
        for grid, (height, length, top, offset) in enumerate(grids):
            for block in range(0, height, lanes):
                given = coarse, offset + (z * height + block) * length, length, length
                out = stacked, (top + block) * room, room, width
                _along_x(out, given, along_x, grid * width, scratch)
        for y in range(fine_height):
            line = z * stride + y * width
            for x in range(0, whole, lanes):
                added = _sum_lines(stacked, along_y, y, x, room)
                store(volume, line + x, load(volume, line + x) + added)
            store(last, 0, _sum_lines(stacked, along_y, y, whole, room))
            for x in range(whole, width):
                volume[at(line + x)] += last[at(x - whole)]


@inline
def _tap_weight(taps: int, distance: float) -> float:
    d = abs(distance)
    if taps <= 2:
        return 1.0 if taps == 1 else 1 - d
    if taps == 6:
        t = d if d < 1 else d - 1 if d < 2 else d - 2
        if d < 1:
            return (((247 * t - 453) * t - 3) * t + 209) * (1 / 209)
        return (-6 / 209 if d < 2 else 1 / 209) * ((19 * t - 45) * t + 26) * t
    return (1.5 * d - 2.5) * d * d + 1 if d < 1 else -0.5 * (d - 1) * (d - 2) * (d - 2)


@inline
def _mapped(row: ndarray, first: int, voxel: tuple, shift: float, size: int) -> float:
    z, y, x = voxel
    position = row[first] * z + row[first + 1] * y + row[first + 2] * x + row[first + 3] + shift
    return min(max(position, 0.0), size - 1.0)


@inline
def _clamped(position: int, size: int) -> int:
    return min(max(position, 0), size - 1)


@cache
def warp_kernel(taps: int) -> Callable[..., None]:
    """The warp for one number of taps, so that the compiler unrolls its loops."""
    back = 0.5 * (taps - 2)

    def warp(
        view: ndarray,
        scene: ndarray,
        matrix: ndarray,
        shifts: ndarray,
        adjoint: bool,
        shape: tuple[int, int, int],
        scene_shape: tuple[int, int, int],
        start: int,
        stop: int,
    ) -> None:
        """Cover rows `start` to `stop` of the view."""
        depth, height, width = scene_shape
        deep, size, shifted = taps if depth > 1 else 1, len(view), len(shifts) > 0
        weights = np.empty(taps)
        for line in range(start, stop):
            plane, row = divmod(line, shape[1])
            for column in range(shape[2]):
                i, voxel = at(line * shape[2] + column), (plane, row, column)
                z = _mapped(matrix, 0, voxel, shifts[i] if shifted else 0.0, depth)
                y = _mapped(matrix, 4, voxel, shifts[i + at(size)] if shifted else 0.0, height)
                x = _mapped(matrix, 8, voxel, shifts[i + at(2 * size)] if shifted else 0.0, width)
                z0 = int(np.floor(z - back)) if depth > 1 else 0
                y0, x0 = int(np.floor(y - back)), int(np.floor(x - back))
                total = view[i] if adjoint else 0.0
                for c in range(taps):
                    weights[c] = _tap_weight(taps, x - x0 - c)
                for a in range(deep):
                    along, top = _tap_weight(deep, z - z0 - a), _clamped(z0 + a, depth) * height
                    for b in range(taps):
                        across = along * _tap_weight(taps, y - y0 - b)
                        first = (top + _clamped(y0 + b, height)) * width
                        along_row = 0.0
                        for c in range(taps):
                            place = at(first + _clamped(x0 + c, width))
                            if adjoint:
                                scene[place] += across * total * weights[c]
                            else:
                                along_row += weights[c] * scene[place]
                        total += 0.0 if adjoint else across * along_row
                if not adjoint:
                    view[i] = total

    warp.__qualname__ = f"warp_{taps}"  # names its cache file
    return kernel(warp)
