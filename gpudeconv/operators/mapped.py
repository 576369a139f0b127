"""Blur that is a plain convolution in other coordinates (Sastry 2011, chapter 5).

data[s] = sum over t of kernel(data_map(s) - source_map(t)) object[t]. Each source's light is shared
between its two neighbours on the kernel's grid, which conserves it as the theorem's Jacobian does.
After the convolution, each datum is interpolated from that grid.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpudeconv.backend import Array, Axis, Backend, Table
from gpudeconv.operators.base import Blur, Frame, object_shape

Maps = tuple[np.ndarray, np.ndarray]  # where data and sources lie, in the kernel's voxels


@dataclass(frozen=True, eq=False)
class CoordinateBlur(Blur):
    """Along a mapped axis, nothing lies outside the image."""

    kernel: np.ndarray
    taps: np.ndarray  # the kernel in the mapped coordinates
    maps: dict[int, Maps]  # by axis

    @property
    def whole_axes(self) -> tuple[int, ...]:  # type: ignore[override]
        return tuple(self.maps)

    def axes(self, frame: Frame) -> tuple[Axis, ...]:
        return tuple(
            Axis(axis.data_size, 1, "open", axis.step) if index in self.maps else axis
            for index, axis in enumerate(frame.axes(self.taps.shape))
        )

    def inner_axes(self, frame: Frame) -> tuple[Axis, ...]:
        """Of the convolution."""
        axes = list(frame.axes(self.taps.shape))
        for index, maps in self.maps.items():
            length = math.ceil(np.ptp(np.concatenate(maps)) - 1e-6) + 1
            axes[index] = Axis(length, axes[index].taps, "open" if index else "dark")
        return tuple(axes)

    def operator(self, backend: Backend, frame: Frame) -> "MappedConvolution":
        return MappedConvolution(backend, self, frame)

    def size(self, backend: Backend, frame: Frame) -> int:
        inner, channels = self.inner_axes(frame), frame.shape[0]
        sizes = np.maximum(object_shape(inner, channels), object_shape(self.axes(frame), channels))
        stages = 3 * len(self.maps) * math.prod(sizes.tolist())
        return backend.convolver_size(inner, channels, frame.dtype) + stages


class MappedConvolution:
    def __init__(self, backend: Backend, blur: CoordinateBlur, frame: Frame) -> None:
        self.axes, inner = blur.axes(frame), blur.inner_axes(frame)
        self._backend, self._dtype = backend, frame.dtype
        self._convolver = backend.convolver(blur.taps[None], inner, frame.shape[0], frame.dtype)
        self._buffers: dict[Any, Array] = {}
        sharing, reading = [], []
        for index, (data, sources) in blur.maps.items():
            own, grid, low = self.axes[index], inner[index], min(data.min(), sources.min())
            sources = np.interp(np.arange(own.object_size) / own.step, range(len(data)), sources)
            shares = _interpolation(sources - low + grid.interior.start, grid.object_size).T
            sharing.append((index, shares * (own.data_size / own.object_size)))
            reading.append((index, _interpolation(data - low, grid.data_size)))
        self._forward = self._tables(sharing), self._tables(reading)
        self._adjoint = tuple(
            self._tables([(index, matrix.T) for index, matrix in steps])
            for steps in (reading, sharing)
        )

    def forward(self, field: Array) -> Array:
        blurred = self._convolver.forward(self._resampled(field, self._forward[0], "before"))
        return self._resampled(blurred, self._forward[1], "after")

    def adjoint(self, field: Array) -> Array:
        blurred = self._convolver.adjoint(self._resampled(field, self._adjoint[0], "before"))
        return self._resampled(blurred, self._adjoint[1], "after")

    def _tables(self, steps: Sequence[tuple[int, Any]]) -> list[tuple[int, Table]]:
        tables = []
        for index, matrix in steps:
            rows = matrix.tocsr()
            parts = rows.indptr.astype(np.int32), rows.indices.astype(np.int32)
            arrays = map(self._backend.asarray, (*parts, rows.data.astype(self._dtype)))
            tables.append((index, Table(*arrays)))
        return tables

    def _resampled(self, field: Array, tables: list[tuple[int, Table]], stage: str) -> Array:
        for index, table in tables:
            shape = (*field.shape[: index + 1], len(table.starts) - 1, *field.shape[index + 2 :])
            if (key := (stage, index, shape)) not in self._buffers:
                self._buffers[key] = self._backend.xp.empty(shape, self._dtype)
            for channel in range(len(field)):
                self._backend.resample(self._buffers[key][channel], field[channel], table, index)
            field = self._buffers[key]
        return field


def _interpolation(positions: np.ndarray, length: int) -> Any:
    """The sparse matrix that reads a line at these positions."""
    from scipy import sparse

    below = np.clip(np.floor(positions).astype(int), 0, length - 1)
    share, rows = np.clip(positions - below, 0, 1), np.tile(np.arange(len(positions)), 2)
    columns = np.concatenate([below, np.minimum(below + 1, length - 1)])
    entries = np.concatenate([1 - share, share])
    return sparse.coo_array((entries, (rows, columns)), (len(positions), length))
