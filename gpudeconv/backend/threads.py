"""The CPU threads: how many, and running a range of work on them.

One pool serves the FFTs and the compiled kernels, which release the GIL. Numba's own pools are
not used: one aborts when two threads call into it, and another does not survive a fork.
"""

import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache, partial
from itertools import count
from queue import SimpleQueue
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

    threads, shared = get_threads(), 0
    if threads > 1 and not _alone():
        # A few that are left over would leave most threads idle, so they are split instead.
        rest = len(items) % threads
        if shared := len(items) - rest * (2 * rest <= threads):
            _share(work, shared, min(threads, shared), shared)
    return results[:shared] + list(map(function, items[shared:]))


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
    pieces, tickets, lock = min(items, threads * each), count(), threading.Lock()

    def take_pieces() -> None:
        while True:
            with lock:
                ticket = next(tickets)
            if ticket >= pieces:
                return
            work(items * ticket // pieces, items * (ticket + 1) // pieces)

    offers = [_Offer(take_pieces) for _ in range(threads - 1)]
    try:
        for offer in offers:
            _pool(os.getpid(), get_threads() - 1).put(offer)
        take_pieces()
    finally:
        errors = list(filter(None, map(_Offer.withdraw, offers)))
    if errors:
        raise errors.pop()


class _Offer:
    """Work that a helper may take up. A `Future` would take twice as long to hand over."""

    def __init__(self, work: Callable[[], None]) -> None:
        self._work: Callable[[], None] | None = partial(copy_context().run, work)
        self._error: BaseException | None = None
        self._lock = threading.Lock()

    def take_up(self) -> None:
        with self._lock:
            try:
                if self._work:
                    self._work()
            except BaseException as error:
                self._error = error

    def withdraw(self) -> BaseException | None:
        """It waits for a helper that has begun. Left in the queue, it keeps no arrays alive."""
        with self._lock:
            error, self._work, self._error = self._error, None, None
        return error


_quota = cache(limits.cpu_quota)


@cache
def _pool(process: int, helpers: int) -> SimpleQueue[_Offer]:
    """Keyed by process, because a forked child inherits the queue but not its threads."""
    offers = SimpleQueue[_Offer]()

    def serve() -> None:
        while True:
            offers.get().take_up()

    for number in range(helpers):
        threading.Thread(target=serve, name=f"gpudeconv_{number}", daemon=True).start()
    return offers
