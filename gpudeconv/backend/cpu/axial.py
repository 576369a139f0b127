"""Convolution along z, done directly on the planes' 2-D spectra.

At a PSF's depth this is faster than a transform along z. It also needs no padding in z, stores
only as many planes as the PSF has, and computes only the planes that were recorded.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpudeconv.backend.cpu.jit import at, inline, kernel
from gpudeconv.backend.cpu.simd import (
    VECTOR_BYTES,
    aligned_zeros,
    lanes_of,
    load,
    prefetch,
    splat,
    store,
)
from gpudeconv.backend.geometry import Axis

# Output planes summed at once. They share each load of the kernel, and must fit the registers.
_GROUP = 8 if VECTOR_BYTES == 64 else 4
_BURST = 8  # complex vectors fetched from a plane at a time, enough for the prefetcher to help


class Program(NamedTuple):
    """Which products make up each output plane, for groups of `_GROUP` outputs."""

    planes: np.ndarray  # of each input; the index after the last input stands for zeros
    scales: np.ndarray  # by which that plane is multiplied
    starts: np.ndarray  # group g has the terms from starts[g] to starts[g + 1]
    terms: np.ndarray  # flat; a term is the tap, then for each output where its input starts
    targets: np.ndarray  # for each output of each group, its plane, or -1
    gains: np.ndarray  # by which that output is multiplied
    adds: np.ndarray  # whether that plane has been written already


def write_programs(axis: Axis, weights: np.ndarray) -> tuple[tuple, tuple]:
    """Forward and adjoint. Neither touches the object's planes beyond the kernel's reach.

    `weights[kernel, plane]` is that kernel's share in the blur of an object plane. The taps of the
    kernels are numbered through.
    """
    return _write_programs(axis, weights.tobytes(), weights.dtype)


@lru_cache(32)  # candidates ask for the same few
def _write_programs(axis: Axis, numbers: bytes, dtype: np.dtype) -> tuple[tuple, tuple]:
    weights = np.frombuffer(numbers, dtype).reshape(-1, axis.object_size)
    return tuple(_forward_program(axis, weights)), tuple(_adjoint_program(axis, weights))


def _forward_program(axis: Axis, weights: np.ndarray) -> Program:
    source, outputs = axis.source, np.arange(axis.data_size)
    kernels, planes = np.nonzero(weights * np.isin(np.arange(axis.object_size), source))
    inputs = np.full((len(weights), axis.object_size + 1), len(planes))
    inputs[kernels, planes] = np.arange(len(planes))
    linked = (outputs[:, None] * axis.step + axis.shift - np.arange(axis.taps)) % len(source)
    reads = np.hstack(list(inputs[:, source[linked]]))
    gains = np.ones(len(outputs), weights.dtype)
    return _program(planes, weights[kernels, planes], [(0, reads, outputs, gains)], step=1)


def _adjoint_program(axis: Axis, weights: np.ndarray) -> Program:
    source, parts = axis.source, []
    positions = (np.arange(len(source))[:, None] - axis.shift + np.arange(axis.taps)) % len(source)
    recorded = (positions % axis.step == 0) & (positions < axis.result_size)
    reads = np.where(recorded, positions // axis.step, axis.data_size)
    for index, shares in enumerate(np.pad(weights, ((0, 0), (0, 1)))[:, source]):
        used = shares != 0
        parts.append((index * axis.taps, reads[used], source[used], shares[used]))
    planes = np.arange(axis.data_size)
    return _program(planes, np.ones(len(planes), weights.dtype), parts, axis.step)


def _program(planes: np.ndarray, scales: np.ndarray, parts: list[tuple], step: int) -> Program:
    """A part is its first tap, the input for each (output, tap), and its outputs' planes and gains.

    Outputs `step` apart use the same taps.
    """
    terms, targets, gains, zeros = [], [], [], len(planes)
    pair = 2 * VECTOR_BYTES // scales.itemsize
    for first_tap, reads, written, shares in parts:
        for phase in range(step):
            for first in range(phase, len(written), step * _GROUP):
                outputs = slice(first, first + step * _GROUP, step)
                missing = _GROUP - len(written[outputs])
                group = np.pad(reads[outputs], ((0, missing), (0, 0)), constant_values=zeros)
                taps = np.flatnonzero((group < zeros).any(axis=0))
                terms.append(np.column_stack([first_tap + taps, group[:, taps].T * pair]))
                targets.append(np.pad(written[outputs], (0, missing), constant_values=-1))
                gains.append(np.pad(shares[outputs], (0, missing)))
    adds = np.ones(len(targets) * _GROUP, bool)
    adds[np.unique(targets, return_index=True)[1]] = False
    starts = np.cumsum([0, *map(len, terms)])
    table = np.concatenate(terms).astype(np.int32).ravel()
    return Program(planes.copy(), scales, starts, table, np.ravel(targets), np.ravel(gains), adds)


@inline
def _add_product(sums: tuple, tap: tuple, real: bool, column: np.ndarray, index: int) -> tuple:
    (re, im), a, b = tap, load(column, index), load(column, index + lanes_of(column))
    if real:
        return sums[0] + re * a, sums[1] + re * b
    return sums[0] + re * a - im * b, sums[1] + re * b + im * a


@inline
def _write(slots: np.ndarray, outputs: tuple, place: int, offset: int, sums: tuple) -> None:
    targets, gains, adds = outputs
    if targets[place] >= 0:
        for part in range(2):
            index = targets[place] * slots.shape[1] + offset + part * lanes_of(slots)
            value = sums[part] * splat(gains[place])
            store(slots, index, value + load(slots, index) if adds[place] else value)


@inline
def _sum_group(
    arrays: tuple, program: tuple, real: bool, sign: Any, base: int, vector: int, group: int
) -> None:
    (slots, transfer, columns), (planes, _, starts, terms, targets, gains, adds) = arrays, program
    lanes, zero = lanes_of(slots), splat(slots.dtype.type(0))
    pair, width = 2 * lanes, lanes if real else 2 * lanes
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = (zero, zero)
    for row in range(starts[at(group)], starts[at(group + 1)]):
        if row < len(planes):  # the next burst arrives while this one is summed
            ahead = planes[at(row)] * slots.shape[1] + (vector + _BURST) * pair
            prefetch(slots, ahead)
            prefetch(slots, ahead + lanes)
        t = row * (_GROUP + 1)
        index = (vector * transfer.shape[1] + terms[at(t)]) * width
        tap = load(transfer, index), zero if real else sign * load(transfer, index + lanes)
        s0 = _add_product(s0, tap, real, columns, base + terms[at(t + 1)])
        s1 = _add_product(s1, tap, real, columns, base + terms[at(t + 2)])
        s2 = _add_product(s2, tap, real, columns, base + terms[at(t + 3)])
        s3 = _add_product(s3, tap, real, columns, base + terms[at(t + 4)])
        if _GROUP == 8:
            s4 = _add_product(s4, tap, real, columns, base + terms[at(t + 5)])
            s5 = _add_product(s5, tap, real, columns, base + terms[at(t + 6)])
            s6 = _add_product(s6, tap, real, columns, base + terms[at(t + 7)])
            s7 = _add_product(s7, tap, real, columns, base + terms[at(t + 8)])
    outputs, place, offset = (targets, gains, adds), group * _GROUP, vector * pair
    _write(slots, outputs, place, offset, s0)
    _write(slots, outputs, place + 1, offset, s1)
    _write(slots, outputs, place + 2, offset, s2)
    _write(slots, outputs, place + 3, offset, s3)
    if _GROUP == 8:
        _write(slots, outputs, place + 4, offset, s4)
        _write(slots, outputs, place + 5, offset, s5)
        _write(slots, outputs, place + 6, offset, s6)
        _write(slots, outputs, place + 7, offset, s7)


@kernel
def convolve_columns(
    slots: np.ndarray,
    transfer: np.ndarray,
    conjugate: bool,
    program: tuple,
    start: int,
    stop: int,
) -> None:
    """Run a program in place, on complex vectors `start` to `stop` of every plane's spectrum.

    `transfer` is (complex vector, tap, its numbers), with the imaginary parts or without.
    """
    (planes, scales, starts), lanes = program[:3], lanes_of(slots)
    pair, depth = 2 * lanes, (len(planes) + 1) * 2 * lanes
    columns = aligned_zeros(_BURST * depth, slots.dtype)
    arrays, sign = (slots, transfer, columns), splat(slots.dtype.type(-1 if conjugate else 1))

    for first in range(start, stop, _BURST):
        burst = min(_BURST, stop - first)
        for plane in range(len(planes)):
            scale = splat(scales[plane])
            for vector in range(burst):
                source = planes[plane] * slots.shape[1] + (first + vector) * pair
                to = vector * depth + plane * pair
                store(columns, to, scale * load(slots, source))
                store(columns, to + lanes, scale * load(slots, source + lanes))
        for vector in range(burst):
            for group in range(len(starts) - 1):
                if transfer.shape[2] == lanes:  # a constant to the compiler in each branch
                    _sum_group(arrays, program, True, sign, vector * depth, first + vector, group)
                else:
                    _sum_group(arrays, program, False, sign, vector * depth, first + vector, group)
