"""Convolution along z, done directly on the planes' 2-D spectra.

At a PSF's depth this is faster than a transform along z. It also needs no padding in z, stores
only as many planes as the PSF has, and computes only the planes that were recorded.
"""

from typing import NamedTuple

import numpy as np

from gpudeconv.backend.cpu.jit import inline, kernel
from gpudeconv.backend.cpu.simd import (
    VECTOR_BYTES,
    imaginary_twice,
    load,
    multiply_add,
    real_twice,
    splat,
    store,
    swap_parts,
)
from gpudeconv.backend.geometry import Axis

_GROUP = 8  # output planes summed at once: they share each load of the kernel
_BURST = 16  # vectors fetched from a plane at a time, enough for the prefetcher to help


class Program(NamedTuple):
    """Which products make up each output plane, for groups of `_GROUP` outputs."""

    inputs: int  # planes read; this index itself stands for a plane of zeros
    starts: np.ndarray  # group g has terms[starts[g]:starts[g + 1]]
    terms: np.ndarray  # a row: the tap, then the input plane for each output of the group
    targets: np.ndarray  # for each group and output, its plane, or -1
    adds: np.ndarray  # whether that plane has been written already


def forward_program(axis: Axis) -> Program:
    source, planes = axis.source, np.arange(axis.data_size)
    reads = source[(planes[:, None] * axis.step + axis.shift - np.arange(axis.taps)) % len(source)]
    return _program(axis.object_size, reads, planes, step=1)


def adjoint_program(axis: Axis) -> Program:
    source = axis.source
    positions = (np.arange(len(source))[:, None] - axis.shift + np.arange(axis.taps)) % len(source)
    recorded = (positions % axis.step == 0) & (positions < axis.result_size)
    reads = np.where(recorded, positions // axis.step, axis.data_size)
    return _program(axis.data_size, reads, source, axis.step)


def _program(inputs: int, reads: np.ndarray, planes: np.ndarray, step: int) -> Program:
    """`reads[output, tap]` is an input plane. Outputs `step` apart use the same taps."""
    terms, targets = [], []
    for phase in range(step):
        for first in range(phase, len(planes), step * _GROUP):
            outputs = slice(first, first + step * _GROUP, step)
            missing = _GROUP - len(planes[outputs])
            group = np.pad(reads[outputs], ((0, missing), (0, 0)), constant_values=inputs)
            taps = np.flatnonzero((group < inputs).any(axis=0))
            terms.append(np.column_stack([taps, group[:, taps].T]))
            targets.append(np.pad(planes[outputs], (0, missing), constant_values=-1))
    adds = np.ones((len(targets), _GROUP), bool)
    adds.flat[np.unique(targets, return_index=True)[1]] = False
    starts = np.cumsum([0, *map(len, terms)])
    table = np.ascontiguousarray(np.concatenate(terms), np.int32)
    return Program(inputs, starts, table, np.array(targets), adds)


@inline
def _add_product(
    sums: tuple, real: object, imaginary: object, column: np.ndarray, index: int
) -> tuple:
    value = load(column, index)
    return multiply_add(real, value, sums[0]), multiply_add(imaginary, value, sums[1])


@inline
def _write(planes: np.ndarray, target: int, offset: int, add: bool, sums: tuple, signs: object) -> None:
    if target >= 0:
        index = target * planes.shape[1] + offset
        value = multiply_add(swap_parts(sums[1]), signs, sums[0])
        if add:
            value = multiply_add(load(planes, index), splat(planes.dtype.type(1)), value)
        store(planes, index, value)


@kernel
def convolve_columns(
    planes: np.ndarray,
    transfer: np.ndarray,
    conjugate: bool,
    inputs: int,
    starts: np.ndarray,
    terms: np.ndarray,
    targets: np.ndarray,
    adds: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Run a program in place, on vectors `start` to `stop` of every row of `planes`.

    Complex numbers are interleaved. `transfer` is (vector, tap, lane).
    """
    lanes = VECTOR_BYTES // planes.itemsize
    taps, depth = transfer.shape[1], (inputs + 1) * lanes
    columns = np.zeros(_BURST * depth + lanes, planes.dtype)
    aligned = -np.int64(columns.ctypes.data) % VECTOR_BYTES // planes.itemsize
    pattern = np.empty(lanes, planes.dtype)
    for lane in range(lanes):
        pattern[lane] = 1 if (lane % 2 == 0) == conjugate else -1
    signs, zero = load(pattern, 0), splat(planes.dtype.type(0))

    for first in range(start, stop, _BURST):
        burst = min(_BURST, stop - first)
        for plane in range(inputs):
            for vector in range(burst):
                value = load(planes, plane * planes.shape[1] + (first + vector) * lanes)
                store(columns, aligned + vector * depth + plane * lanes, value)
        for vector in range(burst):
            base, offset = aligned + vector * depth, (first + vector) * lanes
            for group in range(len(targets)):
                s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = (zero, zero)
                for row in range(starts[group], starts[group + 1]):
                    t = np.uint64(row)
                    weight = load(transfer, offset * taps + terms[t, 0] * lanes)
                    re, im = real_twice(weight), imaginary_twice(weight)
                    s0 = _add_product(s0, re, im, columns, base + terms[t, 1] * lanes)
                    s1 = _add_product(s1, re, im, columns, base + terms[t, 2] * lanes)
                    s2 = _add_product(s2, re, im, columns, base + terms[t, 3] * lanes)
                    s3 = _add_product(s3, re, im, columns, base + terms[t, 4] * lanes)
                    s4 = _add_product(s4, re, im, columns, base + terms[t, 5] * lanes)
                    s5 = _add_product(s5, re, im, columns, base + terms[t, 6] * lanes)
                    s6 = _add_product(s6, re, im, columns, base + terms[t, 7] * lanes)
                    s7 = _add_product(s7, re, im, columns, base + terms[t, 8] * lanes)
                _write(planes, targets[group, 0], offset, adds[group, 0], s0, signs)
                _write(planes, targets[group, 1], offset, adds[group, 1], s1, signs)
                _write(planes, targets[group, 2], offset, adds[group, 2], s2, signs)
                _write(planes, targets[group, 3], offset, adds[group, 3], s3, signs)
                _write(planes, targets[group, 4], offset, adds[group, 4], s4, signs)
                _write(planes, targets[group, 5], offset, adds[group, 5], s5, signs)
                _write(planes, targets[group, 6], offset, adds[group, 6], s6, signs)
                _write(planes, targets[group, 7], offset, adds[group, 7], s7, signs)
