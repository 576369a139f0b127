"""How the CPU kernels are compiled, and the helpers that let their loops vectorise.

Numba widens float32 to float64 on meeting a Python float, so kernels cast every constant.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from gpudeconv.backend.cpu.numba_internals import ALWAYS_INLINE, NO_REFERENCE_COUNTS, cache_on_disk

_OPTIONS = {"fastmath": {"contract", "nnan", "ninf", "nsz"}, "error_model": "numpy"}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile without the GIL, and cache on disk if there is anywhere to write."""
    compiled = numba.njit(function, nogil=True, **_OPTIONS)
    cache_on_disk(compiled, function)
    return compiled


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper that LLVM must merge into its caller's loop.

    Only kernels may call it, and it may not allocate, since it counts no references.
    """
    return numba.njit(function, **ALWAYS_INLINE, **NO_REFERENCE_COUNTS, **_OPTIONS)


def paste(function: Callable[..., Any]) -> Callable[..., Any]:
    """A helper with much code and one caller. LLVM would compile it anew at each level."""
    return numba.njit(function, inline="always", **_OPTIONS)


@inline
def at(index: int) -> np.uint64:
    """An index known not to be negative, which spares the check that defeats vectorising."""
    return np.uint64(index)


@inline
def fold(position: int, size: int, periodic: bool) -> int:
    """The scalar form of `geometry.fold`."""
    if 0 <= position < size:
        return position
    if periodic:
        return position % size
    position %= 2 * size
    return min(position, 2 * size - 1 - position)


@inline
def neighbour_rows(row: int, shape: tuple[int, int, int], periodic: bool) -> tuple[int, ...]:
    """Flat offsets from row z * ny + y to the rows at z - 1, z + 1, y - 1 and y + 1."""
    nz, ny, nx = shape
    z, y = divmod(row, ny)
    return (
        (fold(z - 1, nz, periodic) - z) * ny * nx,
        (fold(z + 1, nz, periodic) - z) * ny * nx,
        (fold(y - 1, ny, periodic) - y) * nx,
        (fold(y + 1, ny, periodic) - y) * nx,
    )
