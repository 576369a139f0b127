"""An image with what its file says about it."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from gpudeconv import _checks
from gpudeconv._errors import ArgumentError

AXES = "PTCZYX"


@dataclass(frozen=True, eq=False)
class Stack:
    """An array with named axes and a voxel size. NumPy takes it as an array.

    Parameters
    ----------
    data : array
    axes : str
        A letter an axis, in any order: P (position), T (time), C (channel), Z, Y and X.
    voxel_size : tuple, optional
        Micrometres for (z, y, x), or for (y, x) if there is no Z axis. None where not stated.
    notes : tuple of str
        What the reader had to assume.

    Examples
    --------
    >>> import numpy as np, gpudeconv as gd
    >>> gd.io.Stack(np.zeros((5, 2, 64, 64)), "ZCYX").voxel_size
    (None, None, None)
    """

    data: Any
    axes: str
    voxel_size: tuple[float | None, ...] = ()
    _: KW_ONLY
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        letters = set(self.axes)
        if (
            not {"Y", "X"} <= letters <= set(AXES)
            or not len(letters) == len(self.axes) == self.ndim
        ):
            raise ArgumentError(
                f"axes={self.axes!r} must name each axis of the shape {self.shape} once, with Y, X "
                f"and any other letters of {AXES}."
            )
        count = len(self.spatial_axes)
        sizes = tuple(() if self.voxel_size is None else self.voxel_size) or (None,) * count
        if len(sizes) != count:
            raise ArgumentError(
                f"voxel_size={sizes} must have an entry for each of {self.spatial_axes}."
            )
        sizes = tuple(
            None if size is None else _checks.positive("voxel_size", size) for size in sizes
        )
        object.__setattr__(self, "voxel_size", sizes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.data.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.data.dtype

    @property
    def spatial_axes(self) -> str:
        return "ZYX" if "Z" in self.axes else "YX"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.data, dtype=dtype, copy=copy)

    def _arranged(self, order: str) -> Any:
        """The data with exactly these axes. Those that the stack lacks have length 1."""
        moved = self.data.transpose([self.axes.index(axis) for axis in order if axis in self.axes])
        return moved[tuple(slice(None) if axis in self.axes else None for axis in order)]
