"""The part of a layer that a preview restores."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpudeconv.io import Stack

# Small enough to take seconds.
_MOST = {"ZYX": {"Z": 12, "Y": 96, "X": 96}, "YX": {"Y": 384, "X": 384}}
_LEAST_PIXELS = 32


def visible_part(viewer: Any, layer: Any, stack: Stack) -> tuple[Stack, np.ndarray]:
    """The middle of what is in view, with the planes around it; and its first voxel."""
    middle = np.array(layer.world_to_data(viewer.dims.point))
    corners = np.array(layer.corner_pixels)
    if layer.multiscale:
        corners = corners * layer.downsample_factors[layer.data_level]
    box, most = [], _MOST[stack.spatial_axes] | {"T": 1}
    shown = [axis - viewer.dims.ndim + layer.ndim for axis in viewer.dims.displayed]
    for index, (axis, size) in enumerate(stack.sizes.items()):
        length = min(most.get(axis, size), size)
        if index in shown and (seen := int(np.ptp(corners[:, index]))):
            middle[index], length = (
                corners[:, index].mean(),
                min(length, max(seen + 1, _LEAST_PIXELS)),
            )
        start = int(np.clip(round(middle[index] - (length - 1) / 2), 0, size - length))
        box.append(slice(start, start + length))
    return replace(stack, data=stack.data[tuple(box)]), np.array([part.start for part in box])
