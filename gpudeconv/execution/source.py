"""An image with its mask and background, read a region at a time from wherever they are."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from gpudeconv.backend import Array, Backend, get_backend
from gpudeconv.execution.layout import Layout, is_dask_array, spatial_shape

Region = tuple[slice | np.ndarray, ...]  # (z, y, x)

FILL_RUN = 8  # pixels
_BAND_VOXELS = 2**19


class Chunk(NamedTuple):
    """Fields on the host. `mask` and `gains` may be None, and `background` a number."""

    image: np.ndarray
    mask: np.ndarray | None
    background: Any
    gains: np.ndarray | None = None  # by which the light was multiplied; they broadcast
    blank: np.ndarray | None = None  # where the result is to be 0
    pedestal: float = 0.0  # see `ImageSource`

    def values(self, backend: Backend | None = None) -> Array:
        """A float32 copy, with NaN where there is no data. By default on the host."""
        xp, upload = (backend.xp, backend.asarray) if backend else (np, np.asarray)
        values = upload(self.image).astype(np.float32)
        if self.image.dtype.kind == "f":
            xp.copyto(values, np.nan, where=~xp.isfinite(values))
        if self.mask is not None:
            xp.copyto(values, np.nan, where=upload(self.mask) == 0)
        return values


class Scan(NamedTuple):
    """Where a pass over a whole image is made, and how many voxels it takes at a time."""

    device: str | None = "cpu"
    voxels: int | None = None


class Fill(NamedTuple):
    """A constant that stands for no data. The arrays broadcast to (channel, z, y, x)."""

    planes: np.ndarray  # that were not recorded; the object is estimated there
    runs: np.ndarray  # whether runs of it within a plane are fill, which stays 0
    rim: bool  # whether interpolation has dimmed the pixels beside those
    value: float = 0.0

    def within(self, image: np.ndarray, region: Region) -> tuple[np.ndarray, np.ndarray | None]:
        """The voxels without data, and those among them that stay 0."""
        lost = _part(self.planes, region)
        if not self.runs.any():
            return np.broadcast_to(lost, image.shape), None
        from scipy import ndimage

        zero, run = (image == self.value) & self.runs & ~lost, np.ones((1, 1, 1, FILL_RUN), bool)
        blank = ndimage.binary_opening(zero, run) | ndimage.binary_opening(zero, run.swapaxes(2, 3))
        near = ndimage.maximum_filter(blank, (1, 1, 3, 3)) if self.rim else blank
        return near | lost, blank


ON_HOST = Scan()


@dataclass(frozen=True)
class ImageSource:
    """Each array needs only a shape and slicing. `mask` and `background` broadcast to `image`."""

    image: Any
    mask: Any = None
    background: Any = 0.0
    channel_axis: int | None = None
    saturated: float | None = None  # a value that counts as missing
    fill: Fill | None = None
    stuck: np.ndarray | None = None  # pixels that count as missing in every plane
    # These broadcast to (channel, z, y, x).
    offsets: tuple[np.ndarray, ...] = ()  # added to the background
    gains: tuple[np.ndarray, ...] = ()
    pedestal: float = 0.0  # the background's variance, as the signal that would have as much

    @property
    def shape(self) -> tuple[int, ...]:
        """As a field."""
        spatial = spatial_shape(self.image.shape, self.channel_axis)
        return math.prod(self.image.shape) // math.prod(spatial), *(1, *spatial)[-3:]

    def read(self, region: Region) -> Chunk:
        image = self._field(self.image, region)
        mask = None if self.mask is None else self._field(self.mask, region)
        if self.saturated is not None:
            mask = (image != self.saturated) & (True if mask is None else mask != 0)
        if self.stuck is not None:
            alive = ~np.broadcast_to(_part(self.stuck, region), image.shape)
            mask = alive if mask is None else alive & (mask != 0)
        blank = None
        if self.fill is not None:
            missing, blank = self.fill.within(image, region)
            mask = ~missing if mask is None else ~missing & (mask != 0)
        uniform = isinstance(self.background, float)
        background = self.background if uniform else self._field(self.background, region)
        for offsets in self.offsets:
            background = background + _part(offsets, region)
        gains = reduce(np.multiply, (_part(g, region) for g in self.gains)) if self.gains else None
        return Chunk(image, mask, background, gains, blank, self.pedestal)

    def whole(self, backend: Backend) -> Chunk:
        """As `read`, but what is on a device stays there unless a flaw has been found."""
        if self.fill or self.offsets or self.saturated is not None or self.stuck is not None:
            return self.read(tuple(slice(0, size) for size in self.shape[1:]))
        field = partial(Layout.of(self.image, self.channel_axis).field, backend)
        mask = None if self.mask is None else field(self.mask)
        background = (
            self.background if isinstance(self.background, float) else field(self.background)
        )
        gains = reduce(np.multiply, self.gains) if self.gains else None
        return Chunk(field(self.image), mask, background, gains, None, self.pedestal)

    def bands(self, unit: int, voxels: int | None = None) -> Iterator[tuple[slice, slice, slice]]:
        """Small regions that cover the image, cut at multiples of `unit` rows."""
        (channels, nz, ny, nx), voxels = self.shape, voxels or _BAND_VOXELS
        planes = max(voxels // (channels * ny * nx), 1)
        rows = max(voxels // (channels * nx * unit), 1) * unit
        for z in range(0, nz, planes):
            for y in range(0, ny, rows):
                yield slice(z, min(z + planes, nz)), slice(y, min(y + rows, ny)), slice(0, nx)

    def _field(self, array: Any, region: Region) -> np.ndarray:
        ndim = len(spatial_shape(self.image.shape, self.channel_axis))
        index: list[Any] = list(region[-ndim:])
        if self.channel_axis is not None:
            index.insert(self.channel_axis % (ndim + 1), slice(None))
        cpu = get_backend("cpu")
        part = array[tuple(i if isinstance(i, slice) else slice(None) for i in index)]
        for axis, picked in enumerate(index):
            if not isinstance(picked, slice):  # it wraps around a periodic edge
                part = part[(slice(None),) * axis + (picked,)]
        part = cpu.asarray(_computed(part))
        return Layout.of(part, self.channel_axis).field(cpu, part)


def blanked(backend: Backend, result: Array, blank: np.ndarray | None) -> Array:
    """Sets a result to 0 where its data were fill. An added plane follows the one before it."""
    if blank is not None and blank.any():
        planes = np.linspace(0, blank.shape[1] - 1, result.shape[1]) + 1e-6
        backend.xp.copyto(result, 0, where=backend.asarray(blank[:, planes.astype(int)]))
    return result


def _part(array: np.ndarray, region: Region) -> np.ndarray:
    for axis, index in enumerate(region, 1):
        if array.shape[axis] > 1:
            array = array[(slice(None),) * axis + (index,)]
    return array


def _computed(part: Any) -> Any:
    if not is_dask_array(part):
        return part
    # This runs inside a task, so it computes in place, unless the data live on a cluster.
    remote = any(type(v).__name__ in ("Future", "TaskRef") for v in part.__dask_graph__().values())
    return part.compute(scheduler=None if remote else "synchronous")
