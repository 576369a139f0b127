"""Stacks as napari's layers, and back."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpudeconv import io
from gpudeconv._errors import ArgumentError, warn
from gpudeconv.diagnostics import demo
from gpudeconv.io import Channel, Stack, formats
from gpudeconv.io.stack import read_region

LayerData = tuple[Any, dict[str, Any], str]

_KEY = "gpudeconv"  # in a layer's metadata
_COLOURS = {480: "blue", 560: "green", 630: "yellow"}  # up to these wavelengths; then magenta
# About as wide as the demo's Gaussian.
_SAMPLE_OPTICS = Channel(
    modality="confocal", na=1.4, immersion=1.515, emission=520.0, excitation=488.0, pinhole=1.0
)


class Origin(NamedTuple):
    """What a layer shows: one channel, which is number `channel` of `channels` in its file."""

    stack: Stack
    channel: int = 0
    channels: int = 1


def reader_for(path: str | Sequence[str]) -> Callable[[Any], list[LayerData]] | None:
    paths = [Path(each) for each in ([path] if isinstance(path, str) else path)]
    if not all(each.suffix.lower() in formats.READERS or formats.is_zarr(each) for each in paths):
        return None

    def read(_: Any) -> list[LayerData]:
        layers = []
        for each in paths:
            for number, stack in enumerate(series := io.read_all(each)):
                for note in stack.notes:
                    warn(note)
                name = each.name + f" {stack.name or number}" * (len(series) > 1)
                shown = {"visible": number == 0}  # or a plate's wells would lie over each other
                layers += [(d, own | shown, kind) for d, own, kind in layers_of(stack, name)]
        return layers

    return read


def sample() -> list[LayerData]:
    stack = Stack(demo.simulate().image, "ZYX", demo.VOXEL_SIZE, channels=(_SAMPLE_OPTICS,))
    return layers_of(stack, "Filaments")


def layers_of(stack: Stack, name: str) -> list[LayerData]:
    """One a channel."""
    layers, count = [], len(stack.channels)
    axes = "".join(axis for axis in "THZYX" if axis in stack.axes)
    sizes = dict(zip(stack.spatial_axes, stack.voxel_size, strict=True))
    for number, channel in enumerate(stack.channels):
        data = stack.data[tuple(number if axis == "C" else slice(None) for axis in stack.axes)]
        data = data.transpose([stack.axes.replace("C", "").index(axis) for axis in axes])
        own = replace(stack, data=data, axes=axes, channels=(channel,))
        options = {
            "name": name + f": {channel.name or f'channel {number}'}" * (count > 1),
            "scale": [sizes.get(axis, 1) or sizes["X"] or 1 for axis in axes],
            "axis_labels": list(axes.lower()),
            "colormap": _colour(channel, number) if count > 1 else "gray",
            "blending": "additive" if count > 1 else "translucent",
            "contrast_limits": _limits(own),
            "rgb": False,
            "metadata": {_KEY: Origin(own, number, count)},
        }
        if sizes["X"]:
            options["units"] = ["um" if axis in sizes else "pixel" for axis in axes]
        layers.append((data, options, "image"))
    return layers


def origin_of(layer: Any) -> Origin:
    """Of any image layer. Its scale is its voxel size, even if the user has changed that."""
    data = layer.data[0] if layer.multiscale else layer.data
    if layer.rgb or data.ndim > 5:
        raise ArgumentError("Split this layer into its channels first.")
    found = layer.metadata.get(_KEY)
    if found is None or found.stack.shape != data.shape:
        if data.ndim > 4:
            raise ArgumentError("Split this layer into its channels first.")
        found = Origin(Stack(data, "TZYX"[-data.ndim :]))
    stack, count = found.stack, len(found.stack.voxel_size)
    sizes: list[Any] = [abs(float(size)) for size in layer.scale[-count:]]
    for axis, unit in enumerate(layer.units[-count:]):
        if unit.dimensionality == {"[length]": 1}:
            sizes[axis] = round((sizes[axis] * unit).to("um").magnitude, 9)
    if all(size == 1 for size in sizes) and not any(stack.voxel_size):
        sizes = [None] * count
    elif stack.voxel_size[-1] and not stack.voxel_size[0] and sizes[0] == sizes[-1]:
        sizes[0] = None  # only shown so
    return found._replace(stack=replace(stack, data=data, voxel_size=tuple(sizes), notes=()))


def _colour(channel: Channel, number: int) -> str:
    if channel.modality == "transmitted":
        return "gray"
    if channel.emission is None:
        return ("green", "magenta", "cyan", "yellow")[number % 4]
    return next((name for top, name in _COLOURS.items() if channel.emission < top), "magenta")


def _limits(stack: Stack) -> tuple[float, float]:
    """From a few planes, so that a large file opens at once."""
    places = np.unique(np.linspace(0, stack.sizes.get("Z", 1) - 1, 7).astype(int)).tolist()
    values = np.array([read_region(stack, T=0, H=0, Z=z) for z in places], np.float32)
    values = values[np.isfinite(values)]
    low, high = np.quantile(values, [0, 0.9995]).tolist() if values.size else (0.0, 1.0)
    return low, high if high > low else low + 1
