"""Convolution along z, done directly on the planes' 2-D spectra.

At a PSF's depth this is faster than a transform along z. It also needs no padding in z, stores
only as many planes as the PSF has, and computes only the planes that were recorded.
"""

from typing import Any, NamedTuple

import numpy as np

from gpudeconv.backend.cpu.jit import at, inline, kernel
from gpudeconv.backend.cpu.simd import aligned_zeros, lanes_of, load, splat, store
from gpudeconv.backend.geometry import Axis

_GROUP = 8  # output planes summed at once: they share each load of the kernel
_BURST = 8  # complex vectors fetched from a plane at a time, enough for the prefetcher to help


class Program(NamedTuple):
    """Which products make up each output plane, for groups of `_GROUP` outputs."""

    inputs: int  # planes read; this index itself stands for a plane of zeros
    starts: np.ndarray  # group g has the terms from starts[g] to starts[g + 1]
    terms: np.ndarray  # flat; a term is the tap, then the input plane for each output of the group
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
    table = np.concatenate(terms).astype(np.int32).ravel()
    return Program(inputs, starts, table, np.array(targets), adds)


@inline
def _add_product(sums: tuple, re: Any, im: Any, column: np.ndarray, index: int) -> tuple:
    a, b = load(column, index), load(column, index + lanes_of(column))
    return sums[0] + re * a - im * b, sums[1] + re * b + im * a


@inline
def _write(slots: np.ndarray, target: int, offset: int, add: bool, sums: tuple) -> None:
    if target >= 0:
        for part in range(2):
            index = target * slots.shape[1] + offset + part * lanes_of(slots)
            store(slots, index, sums[part] + load(slots, index) if add else sums[part])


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

    `transfer` is (complex vector, tap, its numbers).
    """
    inputs, starts, terms, targets, adds = program
    lanes = lanes_of(slots)
    pair, taps, depth = 2 * lanes, transfer.shape[1], (inputs + 1) * 2 * lanes
    columns = aligned_zeros(_BURST * depth, slots.dtype)
    zero, sign = splat(slots.dtype.type(0)), splat(slots.dtype.type(-1 if conjugate else 1))

    for first in range(start, stop, _BURST):
        burst = min(_BURST, stop - first)
        for plane in range(inputs):
            for vector in range(burst):
                source = plane * slots.shape[1] + (first + vector) * pair
                store(columns, vector * depth + plane * pair, load(slots, source))
                store(columns, vector * depth + plane * pair + lanes, load(slots, source + lanes))
        for vector in range(burst):
            base, offset = vector * depth, (first + vector) * pair
            for group in range(len(targets)):
                s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = (zero, zero)
                for row in range(starts[group], starts[group + 1]):
                    t = row * (_GROUP + 1)
                    tap = offset * taps + terms[at(t)] * pair
                    re, im = load(transfer, tap), sign * load(transfer, tap + lanes)
                    s0 = _add_product(s0, re, im, columns, base + terms[at(t + 1)] * pair)
                    s1 = _add_product(s1, re, im, columns, base + terms[at(t + 2)] * pair)
                    s2 = _add_product(s2, re, im, columns, base + terms[at(t + 3)] * pair)
                    s3 = _add_product(s3, re, im, columns, base + terms[at(t + 4)] * pair)
                    s4 = _add_product(s4, re, im, columns, base + terms[at(t + 5)] * pair)
                    s5 = _add_product(s5, re, im, columns, base + terms[at(t + 6)] * pair)
                    s6 = _add_product(s6, re, im, columns, base + terms[at(t + 7)] * pair)
                    s7 = _add_product(s7, re, im, columns, base + terms[at(t + 8)] * pair)
                _write(slots, targets[group, 0], offset, adds[group, 0], s0)
                _write(slots, targets[group, 1], offset, adds[group, 1], s1)
                _write(slots, targets[group, 2], offset, adds[group, 2], s2)
                _write(slots, targets[group, 3], offset, adds[group, 3], s3)
                _write(slots, targets[group, 4], offset, adds[group, 4], s4)
                _write(slots, targets[group, 5], offset, adds[group, 5], s5)
                _write(slots, targets[group, 6], offset, adds[group, 6], s6)
                _write(slots, targets[group, 7], offset, adds[group, 7], s7)
