"""Blur that is the same everywhere."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gpudeconv.backend import Backend
from gpudeconv.operators.base import Blur, Cells, Frame
from gpudeconv.operators.binning import Bins, binned_kernel, lossless_bins
from gpudeconv.operators.margins import graded_if_smaller
from gpudeconv.operators.regridding import resample
from gpudeconv.operators.smoothing import widened


@dataclass(frozen=True, eq=False)
class UniformBlur(Blur):
    kernel: np.ndarray

    def margin_cells(self) -> Cells:
        return graded_if_smaller(self.kernel)

    @property
    def scalable(self) -> bool:
        return True

    def scaled(self, factor: float) -> Self:
        ratios = [1 / factor if taps > 1 else 1.0 for taps in self.kernel.shape]
        return replace(self, kernel=resample(self.kernel, ratios))

    def lossless_bins(self) -> Bins:
        return lossless_bins(self.kernel)

    def binned(self, bins: Bins) -> Self:
        return replace(self, kernel=binned_kernel(self.kernel, bins))

    def absorbing(self, filters: Sequence[np.ndarray]) -> Self:
        return replace(self, kernel=widened(self.kernel, filters))

    def operator(self, backend: Backend, frame: Frame) -> "Convolution":
        return Convolution(backend, self.kernel, *frame[:4], frame.cells)

    def size(self, backend: Backend, frame: Frame) -> int:
        return backend.convolver_size(self.axes(frame), frame.shape[0], frame.dtype)


class Convolution:
    """Convolve with a (z, y, x) kernel, and keep every `upsample`-th plane of the field of view."""

    bindable = True

    def __init__(
        self,
        backend: Backend,
        kernel: np.ndarray,
        data_shape: tuple[int, ...],
        dtype: np.dtype,
        boundary: str,
        upsample: int = 1,
        cells: Cells = ((), (), ()),
    ) -> None:
        self.axes = Frame(data_shape, dtype, boundary, upsample, cells=cells).axes(kernel.shape)
        convolver = backend.convolver(kernel[None], self.axes, data_shape[0], dtype)
        self.forward, self.adjoint = convolver.forward, convolver.adjoint
        self.descent = getattr(convolver, "descent", None)
