"""Launching a kernel, and launching a series again. CuPy checks no argument, so this does."""

import threading
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from gpudeconv.backend.base import Array
from gpudeconv.backend.cuda import sources
from gpudeconv.backend.cuda.memory import with_retry

# As in kernels/common.cuh, stencil.cuh, smoothing.cu and convolution.cu.
BLOCK = 256
TILE_X, TILE_Y = 32, 8
MARCH = 32
ROWS = 4
RUN = 8

_Call = tuple[Callable[..., Any], tuple[Any, ...]]


class _Recorder(threading.local):
    calls: list[_Call] | None = None


_recorder = _Recorder()


class Blocks(NamedTuple):
    number: int
    shape: tuple[int, ...]


def flat(size: int) -> Blocks:
    return Blocks(-(-size // BLOCK), (BLOCK,))


def tiled(shape: tuple[int, ...], planes: int = 1) -> Blocks:
    nz, ny, nx = shape
    return Blocks(-(-nz // planes) * -(-ny // TILE_Y) * -(-nx // TILE_X), (TILE_X, TILE_Y))


def launch(file: str, name: str, dtype: np.dtype, blocks: Blocks, *arguments: Array) -> None:
    """Floats are passed as `dtype`, ints and bools as int, and np.int64 as index_t."""
    bind(file, name, dtype, blocks, *arguments)()


def bind(
    file: str, name: str, dtype: np.dtype, blocks: Blocks, *arguments: Array
) -> Callable[..., None]:
    """As `launch`, but later and as often as wanted. The result takes any further floats."""
    import cupy

    kernel, fitting = _kernel(cupy, file, name, dtype)
    typed = []
    for argument in arguments:
        if isinstance(argument, cupy.ndarray):
            if not argument.flags.c_contiguous or argument.dtype not in fitting:
                raise ValueError(f"{name} needs contiguous arrays of {dtype}.")
        elif isinstance(argument, int):
            argument = np.int32(argument)
        elif not isinstance(argument, np.int64):
            argument = dtype.type(argument)
        typed.append(argument)
    fixed, grid = tuple(typed), (blocks.number,)
    # The driver loads a kernel at its first launch, into memory that the pool may be holding.
    return lambda *floats: with_retry(
        enqueue, kernel, grid, blocks.shape, fixed + tuple(map(dtype.type, floats))
    )


def enqueue(function: Callable[..., Any], *arguments: Any) -> None:
    """Call what starts work on the device, so that a `Replay` can call it again."""
    function(*arguments)
    if _recorder.calls is not None:
        _recorder.calls.append((function, arguments))


class Replay:
    """Given the same arrays again, it repeats the function's launches and skips its Python."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._known: dict[tuple[int, ...], tuple[list[_Call], Any, tuple[Array, ...]]] = {}

    def __call__(self, *arrays: Array) -> Any:
        key = tuple(map(id, arrays))
        if known := self._known.get(key):
            for function, arguments in known[0]:
                function(*arguments)
            return known[1]
        calls: list[_Call] = []
        _recorder.calls = calls
        try:
            result = self._function(*arrays)
        finally:
            _recorder.calls = None
        self._known[key] = calls, result, arrays  # which keeps their ids from being reused
        return result


@cache
def _kernel(cupy: Any, file: str, name: str, dtype: np.dtype) -> tuple[Any, tuple[np.dtype, ...]]:
    """And the types of array that it can take."""
    kernel = cupy.RawKernel(sources.source(file), name, options=sources.options(dtype))
    return kernel, (dtype, np.result_type(dtype, np.complex64), np.dtype(np.int32))
