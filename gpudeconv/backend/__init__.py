"""The shim: the only layer that knows CuPy or Numba."""

from gpudeconv.backend.base import (
    TINY,
    Array,
    Backend,
    Convolver,
    Grid,
    Penaliser,
    Rule,
    Table,
    Warp,
    channel_sums,
    is_device_array,
    numbers,
)
from gpudeconv.backend.devices import get_backend
from gpudeconv.backend.foreign import adopted, hide_broken_cupy
from gpudeconv.backend.geometry import BOUNDARIES, Axis

__all__ = [
    "BOUNDARIES",
    "TINY",
    "Array",
    "Axis",
    "Backend",
    "Convolver",
    "Grid",
    "Penaliser",
    "Rule",
    "Table",
    "Warp",
    "adopted",
    "channel_sums",
    "get_backend",
    "hide_broken_cupy",
    "is_device_array",
    "numbers",
]
