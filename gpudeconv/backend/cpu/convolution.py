"""Convolution on the CPU: 2-D transforms plane by plane, in cache, and a direct sum along z.

There is one workspace with a slot for each plane. A slot holds the plane's spectrum and then
the plane of the result, so a convolution needs no other memory of the volume's size.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import as_strided

from gpudeconv.backend import threads
from gpudeconv.backend.cpu import axial, fft, planes
from gpudeconv.backend.cpu.simd import VECTOR_BYTES, aligned_zeros
from gpudeconv.backend.geometry import Axis


def _layout(axes: Sequence[Axis], dtype: np.dtype) -> planes.Layout:
    return planes.Layout.of(axes[1].fft_size(), axes[2].fft_size(), VECTOR_BYTES // dtype.itemsize)


def workspace_size(axes: Sequence[Axis], channels: int, dtype: np.dtype) -> int:
    """The numbers that a convolver holds, with each thread's strips."""
    layout, z = _layout(axes, dtype), axes[0]
    working = threads.get_threads() if z.object_size >= threads.get_threads() else 1
    spectra = (channels * z.object_size + z.taps) * layout.bands * layout.band_size
    return spectra + working * layout.strips * layout.strip_size


class CpuConvolver:
    def __init__(
        self, weights: np.ndarray, axes: Sequence[Axis], channels: int, dtype: np.dtype
    ) -> None:
        z, y, x = axes
        height, width = y.fft_size(), x.fft_size()
        self._layout = _layout(axes, dtype)
        self._plans = tuple(fft.plan(height, dtype)), tuple(fft.plan(width, dtype))
        self._object = planes.Extension(
            y.object_size, x.object_size, y.source, x.source, y.lead, x.lead
        )
        self._data = _unextended(y.data_size, x.data_size)
        self._depths = z.object_size, z.data_size
        self._programs = tuple(axial.forward_program(z)), tuple(axial.adjoint_program(z))

        pair, size = 2 * VECTOR_BYTES // dtype.itemsize, self._layout.bands * self._layout.band_size
        # The spare vectors keep one frequency of many planes out of the same cache set.
        self._slots = _zeros((channels, z.object_size, size + pair), dtype)
        self._transfer = _zeros((size // pair, z.taps, pair), dtype)

        # Both spectra of a product are doubled, and the inverse does not normalise.
        weights = (weights / (4 * height * width)).astype(dtype)
        rows, columns = y.tap_positions(height)[:, None], x.tap_positions(width)
        padded, slot = np.empty((1, height, width), dtype), self._slots[0, :1]
        for tap in range(z.taps):
            padded.fill(0)
            np.add.at(padded.reshape(-1), (rows * width + columns).ravel(), weights[tap].ravel())
            self._transform(padded, slot, _unextended(height, width), inverse=False)
            self._transfer[:, tap] = slot[0, :size].reshape(-1, pair)

    def forward(self, field: np.ndarray) -> np.ndarray:
        return self._apply(field, self._object, self._data, adjoint=False)

    def adjoint(self, field: np.ndarray) -> np.ndarray:
        return self._apply(field, self._data, self._object, adjoint=True)

    def _apply(
        self, field: np.ndarray, given: planes.Extension, wanted: planes.Extension, adjoint: bool
    ) -> np.ndarray:
        depth = self._depths[not adjoint]
        if (
            field.shape[1:] != (self._depths[adjoint], *given[:2])
            or field.dtype != self._slots.dtype
        ):
            raise ValueError(f"This convolver does not take {field.shape} of {field.dtype}.")
        result = self._slots[:, :depth, : wanted.height * wanted.width]
        result = result.reshape(-1, depth, wanted.height, wanted.width)
        for volume, slots, out in zip(field, self._slots, result, strict=True):
            self._transform(volume, slots, given, inverse=False)
            operands = (slots, self._transfer, adjoint, self._programs[adjoint])
            threads.split(
                partial(axial.convolve_columns, *operands), len(self._transfer), slots.size
            )
            self._transform(out, slots, wanted, inverse=True)
        return result

    def _transform(
        self, volume: np.ndarray, slots: np.ndarray, extension: planes.Extension, inverse: bool
    ) -> None:
        if not volume[0].flags.c_contiguous or volume.strides[0] < 0:
            volume = np.ascontiguousarray(volume)
        depth, stride = len(volume), volume.strides[0] // volume.itemsize
        flat = as_strided(volume, ((depth - 1) * stride + volume[0].size,), (volume.itemsize,))
        if depth >= threads.get_threads():
            settings = (tuple(self._layout), tuple(extension), *self._plans, inverse)
            work = partial(planes.transform_planes, flat, stride, slots, *settings)
            threads.split(work, depth, depth * slots.shape[1])
        else:
            for z in range(depth):
                self._share_plane(flat[z * stride :], slots[z], extension, inverse)

    def _share_plane(
        self, plane: np.ndarray, spectrum: np.ndarray, extension: planes.Extension, inverse: bool
    ) -> None:
        """With fewer planes than threads, the threads share each stage of a plane."""
        count, strip_size, bands, _ = layout = tuple(self._layout)
        plan_y, plan_x = self._plans
        strips = _zeros((count * strip_size,), plane.dtype)
        move_rows, rows = planes.spread_rows, len(plan_y[2])
        if inverse:
            move_rows, rows = planes.collect_rows, extension.height
        stages = [
            (partial(move_rows, strips, layout, plane, tuple(extension)), rows),
            (partial(planes.transform_strips, strips, layout, spectrum, plan_y, inverse), count),
            (partial(planes.transform_bands, spectrum, layout, plan_x, inverse), bands),
        ]
        for work, items in reversed(stages) if inverse else stages:
            threads.split(work, items, spectrum.size // 4)


def _unextended(height: int, width: int) -> planes.Extension:
    return planes.Extension(height, width, np.arange(height), np.arange(width), 0, 0)


def _zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    return aligned_zeros.py_func(math.prod(shape), dtype).reshape(shape)  # type: ignore[attr-defined]
