"""Where a model's integrals over the pupil are summed: large ones on the device of a fit."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np

from gpudeconv.backend import Array, Backend

_LEAST_PRODUCTS = 2**27  # which take the host a few milliseconds, and are worth a wait


class Processor(NamedTuple):
    xp: Any = np
    upload: Callable[[np.ndarray], Array] = np.asarray
    download: Callable[[Array], np.ndarray] = np.asarray


HOST = Processor()
_offered: ContextVar[Backend | None] = ContextVar("offered", default=None)


@contextmanager
def modelling_on(backend: Backend) -> Iterator[None]:
    """It makes the device current too."""
    token = _offered.set(backend)
    try:
        with backend.active():
            yield
    finally:
        _offered.reset(token)


@contextmanager
def choose_processor(products: int) -> Iterator[Processor]:
    """A device works on a stream of its own, so a download waits for no earlier candidate."""
    if (backend := _offered.get()) is None or products < _LEAST_PRODUCTS:
        yield HOST
    else:
        with backend.copying():
            yield Processor(backend.xp, backend.asarray, backend.to_host)
