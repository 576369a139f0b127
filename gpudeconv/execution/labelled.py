"""xarray's DataArray, whose names tell the axes and whose coordinates tell the voxel size."""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpudeconv._errors import ArgumentError

_CHANNELS = ("c", "ch", "channel", "channels", "s", "rgb", "band")
_MICROMETRES = {"nm": 1e-3, "mm": 1e3, "m": 1e6}


def is_labelled(value: object) -> bool:
    return isinstance(value, getattr(sys.modules.get("xarray"), "DataArray", ()))


@dataclass(frozen=True)
class Labels:
    image: Any
    order: tuple[Any, ...]  # its dimensions, as they are solved
    channel_axis: int | None

    @classmethod
    def of(cls, image: Any, channel_axis: int | None) -> "Labels":
        """Names that say nothing, such as dim_0, leave the order as it is."""
        named = {str(dim).lower(): dim for dim in image.dims}
        if not {"y", "x"} <= named.keys():
            return cls(image, image.dims, channel_axis)
        spatial = [named[axis] for axis in "zyx" if axis in named]
        others = [dim for dim in image.dims if dim not in spatial]
        given = channel_axis is not None and [image.dims[channel_axis]] == others
        if len(others) > 1 or (others and not given and str(others[0]).lower() not in _CHANNELS):
            raise ArgumentError(
                f"The image has the dimensions {image.dims}, but only z, y, x and one of channels "
                "can be restored at once. Select one index of the rest, or use gd.restore."
            )
        return cls(image, (*others, *spatial), 0 if others else None)

    @classmethod
    def axes_and_voxel_size(cls, image: Any, axes: str | None) -> tuple[str, tuple[float, ...]]:
        """A letter for each dimension, unless `axes` gives them, and the size of (z,) y and x."""
        names = [str(dim).lower() for dim in image.dims]
        letters = {"t": "T", "time": "T", **dict.fromkeys(_CHANNELS, "C")}
        letters |= {axis: axis.upper() for axis in "zyx"}
        if axes is None and not letters.keys() >= set(names):
            raise ArgumentError(f"Name the dimensions {image.dims}, as in axes='CZYX'.")
        axes = (axes or "".join(letters[name] for name in names)).upper()
        spatial = [
            dim for a in "ZYX" for dim, own in zip(image.dims, axes, strict=False) if own == a
        ]
        return axes, cls(image, tuple(spatial), None).voxel_size or ()

    def bare(self, value: Any) -> Any:
        """An array that goes with the image, in the same order."""
        if is_labelled(value):
            return value.broadcast_like(self.image).transpose(*self.order).data
        same = getattr(value, "shape", None) == self.image.shape
        return (
            value.transpose([self.image.dims.index(dim) for dim in self.order]) if same else value
        )

    @property
    def voxel_size(self) -> tuple[float, ...] | None:
        """In micrometres, unless a coordinate names its `units`. Whole numbers are indices."""
        sizes = []
        for dim in self._spatial:
            line = self.image.coords.get(dim) if dim in self.image.coords else None
            if line is None or line.dtype.kind != "f" or line.size < 2:
                return None
            steps = np.diff(line.values)
            if not np.allclose(steps, steps.mean(), rtol=0.02, atol=0):
                raise ArgumentError(
                    f"The coordinates of {dim} are not evenly spaced; give voxel_size."
                )
            sizes.append(abs(float(steps.mean())) * _MICROMETRES.get(line.attrs.get("units"), 1.0))
        return tuple(sizes)

    def restored(self, result: Any) -> Any:
        """With the image's labels, and coordinates for any added planes."""
        coords, first = dict(self.image.coords), self._spatial[0]
        if (count := result.shape[self.order.index(first)]) != self.image.sizes[first]:
            line = coords.get(first)
            coords = {name: each for name, each in coords.items() if first not in each.dims}
            if line is not None:
                places = np.linspace(0, line.size - 1, count)
                coords[first] = (
                    first,
                    np.interp(places, np.arange(line.size), line.values),
                    line.attrs,
                )
        labelled = type(self.image)(result, coords, self.order, self.image.name, self.image.attrs)
        return labelled.transpose(*self.image.dims)

    @property
    def _spatial(self) -> list[Any]:
        channel = None if self.channel_axis is None else self.order[self.channel_axis]
        return [dim for dim in self.order if dim != channel]
