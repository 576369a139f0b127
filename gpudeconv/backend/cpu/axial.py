"""Convolution along z, done directly on the planes' 2-D spectra.

At a PSF's depth this is faster than a transform along z. It also needs no padding in z, stores
only as many planes as the PSF has, and computes only the planes that were recorded.
"""

from functools import lru_cache
from itertools import product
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

# Output planes summed at once. Their sums and their inputs must fit the registers.
_GROUP = 7 if VECTOR_BYTES == 64 else 3
_BURST = 8  # complex vectors fetched from a plane at a time, enough for the prefetcher to help


class Program(NamedTuple):
    """Which products make up each output plane, for groups of `_GROUP` outputs.

    In a *run*, each tap meets the inputs of the one before, moved on by one. So it loads only one.
    """

    planes: np.ndarray  # of each input; the index after the last input stands for zeros
    scales: np.ndarray  # by which that plane is multiplied
    starts: np.ndarray  # group g has the runs from starts[g] to starts[g + 1]
    runs: np.ndarray  # for each its first tap, the step between taps, their count, its first read
    reads: np.ndarray  # where each input starts; output k of a group is k reads ahead of output 0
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
    source, taps, step = axis.source, axis.taps, axis.step
    kernels, planes = np.nonzero(weights * np.isin(np.arange(axis.object_size), source))
    inputs = np.full((len(weights), axis.object_size + 1), len(planes))
    inputs[kernels, planes] = np.arange(len(planes))
    groups = []
    for first in range(0, axis.data_size, _GROUP):
        outputs, runs = np.arange(first, min(first + _GROUP, axis.data_size)), []
        for layer, tap in product(range(len(weights)), range(max(taps - step, 0), taps)):
            places = (first + np.arange(tap // step + len(outputs))) * step + axis.shift - tap
            runs.append((layer * taps + tap, -step, inputs[layer, source[places % len(source)]]))
        groups.append((outputs, np.ones(len(outputs)), runs))
    return _program(planes, weights[kernels, planes], groups)


def _adjoint_program(axis: Axis, weights: np.ndarray) -> Program:
    """Outputs `step` apart use the same taps."""
    source, taps, step, groups = axis.source, axis.taps, axis.step, []
    shares = np.pad(weights, ((0, 0), (0, 1)))[:, source]
    for layer, phase in product(range(len(weights)), range(step)):
        left = phase + step * np.flatnonzero(shares[layer, phase::step])
        while len(left):
            places, runs = np.arange(left[0], min(left[0] + step * _GROUP, left[-1] + 1), step), []
            for tap in range(min(step, taps)):
                ahead = step * np.arange((taps - 1 - tap) // step + len(places))
                linked = (places[0] + ahead - axis.shift + tap) % len(source)
                recorded = (linked % step == 0) & (linked < axis.result_size)
                inputs = np.where(recorded, linked // step, axis.data_size)
                runs.append((layer * taps + tap, step, inputs))
            gains, left = shares[layer, places], left[left > places[-1]]
            groups.append((np.where(gains != 0, source[places], -1), gains, runs))
    return _program(np.arange(axis.data_size), np.ones(axis.data_size, weights.dtype), groups)


def _program(planes: np.ndarray, scales: np.ndarray, groups: list[tuple]) -> Program:
    """A group is its outputs' planes and gains, and its runs: first tap, step, and inputs."""
    starts, runs, reads, zeros = [0], [], list[int](), len(planes)
    targets, gains = np.full((len(groups), _GROUP), -1), np.zeros((len(groups), _GROUP))
    for index, (outputs, shares, own) in enumerate(groups):
        targets[index, : len(outputs)], gains[index, : len(outputs)] = outputs, shares
        for tap, step, inputs in own:
            if len(used := np.flatnonzero(inputs < zeros)):
                first = max(used[0] + 1 - len(outputs), 0)
                stop = min(used[-1], len(inputs) - len(outputs)) + 1
                runs.append((tap + first * step, step, stop - first, len(reads)))
                reads += [*inputs[first : stop + _GROUP - 1], *[zeros] * _GROUP]
        starts.append(len(runs))
    adds = np.ones(targets.size, bool)
    adds[np.unique(targets, return_index=True)[1]] = False
    return Program(
        planes.copy(),
        scales,
        np.array(starts, np.int64),
        np.array(runs, np.int64).reshape(-1, 4),
        np.array(reads, np.int64) * (2 * VECTOR_BYTES // scales.itemsize),
        targets.ravel(),
        gains.ravel().astype(scales.dtype),
        adds,
    )


@inline
def _add_product(sums: tuple, tap: tuple, real: bool, value: tuple) -> tuple:
    (re, im), (a, b) = tap, value
    if real:
        return sums[0] + re * a, sums[1] + re * b
    return sums[0] + re * a - im * b, sums[1] + re * b + im * a


@inline
def _read(columns: np.ndarray, base: int, reads: np.ndarray, index: int) -> tuple:
    first = base + reads[at(index)]
    return load(columns, first), load(columns, first + lanes_of(columns))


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
    (slots, transfer, columns), (planes, _, starts, runs, reads) = arrays, program[:5]
    lanes, zero = lanes_of(slots), splat(slots.dtype.type(0))
    pair, width = 2 * lanes, lanes if real else 2 * lanes
    # The next burst arrives while this one is summed.
    for plane in range(group, len(planes), len(starts) - 1):
        ahead = planes[at(plane)] * slots.shape[1] + (vector + _BURST) * pair
        prefetch(slots, ahead)
        prefetch(slots, ahead + lanes)
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = v3 = v4 = v5 = v6 = (zero, zero)
    for run in range(starts[at(group)], starts[at(group + 1)]):
        index, first = (vector * transfer.shape[1] + runs[run, 0]) * width, runs[run, 3]
        step, stop = runs[run, 1] * width, first + runs[run, 2]
        v1, v2 = _read(columns, base, reads, first), _read(columns, base, reads, first + 1)
        if _GROUP == 7:
            v3, v4 = _read(columns, base, reads, first + 2), _read(columns, base, reads, first + 3)
            v5, v6 = _read(columns, base, reads, first + 4), _read(columns, base, reads, first + 5)
        for read in range(first + _GROUP - 1, stop + _GROUP - 1):
            tap = load(transfer, index), zero if real else sign * load(transfer, index + lanes)
            for part in range(0, width, lanes):  # the next vector's
                prefetch(transfer, index + transfer.shape[1] * width + part)
            index += step
            s0 = _add_product(s0, tap, real, v1)
            s1 = _add_product(s1, tap, real, v2)
            newest = _read(columns, base, reads, read)
            if _GROUP == 7:
                s2 = _add_product(s2, tap, real, v3)
                s3 = _add_product(s3, tap, real, v4)
                s4 = _add_product(s4, tap, real, v5)
                s5 = _add_product(s5, tap, real, v6)
                s6 = _add_product(s6, tap, real, newest)
                v1, v2, v3, v4, v5, v6 = v2, v3, v4, v5, v6, newest
            else:
                s2 = _add_product(s2, tap, real, newest)
                v1, v2 = v2, newest
    outputs, place, offset = program[5:], group * _GROUP, vector * pair
    _write(slots, outputs, place, offset, s0)
    _write(slots, outputs, place + 1, offset, s1)
    _write(slots, outputs, place + 2, offset, s2)
    if _GROUP == 7:
        _write(slots, outputs, place + 3, offset, s3)
        _write(slots, outputs, place + 4, offset, s4)
        _write(slots, outputs, place + 5, offset, s5)
        _write(slots, outputs, place + 6, offset, s6)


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
