"""cuFFT's plans: one pair a shape, shared by all convolvers of a call, and freed after it."""

import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from gpudeconv.backend.base import Array
from gpudeconv.backend.cuda.launch import enqueue
from gpudeconv.backend.cuda.memory import free_bytes, with_retry

_IDLE_SHARE = 1 / 16  # of the free memory; a budget leaves a fifth


class PlanePlans:
    """The 2-D transforms of all planes of a volume, unnormalised."""

    def __init__(self, real: Array, spectrum: Array) -> None:
        from cupy.cuda import cufft
        from cupyx.scipy.fft import get_fft_plan

        plan = partial(get_fft_plan, shape=real.shape[1:], axes=(1, 2))
        self._forward = with_retry(partial(plan, value_type="R2C"), real)
        self._inverse = with_retry(partial(plan, value_type="C2R"), spectrum)
        self._directions = cufft.CUFFT_FORWARD, cufft.CUFFT_INVERSE
        self.nbytes = real.nbytes + spectrum.nbytes  # if a work area is as large as its input

    def forward(self, real: Array, spectrum: Array) -> None:
        enqueue(self._forward.fft, real, spectrum, self._directions[0])

    def inverse(self, spectrum: Array, real: Array) -> None:
        """This destroys the spectrum."""
        enqueue(self._inverse.fft, spectrum, real, self._directions[1])


class _Cache(threading.local):
    """One for each thread, since two must not use a work area at once."""

    def __init__(self) -> None:
        self.alive: weakref.WeakValueDictionary[tuple, PlanePlans] = weakref.WeakValueDictionary()
        self.recent: dict[tuple, PlanePlans] | None = None


_cache = _Cache()


def plans_for(real: Array, spectrum: Array) -> PlanePlans:
    key = real.device.id, real.shape, real.dtype
    recent = {} if _cache.recent is None else _cache.recent
    plans = _cache.alive.get(key) or _cache.alive.setdefault(key, PlanePlans(real, spectrum))
    room = _IDLE_SHARE * free_bytes()
    recent.pop(key, None)
    if plans.nbytes <= room:
        recent[key] = plans
    while sum(each.nbytes for each in recent.values()) > room:
        del recent[next(iter(recent))]
    return plans


@contextmanager
def plan_scope() -> Iterator[None]:
    """Ours are kept until the outermost scope ends.

    `cupy.fft` keeps its own in a cache without a limit in bytes. Those go when their scope ends.
    """
    import cupy

    theirs, outermost = cupy.fft.config.get_plan_cache(), _cache.recent is None
    before = {key for key, _ in theirs}
    if outermost:
        _cache.recent = {}
    try:
        yield
    finally:
        if outermost:
            _cache.recent = None
        for key in {key for key, _ in theirs} - before:
            del theirs[key]
