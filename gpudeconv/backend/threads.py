"""The CPU threads: how many, and running a range of work on them.

One pool serves the FFTs and the compiled kernels, which release the GIL. Numba's own pools are
not used: one aborts when two threads call into it, and another does not survive a fork.
"""

import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from itertools import count, pairwise
from typing import Any, TypeVar

from gpudeconv import _checks
from gpudeconv._errors import ArgumentError
from gpudeconv.backend import limits

# Below this many voxels a thread, waking the thread costs more than it saves.
_LEAST_SHARE = 1 << 16
# A call from Python costs as much as some thousand voxels, so small work is cut up less.
_PIECES_PER_THREAD, _LEAST_PIECE = 4, 1 << 17

_chosen: int | None = None
_state = threading.local()
_blas_limits: list[Any] = []
_blas_lock = threading.Lock()
_T = TypeVar("_T")


def set_threads(threads: int | None) -> None:
    """Set how many CPU threads gpudeconv uses, for the whole process.

    Parameters
    ----------
    threads : int or None
        The number of threads. ``None`` returns to the default: ``GPUDECONV_THREADS`` if it is set,
        else the CPUs that the process's affinity and its container's quota allow.

    Raises
    ------
    ArgumentError
        If `threads` is below 1.
    ArgumentTypeError
        If `threads` is neither a whole number nor None.
    """
    global _chosen
    _chosen = None if threads is None else _checks.integer("threads", threads)


@contextmanager
def limited_to(threads: int | None) -> Iterator[None]:
    """For a while. None keeps what the caller has set."""
    before = _chosen
    set_threads(threads or before)
    try:
        yield
    finally:
        set_threads(before)


def get_threads() -> int:
    """Return how many CPU threads gpudeconv uses.

    Returns
    -------
    int
        The number given to `set_threads`, else ``GPUDECONV_THREADS``, else the CPUs that the
        process's affinity and its container's quota allow.

    Raises
    ------
    ArgumentError
        If ``GPUDECONV_THREADS`` applies and is not a whole number from 1.
    """
    if _chosen is not None:
        return _chosen
    if text := os.environ.get("GPUDECONV_THREADS", "").strip():
        if not text.isdecimal() or int(text) < 1:
            raise ArgumentError(f"GPUDECONV_THREADS must be a whole number from 1, not {text!r}.")
        return int(text)
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quota = _quota()
    return min(allowed or 1, math.ceil(quota)) if quota else allowed or 1


@contextmanager
def without_blas_threads() -> Iterator[None]:
    """After each product they spin for a while, on the cores that our own threads need."""
    from threadpoolctl import threadpool_limits

    with _blas_lock:  # the limit is the process's, so the last to leave lifts the first one's
        _blas_limits.append(None if _blas_limits else threadpool_limits(1, "blas"))
    try:
        yield
    finally:
        with _blas_lock:
            if first := _blas_limits.pop():
                first.restore_original_limits()


def worth_splitting(voxels: int) -> bool:
    """Whether this many voxels are enough work for two threads."""
    return voxels >= 2 * _LEAST_SHARE and not _alone()


def _alone() -> bool:
    return getattr(_state, "alone", False)


def side_by_side(function: Callable[[Any], _T], items: Sequence[Any]) -> list[_T]:
    """A thread for each item. For small volumes that is faster than splitting every kernel."""
    results: list[Any] = [None] * len(items)

    def work(start: int, stop: int) -> None:
        _state.alone = True
        try:
            results[start:stop] = map(function, items[start:stop])
        finally:
            _state.alone = False

    if _alone() or not 1 < get_threads() <= 2 * len(items) - 1:
        return list(map(function, items))
    _share(work, len(items), min(get_threads(), len(items)), _PIECES_PER_THREAD)
    return results


def split(work: Callable[[int, int], object], items: int, voxels: int) -> None:
    """Call work(start, stop) on chunks of range(items), which cover `voxels` voxels in all."""
    if (
        not worth_splitting(voxels)
        or (threads := min(get_threads(), items, voxels // _LEAST_SHARE)) <= 1
    ):
        work(0, items)
        return
    each = min(max(voxels // (threads * _LEAST_PIECE), 1), _PIECES_PER_THREAD)
    _share(work, items, threads, each)


def _share(work: Callable[[int, int], object], items: int, threads: int, each: int) -> None:
    """`each` chunks a thread, taken in turn, so that a core busy elsewhere holds nobody up."""
    pieces = min(items, threads * each)
    bounds = list(pairwise(items * piece // pieces for piece in range(pieces + 1)))
    tickets, lock, lent = count(), threading.Lock(), [work]

    def take_pieces() -> None:
        while True:
            with lock:
                ticket = next(tickets)
            if ticket >= pieces:
                return
            lent[0](*bounds[ticket])

    pool = _pool(os.getpid(), get_threads() - 1)
    helpers = [pool.submit(copy_context().run, take_pieces) for _ in range(threads - 1)]
    try:
        take_pieces()
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()
        lent.clear()  # a cancelled helper stays in the pool's queue, and would keep arrays alive


_quota = cache(limits.cpu_quota)


@cache
def _pool(process: int, helpers: int) -> ThreadPoolExecutor:
    """Keyed by process, because a forked child inherits the pool but not its threads."""
    return ThreadPoolExecutor(helpers, thread_name_prefix="gpudeconv")
