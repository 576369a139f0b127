"""The CPU back end: hands pieces of each kernel's work to the threads."""

import ctypes
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from gpudeconv._errors import OutOfMemoryError
from gpudeconv.backend import limits, threads
from gpudeconv.backend.base import (
    Array,
    Backend,
    Convolver,
    Grid,
    Regridder,
    Rule,
    Table,
    Warp,
    channel_of,
    is_device_array,
)
from gpudeconv.backend.cpu import pointwise, probe, resampling, smoothing, stencil
from gpudeconv.backend.cpu import tensor as tensors
from gpudeconv.backend.cpu.convolution import CpuConvolver, flat_planes, workspace_size
from gpudeconv.backend.cpu.simd import VECTOR_BYTES
from gpudeconv.backend.geometry import Axis, around_axis


class CpuBackend(Backend):
    xp = np
    name = "cpu"

    @contextmanager
    def active(self) -> Iterator[None]:
        _return_freed_memory()
        try:
            yield
        except OutOfMemoryError:
            raise
        except MemoryError as error:
            raise OutOfMemoryError(f"The computer's memory ran out. {error}") from error
        finally:
            _return_freed_memory()

    def asarray(self, array: Array) -> Array:
        return array.get() if is_device_array(array) else np.asarray(array)

    def to_host(self, array: Array) -> np.ndarray:
        return array

    def free_memory(self) -> int:
        return limits.free_memory()

    def synchronize(self) -> None:
        """Every CPU kernel has finished by the time it returns."""

    def convolver(
        self, kernels: np.ndarray, axes: Sequence[Axis], channels: int, dtype: np.dtype
    ) -> Convolver:
        if probe.transform_works(dtype):
            return CpuConvolver(kernels, axes, channels, dtype)
        from gpudeconv.backend.cpu import fallback  # scipy.fft is slow to import

        return fallback.ScipyConvolver(kernels, axes, channels, dtype)

    def layered_convolver(
        self,
        kernels: np.ndarray,
        weights: np.ndarray,
        axes: Sequence[Axis],
        channels: int,
        dtype: np.dtype,
    ) -> Convolver | None:
        if probe.transform_works(dtype):
            return CpuConvolver(kernels, axes, channels, dtype, weights)
        return None

    def regridder(
        self, matrices: Sequence[tuple[Any, Any]], shape: Sequence[int], dtype: np.dtype
    ) -> Regridder:
        return resampling.CpuRegridder(matrices, shape, dtype)

    def convolver_size(
        self, axes: Sequence[Axis], channels: int, dtype: np.dtype, kernels: int = 1
    ) -> int:
        if probe.transform_works(dtype):
            return workspace_size(axes, channels, dtype, kernels)
        from gpudeconv.backend.cpu import fallback

        return fallback.workspace_size(axes, channels, kernels)

    def enqueue(self, function: Callable[..., Any], *arguments: Any) -> None:
        out = arguments[-1] if isinstance(function, np.ufunc) else None
        if out is None or not threads.worth_splitting(out.size // 4):
            function(*arguments)
            return
        operands = [
            np.broadcast_to(each, out.shape) if np.shape(each) not in ((), out.shape) else each
            for each in arguments
        ]

        def work(start: int, stop: int) -> None:
            # Across large planes, NumPy broadcasts through a buffer, at a quarter of the speed.
            depth = 1 if threads.worth_splitting(8 * out[0, 0].size) else stop - start
            for planes in (slice(z, z + depth) for z in range(start, stop, depth)):
                *given, _ = (each[:, planes] if np.ndim(each) else each for each in operands)
                function(*given, out[:, planes])

        threads.split(work, out.shape[1], out.size)

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        return threads.side_by_side(function, items)

    def resample(self, out: Array, volume: Array, table: Table, axis: int) -> None:
        shape, (flat, stride) = around_axis(out.shape, axis), flat_planes(volume)
        lanes, width = VECTOR_BYTES // out.itemsize, volume.shape[2]
        if axis == 2 and min(*shape[:2], width) >= lanes:
            rows = partial(
                resampling.resample_rows,
                _flat(out),
                volume.ravel(),
                tuple(table),
                (*shape[:2], width),
            )
            blocks = shape[0] // lanes  # the last takes the rows that are left over
            threads.split(
                lambda a, b: rows(a * lanes, shape[0] if b == blocks else b * lanes),
                blocks,
                volume.size,
            )
            return
        strides = [(0, stride), (stride, width), (width, 1)][axis]
        flat = volume.ravel() if axis == 2 else flat
        work = partial(resampling.resample, _flat(out), flat, tuple(table), shape, strides)
        threads.split(work, resampling.runs_of(shape), max(out.size, volume.size))

    def warp(self, view: Array, scene: Array, warp: Warp, adjoint: bool) -> None:
        shifts = np.empty(0, view.dtype) if warp.shifts is None else _flat(warp.shifts)
        arrays = (
            view.ravel() if adjoint else _flat(view),
            _flat(scene),
            _flat(warp.matrix),
            shifts,
        )
        work = partial(resampling.warp_kernel(warp.taps), *arrays, adjoint, view.shape, scene.shape)
        # Threads would race to add into the same voxels.
        threads.split(work, view.shape[0] * view.shape[1], 0 if adjoint else view.size * warp.taps)

    def pointwise(self, name: str, fields: Sequence[Array], *scalars: float) -> None:
        kernel, numbers = getattr(pointwise, name), _cast(fields[0], scalars)
        for channel in range(max(map(len, fields))):
            volumes = [channel_of(field, channel) for field in fields]
            whole = all(volume.flags.c_contiguous for volume in volumes)
            runs = [volume.reshape(1 if whole else len(volume), -1) for volume in volumes]
            size = volumes[0].size
            threads.split(partial(_over_runs, kernel, runs, numbers), size, size // 3)

    def smooth(
        self, out: Array, volume: Array, taps: Sequence[Array], grid: Grid, scratch: Array
    ) -> None:
        common = (_flat(out), volume.shape, grid.periodic)
        depth, size = len(volume), volume.size
        lateral = partial(smoothing.smooth_planes, _flat(volume), *common, *taps[1:])
        threads.split(lateral, depth, size)
        if depth > 1 and len(taps[0]) > 1:
            threads.split(partial(smoothing.smooth_depth, *common, taps[0]), size // depth, size)

    def add_gradient_energy(self, total: Array, volume: Array, grid: Grid, first: bool) -> None:
        scales = _cast(volume, [0.5 * k * k for k in grid.inverse_spacing])
        _over_rows(tensors.add_gradient_energy, (total, volume), grid, scales, first)

    def add_structure(self, tensor: Array, volume: Array, grid: Grid, first: bool) -> None:
        scales = _cast(volume, [0.5 * k for k in grid.inverse_spacing])
        _over_rows(tensors.add_structure, (tensor, volume), grid, scales, first)

    def diffusion_tensor(self, tensor: Array, contrast: float, fibre: bool) -> None:
        settings = (tensor.dtype.type(contrast), fibre, tensor.shape[1] == 1)
        work = partial(tensors.diffusion_tensor, _flat(tensor), *settings)
        threads.split(work, tensor[0].size, tensor.size)

    def divergence(self, out: Array, volume: Array, tensor: Array, grid: Grid) -> None:
        _sweep((out, volume, tensor, volume, volume), grid, stencil.DIVERGENCE, 1.0, 1.0)

    def jacobi(
        self,
        out: Array,
        volume: Array,
        tensor: Array,
        weight: Array,
        source: Array,
        grid: Grid,
        rule: Rule,
        alpha: float,
        omega: float,
    ) -> None:
        _sweep((out, volume, tensor, weight, source), grid, int(rule), alpha, omega)


def _return_freed_memory() -> None:
    """glibc keeps what each thread has freed, which would double the peak of a tiled run."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _sweep(arrays: Sequence[Array], grid: Grid, rule: int, alpha: float, omega: float) -> None:
    z, y, x = grid.inverse_spacing
    scales = [z * z / 2, y * y / 2, x * x / 2, z * y / 4, z * x / 4, y * x / 4]
    numbers = _cast(arrays[0], [alpha * scale for scale in scales])
    kernel = stencil.sweep_kernel(rule, len(arrays[2]) == 6)
    out, omega = arrays[0], arrays[0].dtype.type(omega)
    source, stride = flat_planes(arrays[4])
    flat = *map(_flat, arrays[:4]), source, stride - out[0].size
    work = partial(kernel, *flat, out.shape, grid.periodic, numbers, omega)
    threads.split(work, out.shape[1], out.size)


def _over_rows(
    kernel: Callable[..., None], arrays: Sequence[Array], grid: Grid, *settings: object
) -> None:
    shape, size = arrays[1].shape, arrays[1].size
    work = partial(kernel, *map(_flat, arrays), shape, grid.periodic, *settings)
    threads.split(work, shape[0] * shape[1], size)


def _over_runs(
    kernel: Callable[..., None], runs: Sequence[Array], numbers: tuple, start: int, stop: int
) -> None:
    """Cover voxels `start` to `stop` of 2-D arrays whose rows, at least, are contiguous."""
    length = runs[0].shape[1]
    for run in range(start // length, -(-stop // length)):
        part = slice(max(start - run * length, 0), stop - run * length)
        kernel(*[array[run, part] for array in runs], *numbers)


def _cast(like: Array, numbers: Sequence[float]) -> tuple:
    return tuple(map(like.dtype.type, numbers))


def _flat(array: Array) -> Array:
    if not array.flags.c_contiguous:
        raise ValueError("This kernel needs contiguous arrays.")
    return array.reshape(-1)
