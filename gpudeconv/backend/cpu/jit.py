"""How the CPU kernels are compiled, and the helpers that let their loops vectorise.

Numba widens float32 to float64 on meeting a Python float, so kernels cast every constant.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

_OPTIONS = {
    "fastmath": {"contract", "nnan", "ninf", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,  # wrappers that nothing calls are slow to compile
}


class _QuickCache(FunctionCache):
    """Loads code without first importing all of Numba's compiler, which takes about a second."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            rtsys.initialize(context)  # allocation is all that our kernels need of it
            return self._load_overload(signature, context)
        except (AttributeError, OSError):  # Numba's own way copes with both
            return super().load_overload(signature, context)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile without the GIL, and cache on disk if there is anywhere to write."""
    compiled = numba.njit(function, nogil=True, **_OPTIONS)
    with suppress(RuntimeError):  # neither the install folder nor the user's cache can be written
        compiled._cache = _QuickCache(function)
    return compiled


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper that LLVM must merge into its caller's loop.

    Only kernels may call it, and it may not allocate. Without its runtime, Numba does not count
    references to the arrays passed in, which would be two atomic operations an array and a call.
    """
    return numba.njit(function, forceinline=True, _nrt=False, no_cpython_wrapper=True, **_OPTIONS)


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
