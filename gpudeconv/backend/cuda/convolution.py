"""Convolution on the GPU: cuFFT within the planes, and direct sums along z."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpudeconv.backend.base import Array
from gpudeconv.backend.cuda.axial import AxialPlan
from gpudeconv.backend.cuda.launch import launch, tiled
from gpudeconv.backend.cuda.plans import PlanePlans, plans_for
from gpudeconv.backend.cuda.transfers import upload
from gpudeconv.backend.geometry import Axis

_Links = Sequence[tuple[np.ndarray, np.ndarray]]  # along y and x: own places, and the grid's


class _Side(NamedTuple):
    """The object or the data, with `gather` tables onto the transform's grid and back."""

    shape: tuple[int, ...]
    onto_grid: list[Array]
    from_grid: list[Array]
    is_grid: bool  # it can be transformed where it is
    grid: Array
    spectrum: Array
    plans: PlanePlans


def plane_shape(axes: Sequence[Axis]) -> tuple[int, int]:
    y, x = (axis.fft_size((2, 3, 5, 7)) for axis in axes[1:])  # the factors cuFFT is fast for
    # CuPy refuses a real plan for an array that is also Fortran-contiguous, as a single line is.
    return max(y, 2), max(x, 2)


def workspace_size(axes: Sequence[Axis], channels: int, kernels: int = 1) -> int:
    """The numbers that a convolver holds, if each plan's work area is as large as its input."""
    (y, x), z = plane_shape(axes), axes[0]
    real, spectrum = y * x, y * (x // 2 + 1) * 2
    results = channels * math.prod(axis.object_size for axis in axes)
    spectra = z.object_size + z.data_size + kernels * z.taps
    work_areas = sum({z.object_size, z.data_size}) * (real + spectrum)
    return results + z.object_size * real + spectra * spectrum + work_areas


class CudaConvolver:
    def __init__(
        self, kernels: np.ndarray, axes: Sequence[Axis], channels: int, dtype: np.dtype
    ) -> None:
        import cupy

        self._dtype, lateral = dtype, axes[1:]
        grid = cupy.empty((axes[0].object_size, *plane_shape(axes)), dtype)
        lit = [np.flatnonzero(a.source < a.object_size) for a in lateral]
        links = [(a.source[p], p) for a, p in zip(lateral, lit, strict=True)]
        self._object = _side(links, grid, tuple(a.object_size for a in axes))
        links = [(np.arange(a.data_size), np.arange(a.data_size) * a.step) for a in lateral]
        self._data = _side(links, grid[: axes[0].data_size], tuple(a.data_size for a in axes))
        self._results = cupy.empty((channels, math.prod(self._object.shape)), dtype)
        self._axial = [AxialPlan.of(axes[0], adjoint) for adjoint in (False, True)]
        self._transfers = [self._transfer(kernel, lateral) for kernel in kernels]

    def forward(self, field: Array, kernel: int = 0) -> Array:
        result = self._result(self._data)
        for channel in range(len(result)):
            self._transform(field[channel], self._object)
            self._convolve(kernel, adjoint=False)
            self._invert(self._data, result[channel])
        return result

    def adjoint(self, field: Array, kernel: int = 0) -> Array:
        result = self._result(self._object)
        for channel in range(len(result)):
            self._transform(field[channel], self._data)
            self._convolve(kernel, adjoint=True)
            self._invert(self._object, result[channel])
        return result

    def descent(self, field: Array, data: Array, background: float, least: float) -> Array:
        """The adjoint of the `residual` of the forward, which never leaves the transform's grid."""
        result, side = self._result(self._object), self._data
        settings = float(background), float(least), *side.shape[1:], *side.grid.shape[1:]
        for channel in range(len(result)):
            self._transform(field[channel], self._object)
            self._convolve(0, adjoint=False)
            side.plans.inverse(side.spectrum, side.grid)
            blocks, arrays = tiled(side.grid.shape), (side.grid, data[channel])
            launch("convolution.cu", "padded_residual", self._dtype, blocks, *arrays, *settings)
            side.plans.forward(side.grid, side.spectrum)
            self._convolve(0, adjoint=True)
            self._invert(self._object, result[channel])
        return result

    def _result(self, side: _Side) -> Array:
        return self._results[:, : math.prod(side.shape)].reshape((len(self._results), *side.shape))

    def _transform(self, volume: Array, side: _Side) -> None:
        if not side.is_grid:
            _gather(side.grid, volume, side.onto_grid)
        side.plans.forward(volume if side.is_grid else side.grid, side.spectrum)

    def _convolve(self, kernel: int, adjoint: bool) -> None:
        out, given = (self._object, self._data) if adjoint else (self._data, self._object)
        self._axial[adjoint].apply(
            out.spectrum, given.spectrum, self._transfers[kernel], self._dtype
        )

    def _invert(self, side: _Side, volume: Array) -> None:
        side.plans.inverse(side.spectrum, volume if side.is_grid else side.grid)
        if not side.is_grid:
            _gather(volume, side.grid, side.from_grid)

    def _transfer(self, kernel: np.ndarray, lateral: Sequence[Axis]) -> Array:
        """The spectra of its planes. cuFFT does not normalise; they do it at no cost."""
        import cupy

        side, (depth, *plane) = self._object, self._object.grid.shape
        sizes = zip(lateral, plane, strict=True)
        tables = [_table(axis.tap_positions(n), np.arange(axis.taps), n) for axis, n in sizes]
        scaled = upload(np.ascontiguousarray(kernel / math.prod(plane), self._dtype))
        transfer = cupy.empty((len(kernel), *side.spectrum.shape[1:]), side.spectrum.dtype)
        if len(kernel) < depth:
            side.grid.fill(0)
        for first in range(0, len(kernel), depth):  # as many at a time as the object's plan takes
            count = min(depth, len(kernel) - first)
            _gather(side.grid[:count], scaled[first : first + count], tables)
            side.plans.forward(side.grid, side.spectrum)
            transfer[first : first + count] = side.spectrum[:count]
        return transfer


def _gather(out: Array, volume: Array, tables: Sequence[Array]) -> None:
    sizes = (*volume.shape[1:], *out.shape[1:])
    launch("convolution.cu", "gather", out.dtype, tiled(out.shape), out, volume, *tables, *sizes)


def _side(links: _Links, grid: Array, shape: tuple[int, ...]) -> _Side:
    import cupy

    same = shape == grid.shape and all(np.array_equal(own, placed) for own, placed in links)
    complex_type = np.result_type(grid.dtype, np.complex64)
    spectrum = cupy.empty((*grid.shape[:2], grid.shape[2] // 2 + 1), complex_type)
    return _Side(
        shape,
        [_table(placed, own, n) for (own, placed), n in zip(links, grid.shape[1:], strict=True)],
        [_table(own, placed, n) for (own, placed), n in zip(links, shape[1:], strict=True)],
        # cuFFT wants every channel aligned to a complex number.
        same and math.prod(shape[1:]) % 2 == 0,
        grid,
        spectrum,
        plans_for(grid, spectrum),
    )


def _table(targets: np.ndarray, sources: np.ndarray, size: int) -> Array:
    import cupy

    starts = size + 1 + np.cumsum([0, *np.bincount(targets, minlength=size)])
    entries = sources[np.argsort(targets, kind="stable")]
    return cupy.asarray(np.concatenate([starts, entries]).astype(np.int32))
