"""Launching a kernel. CuPy checks nothing about a raw kernel's arguments, so this does."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from gpudeconv.backend.base import Array
from gpudeconv.backend.cuda import sources

# As in kernels/common.cuh, stencil.cuh and smoothing.cu.
BLOCK = 256
TILE_X, TILE_Y = 32, 8
MARCH = 32
ROWS = 4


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
    import cupy

    typed = []
    for argument in arguments:
        if isinstance(argument, cupy.ndarray):
            fitting = (dtype, np.result_type(dtype, np.complex64), np.int32)
            if not argument.flags.c_contiguous or argument.dtype not in fitting:
                raise ValueError(f"{name} needs contiguous arrays of {dtype}.")
        elif isinstance(argument, int):
            argument = np.int32(argument)
        elif not isinstance(argument, np.int64):
            argument = dtype.type(argument)
        typed.append(argument)
    _kernel(cupy, file, name, dtype)((blocks.number,), blocks.shape, tuple(typed))


@cache
def _kernel(cupy: Any, file: str, name: str, dtype: np.dtype) -> Any:
    return cupy.RawKernel(sources.source(file), name, options=sources.options(dtype))
