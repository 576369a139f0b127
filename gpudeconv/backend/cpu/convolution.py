"""Convolution on the CPU: 2-D transforms plane by plane, in cache, and a direct sum along z.

There is one workspace with a slot for each plane. A slot holds the plane's spectrum and then
the plane of the result, so a convolution needs no other memory of the volume's size.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from gpudeconv.backend import threads
from gpudeconv.backend.cpu import axial
from gpudeconv.backend.cpu.jit import at, kernel
from gpudeconv.backend.cpu.simd import VECTOR_BYTES
from gpudeconv.backend.geometry import Axis


class _Side(NamedTuple):
    """The object or the data, and how its planes are extended for the transform."""

    shape: tuple[int, ...]
    rows: np.ndarray
    columns: np.ndarray
    lead: int


def transform_shape(axes: Sequence[Axis]) -> tuple[int, int]:
    # SciPy has a pass for the factor 7 in complex transforms, but not in real ones.
    return axes[1].fft_size(), axes[2].fft_size((2, 3, 5))


def slot_size(axes: Sequence[Axis], itemsize: int) -> int:
    """Real numbers in a slot: a spectrum, rounded up to an odd count of vectors.

    With an even count, the same frequency of many planes can compete for one cache set.
    """
    height, width = transform_shape(axes)
    lanes = VECTOR_BYTES // itemsize
    return (-(-height * (width // 2 + 1) * 2 // lanes) | 1) * lanes


class CpuConvolver:
    def __init__(
        self, weights: np.ndarray, axes: Sequence[Axis], channels: int, dtype: np.dtype
    ) -> None:
        z, y, x = axes
        self._plane = transform_shape(axes)
        self._object = _Side(tuple(a.object_size for a in axes), y.source, x.source, x.lead)
        self._data = _Side(
            tuple(a.data_size for a in axes), np.arange(y.data_size), np.arange(x.data_size), 0
        )
        self._forward, self._adjoint = axial.forward_program(z), axial.adjoint_program(z)

        slot, lanes = slot_size(axes, dtype.itemsize), VECTOR_BYTES // dtype.itemsize
        self._slots = _aligned_zeros((channels, z.object_size, slot), dtype)
        self._transfer = _aligned_zeros((slot // lanes, z.taps, lanes), dtype)
        positions = np.ix_(y.tap_positions(self._plane[0]), x.tap_positions(self._plane[1]))

        def transform_taps(start: int, stop: int) -> None:
            line = np.zeros(slot, dtype)
            for tap in range(start, stop):
                padded = np.zeros(self._plane, dtype)
                np.add.at(padded, positions, weights[tap].astype(dtype))
                self._spectrum(line)[...] = fft.rfft2(padded, workers=1)
                self._transfer[:, tap] = line.reshape(-1, lanes)

        threads.split(transform_taps, z.taps, self._transfer.size)

    def forward(self, field: np.ndarray) -> np.ndarray:
        return self._apply(field, self._object, self._data, self._forward, conjugate=False)

    def adjoint(self, field: np.ndarray) -> np.ndarray:
        return self._apply(field, self._data, self._object, self._adjoint, conjugate=True)

    def _apply(
        self, field: np.ndarray, given: _Side, wanted: _Side, program: axial.Program, conjugate: bool
    ) -> np.ndarray:
        depth, height, width = wanted.shape
        result = self._slots[:, :depth, : height * width].reshape(-1, *wanted.shape)
        for volume, slots, out in zip(field, self._slots, result, strict=True):
            self._each_plane(self._to_spectrum, volume, slots, given)
            threads.split(
                lambda start, stop, slots=slots: axial.convolve_columns(  # type: ignore[misc]
                    slots, self._transfer, conjugate, *program, start, stop
                ),
                len(self._transfer),
                slots.size,
            )
            self._each_plane(self._from_spectrum, out, slots, wanted)
        return result

    def _each_plane(
        self, transform: Callable[..., None], volume: np.ndarray, slots: np.ndarray, side: _Side
    ) -> None:
        # With fewer planes than threads, the spare threads go to the transforms themselves.
        workers = max(1, threads.get_threads() // len(volume))

        def work(start: int, stop: int) -> None:
            for index in range(start, stop):
                transform(volume[index], self._spectrum(slots[index]), side, workers)

        threads.split(work, len(volume), len(volume) * slots.shape[1])

    def _spectrum(self, slot: np.ndarray) -> np.ndarray:
        height, width = self._plane[0], self._plane[1] // 2 + 1
        pairs = slot[: 2 * height * width].view(np.result_type(slot.dtype, np.complex64))
        return pairs.reshape(height, width)

    def _to_spectrum(
        self, plane: np.ndarray, spectrum: np.ndarray, side: _Side, workers: int
    ) -> None:
        rows, width = len(side.rows), self._plane[1]
        if plane.shape != (rows, width):
            padded = np.empty((rows, width), plane.dtype)
            _extend(padded, plane, side.rows, side.columns, side.lead)
            plane = padded
        spectrum[:rows] = fft.rfft(plane, workers=workers)  # rows of padding need no transform
        spectrum[rows:] = 0
        transformed = fft.fft(spectrum, axis=0, overwrite_x=True, workers=workers)
        if not np.may_share_memory(transformed, spectrum):  # SciPy may, but need not, overwrite
            spectrum[...] = transformed

    def _from_spectrum(
        self, plane: np.ndarray, spectrum: np.ndarray, side: _Side, workers: int
    ) -> None:
        mixed = fft.ifft(spectrum, axis=0, overwrite_x=True, workers=workers)
        padded = fft.irfft(mixed[: len(side.rows)], self._plane[1], workers=workers)
        if plane.shape == (len(side.rows), len(side.columns)):
            plane[...] = padded[:, : len(side.columns)]
        else:
            _fold_back(plane, padded, side.rows, side.columns, side.lead)


def _aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape)
    memory = np.zeros(size + VECTOR_BYTES // dtype.itemsize, dtype)
    skip = -memory.ctypes.data % VECTOR_BYTES // dtype.itemsize
    return memory[skip : skip + size].reshape(shape)


@kernel
def _extend(
    padded: np.ndarray, plane: np.ndarray, rows: np.ndarray, columns: np.ndarray, lead: int
) -> None:
    width = plane.shape[1]
    for y in range(len(rows)):
        line, out = plane[rows[y]], padded[y]
        for x in range(lead):
            out[x] = line[columns[x]]
        for x in range(width):
            out[at(lead + x)] = line[x]
        for x in range(lead + width, len(columns)):
            out[x] = line[columns[x]]
        out[len(columns) :] = 0


@kernel
def _fold_back(
    plane: np.ndarray, padded: np.ndarray, rows: np.ndarray, columns: np.ndarray, lead: int
) -> None:
    """The adjoint of `_extend`."""
    width = plane.shape[1]
    plane[:] = 0
    for y in range(len(rows)):
        line, extended = plane[rows[y]], padded[y]
        for x in range(lead):
            line[columns[x]] += extended[x]
        for x in range(width):
            line[x] += extended[at(lead + x)]
        for x in range(lead + width, len(columns)):
            line[columns[x]] += extended[x]
