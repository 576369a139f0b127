"""Restoring one image."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from gpudeconv._errors import ArgumentTypeError
from gpudeconv.backend import Array, get_backend
from gpudeconv.methods import Method, Problem, as_method
from gpudeconv.tasks.layout import Layout, as_array, working_dtype
from gpudeconv.tasks.recording import Optics, Recording
from gpudeconv.tasks.state import State


def deconvolve(
    image: Array,
    psf: Any,
    method: Method | str | None = None,
    *,
    upsample: int = 1,
    voxel_size: Sequence[float] | None = None,
    background: Any = 0.0,
    mask: Array | None = None,
    boundary: str = "open",
    channel_axis: int | None = None,
    device: str | None = None,
    dtype: DTypeLike = np.float32,
    callback: Callable[[State], object] | None = None,
) -> Array:
    """Restore a blurred, noisy image or stack.

    Parameters
    ----------
    image : array, (z, y, x) or (y, x)
        NumPy or CuPy, of any real dtype. NaN and infinite voxels count as missing.
    psf : array or gpudeconv.psf.PSF
        With its origin at index ``n // 2``, on the image's grid. A `PSF` that has its own voxel
        size is resampled to `voxel_size`.
    method : Method or str, optional
        Such as ``RichardsonLucy(iterations=30)`` or ``"rl"``. The default is `AnisotropicRL`.
    upsample : int
        Return ``(Z - 1) * upsample + 1`` planes; plane ``upsample * i`` lies at input plane i.
    voxel_size : sequence of float, optional
        Of the image, in micrometres. By default the PSF's; without that, the result's voxels are
        taken as cubes.
    background : float or array
        Camera offset and other unblurred light. It is modelled, and absent from the result.
    mask : array, optional
        True where there is data.
    boundary : {"open", "mirror", "periodic"}
        With ``"open"`` the object continues outside the image and is estimated there too.
    channel_axis : int, optional
        Channels share the PSF, and the regularised methods let them share their edges.
    device : {"cpu", "cuda", "cuda:N"}, optional
        By default a CuPy image's own GPU, else a usable GPU if there is one.
    dtype : {float32, float64}
        Of the arithmetic and the result.
    callback : callable, optional
        Called with a `State` after each iteration. Return True to stop there.

    Returns
    -------
    array
        Of the same kind as `image` and in its intensity units; not negative.

    Examples
    --------
    >>> import numpy as np, gpudeconv as gd
    >>> point = np.zeros((32, 32))
    >>> point[12, 20] = 1000
    >>> psf = np.outer([1, 4, 6, 4, 1], [1, 4, 6, 4, 1])
    >>> sharp = gd.deconvolve(gd.convolve(point, psf), psf, gd.RichardsonLucy(iterations=100))
    >>> bool(sharp[12, 20] > 950)
    True
    """
    method, dtype = as_method(method), working_dtype(dtype)
    if callback is not None and not callable(callback):
        raise ArgumentTypeError(f"callback must be a function of one argument, not {callback!r}.")
    image = as_array("image", image)
    layout = Layout.of(image, channel_axis)
    optics = Optics.of(psf, layout.ndim, boundary, upsample, voxel_size)
    backend = get_backend(device, image)
    with backend.active():
        recording = Recording.of(backend, layout, optics, image, background, mask, dtype)
        method = method._completed()
        problem = recording.into_problem(method)

        def result(estimate: Array) -> Array:
            return layout.restore(backend, problem.result(method._finish(problem, estimate)))

        return result(_iterate(problem, method, result, callback))


def _iterate(
    problem: Problem,
    method: Method,
    result: Callable[[Array], Array],
    callback: Callable[[State], object] | None,
) -> Array:
    """The last estimate. The iteration's other arrays are freed on return."""
    for iteration, estimate in enumerate(islice(method._steps(problem), method.iterations), 1):
        if callback is not None:
            state = State(iteration, method, partial(result, estimate))
            try:
                answer = callback(state)
            except StopIteration:  # SciPy's way to stop
                break
            finally:
                state._expire()
            if answer is True or answer is np.True_:
                break
    return estimate
