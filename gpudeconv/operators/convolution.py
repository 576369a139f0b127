"""Blur that is the same everywhere."""

from dataclasses import dataclass

import numpy as np

from gpudeconv.backend import Backend
from gpudeconv.operators.base import Blur, Frame


@dataclass(frozen=True, eq=False)
class UniformBlur(Blur):
    kernel: np.ndarray

    def operator(self, backend: Backend, frame: Frame) -> "Convolution":
        return Convolution(backend, self.kernel, *frame)

    def size(self, backend: Backend, frame: Frame) -> int:
        return backend.convolver_size(self.axes(frame), frame.shape[0], frame.dtype)


class Convolution:
    """Convolve with a (z, y, x) kernel, and keep every `upsample`-th plane of the field of view."""

    def __init__(
        self,
        backend: Backend,
        kernel: np.ndarray,
        data_shape: tuple[int, ...],
        dtype: np.dtype,
        boundary: str,
        upsample: int = 1,
    ) -> None:
        self.axes = Frame(data_shape, dtype, boundary, upsample).axes(kernel.shape)
        convolver = backend.convolver(kernel[None], self.axes, data_shape[0], dtype)
        self.forward, self.adjoint = convolver.forward, convolver.adjoint
