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
    """The numbers that a convolver holds, with each thread's strips."""
    layout, z = _layout(axes, dtype), axes[0]
    working = threads.get_threads() if z.object_size >= threads.get_threads() else 1
    spectra = (channels * z.object_size + kernels * z.taps) * layout.bands * layout.band_size
    return spectra + channels * _own_result_size(axes) + working * layout.strips * layout.strip_size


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
        height, width = y.fft_size(), x.fft_size()
        self._layout = _layout(axes, dtype)
        self._plans = tuple(fft.plan(height, dtype)), tuple(fft.plan(width, dtype))
        self._object = planes.Extension(y.object_size, x.object_size, y.source, x.source, *x.run)
        self._data = _unextended(y.data_size, x.data_size)
        self._depths = z.object_size, z.data_size
        if layers is None:
            layers = np.ones((1, z.object_size))
        else:
            kernels = kernels.reshape(1, -1, *kernels.shape[2:])
        self._programs = [
            tuple(program(z, layers.astype(dtype)))
            for program in (axial.forward_program, axial.adjoint_program)
        ]

        pair, size = 2 * VECTOR_BYTES // dtype.itemsize, self._layout.bands * self._layout.band_size
        # The spare vectors keep one frequency of many planes out of the same cache set.
        self._slots = _zeros((channels, z.object_size, size + pair), dtype)
        self._results = _zeros((channels, _own_result_size(axes)), dtype)
        self._transfers = _zeros((len(kernels), size // pair, kernels.shape[1], pair), dtype)

        # Both spectra of a product are doubled, and the inverse does not normalise.
        kernels = (kernels / (4 * height * width)).astype(dtype)
        rows, columns = y.tap_positions(height)[:, None], x.tap_positions(width)
        padded, slot = np.empty((1, height, width), dtype), self._slots[0, :1]
        places = (rows * width + columns).ravel()
        for kernel, tap in np.ndindex(kernels.shape[:2]):
            padded.fill(0)
            np.add.at(padded.reshape(-1), places, kernels[kernel, tap].ravel())
            self._transform(padded, slot, _unextended(height, width), inverse=False)
            self._transfers[kernel, :, tap] = slot[0, :size].reshape(-1, pair)

    def forward(self, field: np.ndarray, kernel: int = 0) -> np.ndarray:
        return self._apply(field, self._transfers[kernel], adjoint=False)

    def adjoint(self, field: np.ndarray, kernel: int = 0) -> np.ndarray:
        return self._apply(field, self._transfers[kernel], adjoint=True)

    def _apply(self, field: np.ndarray, transfer: np.ndarray, adjoint: bool) -> np.ndarray:
        given, wanted = (self._data, self._object) if adjoint else (self._object, self._data)
        depth = self._depths[not adjoint]
        if (
            field.shape[1:] != (self._depths[adjoint], *given[:2])
            or field.dtype != self._slots.dtype
        ):
            raise ValueError(f"This convolver does not take {field.shape} of {field.dtype}.")
        area = wanted.height * wanted.width
        own = self._results.size
        result = self._results[:, : depth * area] if own else self._slots[:, :depth, :area]
        result = result.reshape(-1, depth, wanted.height, wanted.width)
        for volume, slots, out in zip(field, self._slots, result, strict=True):
            self._transform(volume, slots, given, inverse=False)
            operands = (slots, transfer, adjoint, self._programs[adjoint])
            threads.split(partial(axial.convolve_columns, *operands), len(transfer), slots.size)
            self._transform(out, slots, wanted, inverse=True)
        return result

    def _transform(
        self, volume: np.ndarray, slots: np.ndarray, extension: planes.Extension, inverse: bool
    ) -> None:
        depth, (flat, stride) = len(volume), flat_planes(volume)
        if not threads.worth_splitting(slots.shape[1] // 4) or depth >= threads.get_threads():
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


def flat_planes(volume: np.ndarray) -> tuple[np.ndarray, int]:
    """The memory that holds a volume's planes, and how far apart they lie in it."""
    if volume.flags.c_contiguous or not volume[0].flags.c_contiguous or volume.strides[0] < 0:
        return volume.ravel(), volume[0].size
    stride = volume.strides[0] // volume.itemsize
    length = (len(volume) - 1) * stride + volume[0].size
    return as_strided(volume, (length,), (volume.itemsize,)), stride


def _unextended(height: int, width: int) -> planes.Extension:
    return planes.Extension(height, width, np.arange(height), np.arange(width), 0, 0, width)


def _zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    return aligned_zeros.py_func(math.prod(shape), dtype).reshape(shape)  # type: ignore[attr-defined]
