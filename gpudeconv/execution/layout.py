"""Between the caller's arrays and the fields (channel, z, y, x) of the solvers."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpudeconv import _checks
from gpudeconv._errors import ArgumentError
from gpudeconv.backend import Array, Backend, adopted, get_backend, is_device_array
from gpudeconv.execution.labelled import is_labelled


def is_dask_array(value: object) -> bool:
    return hasattr(value, "__dask_graph__") and hasattr(value, "chunks")


def as_array(name: str, value: Any) -> Array:
    """A NumPy, CuPy or Dask array of real numbers."""
    value = value.data if is_labelled(value) else value
    if is_dask_array(value) or is_device_array(value := adopted(value)):
        _checks.real_dtype(name, value.dtype, value)
        return value
    if hasattr(value, "__dlpack__") and not hasattr(value, "__array__"):
        value = np.from_dlpack(value)
    return _checks.real_array(name, value)


def working_dtype(dtype: Any) -> np.dtype:
    try:
        if dtype is not None and np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    except TypeError:
        pass
    raise ArgumentError(f"dtype must be float32 or float64, not {dtype!r}.")


def like_input(image: Array) -> np.dtype:
    return np.dtype(np.float64 if image.dtype.kind == "f" and image.itemsize > 4 else np.float32)


def spatial_shape(shape: tuple[int, ...], channel_axis: int | None) -> tuple[int, ...]:
    """The shape without its channels, once it is known to be that of an image or a stack."""
    spatial = list(shape)
    if channel_axis is not None:
        if _checks.integer("channel_axis", channel_axis, -len(shape)) >= len(shape):
            raise ArgumentError(f"channel_axis={channel_axis} is not an axis of shape {shape}.")
        del spatial[channel_axis]
    if len(spatial) not in (2, 3):
        raise ArgumentError(
            f"The image has {len(spatial)} spatial axes (shape {shape}); give (z, y, x) or (y, x). "
            "Name a channel axis with channel_axis, and loop over time points."
        )
    if 0 in shape:
        raise ArgumentError(f"The image is empty (shape {shape}).")
    return tuple(spatial)


@dataclass(frozen=True)
class Layout:
    """The axes of the caller's image, and the GPU it is on, if any."""

    shape: tuple[int, ...]
    channel_axis: int | None
    ndim: int
    home: str | None

    @classmethod
    def of(cls, image: Array, channel_axis: int | None) -> "Layout":
        ndim = len(spatial_shape(image.shape, channel_axis))
        home = get_backend(None, image).name if is_device_array(image) else None
        return cls(image.shape, channel_axis, ndim, home)

    @property
    def spatial(self) -> tuple[int, ...]:
        return spatial_shape(self.shape, self.channel_axis)

    def broadcast(self, name: str, array: Array) -> Array:
        """A view with the image's shape. An array without the channel axis serves every channel."""
        if self.channel_axis is not None and array.shape == self.spatial:
            array = array[(slice(None),) * (self.channel_axis % len(self.shape)) + (None,)]
        try:
            fits = np.broadcast_shapes(array.shape, self.shape) == self.shape
        except ValueError:
            fits = False
        if not fits:
            raise ArgumentError(
                f"{name} has the shape {array.shape}, which does not fit the image's {self.shape}."
            )
        xp = get_backend(None, array).xp if is_device_array(array) else np
        return xp.broadcast_to(array, self.shape)

    def field(self, backend: Backend, array: Array) -> Array:
        """An array of the image's shape as a field on this back end."""
        xp, array = backend.xp, backend.asarray(array)
        array = (
            array[None] if self.channel_axis is None else xp.moveaxis(array, self.channel_axis, 0)
        )
        return array if self.ndim == 3 else array[:, None]

    def restore(self, backend: Backend, field: Array) -> Array:
        """The field with the caller's axes, on the caller's device."""
        xp, array = backend.xp, field if self.ndim == 3 else field[:, 0]
        array = array[0] if self.channel_axis is None else xp.moveaxis(array, 0, self.channel_axis)
        return self.deliver(backend, array)

    def deliver(self, backend: Backend, array: Array) -> Array:
        """Any array, on the caller's device."""
        array = backend.xp.ascontiguousarray(array)
        if self.home is None:
            return backend.to_host(array)
        home = get_backend(self.home)
        with home.active():
            return home.asarray(array)


def finite_field(
    backend: Backend, layout: Layout, array: Array, dtype: np.dtype, name: str = "image"
) -> Array:
    """A new field, for a task that has no notion of missing data."""
    field = layout.field(backend, array).astype(dtype, order="C")
    if count := int((~backend.xp.isfinite(field)).sum()):
        raise ArgumentError(f"The {name} has {count} NaN or infinite voxels; fill them first.")
    return field
