"""Copies between host and GPU, through two small pinned buffers.

`cupy.asarray` would pin memory for a whole array, rounded up to a power of two, and keep it.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from gpudeconv.backend.base import Array

STAGING_BYTES = 2**24  # a power of two, so CuPy's pinned pool hands out the same blocks again


def upload(array: np.ndarray) -> Array:
    """One buffer is filled while the other is being sent."""
    import cupy

    # CuPy has neither foreign byte orders nor long doubles.
    dtype = array.dtype.newbyteorder("=") if array.itemsize <= 8 else np.dtype(np.float64)
    if array.size * dtype.itemsize <= STAGING_BYTES:
        return cupy.asarray(array.astype(dtype, copy=False))
    flat, buffers, start = cupy.empty(array.size, dtype), _buffers(dtype), 0
    sent: list[Any] = []
    try:
        for number, slab in enumerate(_slabs(array, len(buffers[0]))):
            if number >= 2:
                sent[number - 2].synchronize()
            staged = buffers[number % 2][: slab.size]
            staged.reshape(slab.shape)[...] = slab
            flat[start : (start := start + slab.size)].set(staged)
            sent.append(cupy.cuda.get_current_stream().record())
    finally:
        if sent:  # before the buffers go back to the pool
            sent[-1].synchronize()
    return flat.reshape(array.shape)


def download(array: Array) -> np.ndarray:
    """One buffer is emptied while the other is being fetched."""
    import cupy

    if array.nbytes <= STAGING_BYTES:
        return array.get()
    flat, buffers = cupy.ascontiguousarray(array).reshape(-1), _buffers(array.dtype)
    out, stream = np.empty(array.size, array.dtype), cupy.cuda.get_current_stream()
    parts = list(pairwise([*range(0, out.size, len(buffers[0])), out.size]))

    def fetch(number: int) -> tuple[np.ndarray, Any]:
        start, stop = parts[number]
        staged = buffers[number % 2][: stop - start]
        flat[start:stop].get(out=staged, blocking=False)
        return staged, stream.record()

    coming = fetch(0)
    try:
        for number, (start, stop) in enumerate(parts):
            staged, arrival = coming
            if number + 1 < len(parts):
                coming = fetch(number + 1)
            arrival.synchronize()
            out[start:stop] = staged
    finally:
        coming[1].synchronize()
    return out.reshape(array.shape)


def _buffers(dtype: np.dtype) -> list[np.ndarray]:
    from cupyx import empty_pinned

    return [empty_pinned((STAGING_BYTES // dtype.itemsize,), dtype) for _ in range(2)]


def _slabs(array: np.ndarray, most: int) -> Iterator[np.ndarray]:
    """Views of at most so many elements, in C order."""
    if step := most // (array.size // len(array)):
        yield from (array[start : start + step] for start in range(0, len(array), step))
    else:
        for part in array:
            yield from _slabs(part, most)
