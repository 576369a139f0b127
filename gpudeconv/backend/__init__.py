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
    is_device_array,
)
from gpudeconv.backend.devices import get_backend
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
    "get_backend",
    "is_device_array",
]
