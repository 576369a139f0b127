"""Convolution on the CPU: 2-D transforms plane by plane, in cache, and a direct sum along z.

There is one workspace with a slot for each plane. A slot holds the plane's spectrum and then
the plane of the result, so a convolution needs no other memory of the volume's size.
"""

import math
from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from gpudeconv.backend import threads
from gpudeconv.backend.cpu import axial, planes
from gpudeconv.backend.cpu.simd import VECTOR_BYTES, aligned_empty
from gpudeconv.backend.geometry import Axis

# Up to this size a result gets contiguous memory of its own, since a call for each of its planes
# would cost as much as the work.
_SMALL_PLANE, _SMALL_VOLUME = 2**16, 2**22


def _own_result_size(axes: Sequence[Axis]) -> int:
    z, y, x = (axis.object_size for axis in axes)
    return z * y * x if z > 1 and y * x <= _SMALL_PLANE and z * y * x <= _SMALL_VOLUME else 0


def _layout(axes: Sequence[Axis], dtype: np.dtype) -> planes.StripLayout:
    return planes.StripLayout.of(
        axes[1].fft_size(), axes[2].fft_size(), VECTOR_BYTES // dtype.itemsize
    )


def workspace_size(axes: Sequence[Axis], channels: int, dtype: np.dtype, kernels: int) -> int:
    """The most numbers that a convolver holds, with each thread's strips."""
    layout, z = _layout(axes, dtype), axes[0]
    working = threads.get_threads() if z.object_size >= threads.get_threads() else 1
    spectra = (channels * z.object_size + kernels * z.taps) * layout.bands * layout.band_size
    strips = planes.count_strips(axes[2].object_size, VECTOR_BYTES // dtype.itemsize)
    return spectra + channels * _own_result_size(axes) + working * strips * layout.strip_size


def _is_centrosymmetric(kernels: np.ndarray, dtype: np.dtype) -> bool:
    """In each plane, as under a round pupil, and to rounding. Its spectra are then real."""
    if not kernels.shape[-1] % 2 or not kernels.shape[-2] % 2:
        return False
    gap = abs(kernels - kernels[..., ::-1, ::-1]).sum()
    return bool(gap <= np.finfo(dtype).eps * abs(kernels).sum())


def _plan_lines(axis: Axis, dtype: np.dtype) -> list[tuple]:
    """For the object, the data, and a kernel that is centred on the line's first place."""
    length, (left, lowest, _) = axis.fft_size(), axis.run
    start = axis.shift - axis.taps // 2
    data = np.concatenate([np.full(start, -1), np.arange(axis.data_size)])
    lines = (
        (axis.object_size, axis.source, left - lowest),
        (axis.data_size, data, start),
        (length, np.arange(length), 0),
    )
    return [tuple(planes.Line.of(n, source, shift, length, dtype)) for n, source, shift in lines]


class _Volume(NamedTuple):
    """The object's or the data's."""

    shape: tuple[int, ...]
    settings: tuple  # of `planes.transform_planes`
    reached: slice  # the planes that take part


class CpuConvolver:
    """With `layers`, (kernel, object plane), the kernels are mixed into one."""

    def __init__(
        self,
        kernels: np.ndarray,
        axes: Sequence[Axis],
        channels: int,
        dtype: np.dtype,
        layers: np.ndarray | None = None,
    ) -> None:
        z, y, x = axes
        layout, self._lanes = _layout(axes, dtype), VECTOR_BYTES // dtype.itemsize
        of_object, of_data, of_kernel = (
            (tuple(layout), *lines)
            for lines in zip(_plan_lines(y, dtype), _plan_lines(x, dtype), strict=True)
        )
        reached = z.source[z.source < z.object_size]
        shape = tuple(axis.object_size for axis in axes)
        self._object = _Volume(shape, of_object, slice(reached.min(), reached.max() + 1))
        self._data = _Volume(tuple(axis.data_size for axis in axes), of_data, slice(0, z.data_size))
        if layers is None:
            layers = np.ones((1, z.object_size))
        else:
            kernels = kernels.reshape(1, -1, *kernels.shape[2:])
        self._programs = axial.write_programs(z, layers.astype(dtype))

        # The spare vectors keep one frequency of many planes out of the same cache set.
        size = layout.bands * layout.band_size + 2 * self._lanes
        self._slots = _empty((channels, z.object_size, size), dtype)
        self._results = _empty((channels, _own_result_size(axes)), dtype)
        self._transfers = self._transform_kernels(kernels, (y, x), of_kernel)

    def _transform_kernels(
        self, kernels: np.ndarray, axes: Sequence[Axis], settings: tuple
    ) -> np.ndarray:
        """(kernel, complex vector, tap, its numbers). Imaginary parts of 0 are left out."""
        slots, pair, (count, taps) = self._slots[0], 2 * self._lanes, kernels.shape[:2]
        height, width = (axis.fft_size() for axis in axes)
        kept = self._lanes if _is_centrosymmetric(kernels, slots.dtype) else pair
        transfers = _empty((count, slots.shape[1] // pair - 1, taps, kept), slots.dtype)
        rows, columns = ((np.arange(a.taps) - a.taps // 2) % a.fft_size() for a in axes)
        batch = min(max(_SMALL_VOLUME // 16 // (height * width), 1), len(slots))
        for kernel, first in product(range(count), range(0, taps, batch)):
            # Both spectra of a product are doubled, and the inverse does not normalise.
            own = (kernels[kernel, first : first + batch] / (4 * height * width)).astype(
                slots.dtype
            )
            padded = np.zeros((len(own), height, width), slots.dtype)
            places = (np.arange(len(own))[:, None, None] * height + rows[:, None]) * width + columns
            np.add.at(padded.reshape(-1), places.ravel(), own.ravel())
            self._transform(padded, slots[: len(own)], settings, inverse=False)
            spectra = slots[: len(own), :-pair].reshape(len(own), -1, pair)
            transfers[kernel, :, first : first + batch] = spectra[..., :kept].swapaxes(0, 1)
        return transfers

    def forward(self, field: np.ndarray, kernel: int = 0) -> np.ndarray:
        return self._apply(field, self._transfers[kernel], adjoint=False)

    def adjoint(self, field: np.ndarray, kernel: int = 0) -> np.ndarray:
        return self._apply(field, self._transfers[kernel], adjoint=True)

    def _apply(self, field: np.ndarray, transfer: np.ndarray, adjoint: bool) -> np.ndarray:
        given, wanted = (self._data, self._object) if adjoint else (self._object, self._data)
        if field.shape[1:] != given.shape or field.dtype != self._slots.dtype:
            raise ValueError(f"This convolver does not take {field.shape} of {field.dtype}.")
        depth, height, width = wanted.shape
        area, own, reached = height * width, self._results.size, wanted.reached
        result = self._results[:, : depth * area] if own else self._slots[:, :depth, :area]
        result = result.reshape(-1, depth, height, width)
        for volume, slots, out in zip(field, self._slots, result, strict=True):
            self._transform(volume[given.reached], slots[given.reached], given.settings, False)
            operands = (slots, transfer, adjoint, self._programs[adjoint])
            threads.split(partial(axial.convolve_columns, *operands), len(transfer), slots.size)
            self._transform(out[reached], slots[reached], wanted.settings, True)
            if reached.stop - reached.start < depth:
                out[: reached.start] = out[reached.stop :] = 0
        return result

    def _transform(
        self, volume: np.ndarray, slots: np.ndarray, settings: tuple, inverse: bool
    ) -> None:
        depth, (flat, stride) = len(volume), flat_planes(volume)
        if depth >= threads.get_threads() or not threads.worth_splitting(slots.shape[1] // 4):
            arguments = flat, stride, slots, slots[0], settings, inverse, planes.ALL
            threads.split(partial(planes.transform_planes, *arguments), depth, slots.size)
            return
        # With fewer planes than threads, the threads share each stage of a plane.
        (strip_size, bands, _), y, x = settings
        counts = y[0], planes.count_strips(x[2], self._lanes), bands
        strips = _empty((counts[planes.STRIPS] * strip_size,), slots.dtype)
        stages = planes.ROWS, planes.STRIPS, planes.BANDS
        for z, stage in product(range(depth), stages[::-1] if inverse else stages):
            arguments = flat[z * stride :], stride, slots[z:], strips, settings, inverse, stage
            work = partial(planes.transform_planes, *arguments)
            threads.split(work, counts[stage], slots.shape[1] // 4)


def flat_planes(volume: np.ndarray) -> tuple[np.ndarray, int]:
    """The memory that holds a volume's planes, and how far apart they lie in it."""
    if volume.flags.c_contiguous or not volume[0].flags.c_contiguous or volume.strides[0] < 0:
        return volume.ravel(), volume[0].size
    stride = volume.strides[0] // volume.itemsize
    length = (len(volume) - 1) * stride + volume[0].size
    return as_strided(volume, (length,), (volume.itemsize,)), stride


def _empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    return aligned_empty.py_func(math.prod(shape), dtype).reshape(shape)  # type: ignore[attr-defined]
