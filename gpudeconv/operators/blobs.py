"""Objects that are built from small blobs: a sieve (Snyder and Miller 1985), or blob basis."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gpudeconv.backend import Array, Axis, Backend, Grid
from gpudeconv.operators.base import Blur, Frame, LinearMap, object_shape
from gpudeconv.operators.binning import UNBINNED, Bins
from gpudeconv.operators.measuring import is_sheared
from gpudeconv.operators.smoothing import grain_filters, smoothed


@dataclass(frozen=True, eq=False)
class BlobBasis(Blur):
    """Smooth the blobs' weights into the object, and then blur that."""

    blur: Blur
    filters: list[np.ndarray]
    grid: Grid
    absorbed: bool  # whether `blur` does the smoothing too

    @classmethod
    def of(cls, blur: Blur, grain: float, frame: Frame, grid: Grid, bins: Bins = UNBINNED) -> Blur:
        sizes = [axis.result_size for axis in blur.axes(frame)]
        if grain and is_sheared(blur.kernel):  # the same voxel of the next plane is then far away
            sizes[0] = 1
        filters = grain_filters(grain, sizes, bins)
        if not filters:
            return blur
        both = blur.absorbing(filters)
        return cls(both or blur, filters, grid, both is not None)

    def __post_init__(self) -> None:
        for name in ("kernel", "whole_axes", "aligned"):
            object.__setattr__(self, name, getattr(self.blur, name))

    def axes(self, frame: Frame) -> tuple[Axis, ...]:
        return self.blur.axes(frame)

    def positive(self) -> Self:
        return replace(self, blur=self.blur.positive())

    def synthesise(self, backend: Backend, estimate: Array) -> Array:
        return smoothed(backend, estimate, self._taps(backend, estimate.dtype), self.grid)

    def operator(self, backend: Backend, frame: Frame) -> LinearMap:
        blur = self.blur.operator(backend, frame)
        if self.absorbed:
            return blur
        return _SmoothedFirst(backend, blur, self._taps(backend, frame.dtype), self.grid)

    def size(self, backend: Backend, frame: Frame) -> int:
        copies = 0 if self.absorbed else frame.shape[0] + 1
        return self.blur.size(backend, frame) + math.prod(object_shape(self.axes(frame), copies))

    def _taps(self, backend: Backend, dtype: np.dtype) -> list[Array]:
        return [backend.asarray(taps.astype(dtype)) for taps in self.filters]


class _SmoothedFirst:
    def __init__(self, backend: Backend, blur: LinearMap, taps: list[Array], grid: Grid) -> None:
        self.axes, self._blur = blur.axes, blur
        self._smoothed = lambda field: smoothed(backend, field, taps, grid)

    def forward(self, field: Array) -> Array:
        return self._blur.forward(self._smoothed(field))

    def adjoint(self, field: Array) -> Array:
        return self._smoothed(self._blur.adjoint(field))
