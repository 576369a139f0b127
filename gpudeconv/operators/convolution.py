"""Blur that is the same everywhere."""

import numpy as np

from gpudeconv.backend import Axis, Backend


def convolution_axes(
    data_shape: tuple[int, ...], kernel_shape: tuple[int, ...], boundary: str, upsample: int
) -> tuple[Axis, ...]:
    return tuple(
        Axis(size, taps, boundary, step)
        for size, taps, step in zip(data_shape, kernel_shape, (upsample, 1, 1), strict=True)
    )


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
        self.axes = convolution_axes(data_shape[1:], kernel.shape, boundary, upsample)
        convolver = backend.convolver(kernel, self.axes, data_shape[0], dtype)
        self.forward, self.adjoint = convolver.forward, convolver.adjoint
