"""A round PSF on the grid of a skewed stack."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpudeconv.operators.skew import Skew
from gpudeconv.psf.base import PSF
from gpudeconv.psf.voxels import Intensity, Voxels


def sheared(
    intensity: Intensity,
    skew: Skew,
    shape: Sequence[int] | None,
    stack_shape: Sequence[int] | None,
    reach: tuple[float, float],
    finest: tuple[float, float],
) -> PSF:
    """Integrated over each pixel. The sample is taken to stand still during an exposure."""
    size = skew.spacing, *skew.pixel
    drift = abs(skew.slide) * reach[0] / skew.spacing
    voxels = Voxels.of(size, shape, stack_shape, (reach[0], reach[1] + drift), finest)
    voxels.warn_if_coarse(finest[0] / 2, finest[1] / 2)
    (y, along_y), (x, along_x) = voxels.nodes(1), voxels.nodes(2)
    planes, step = np.arange(voxels.shape[0]) - voxels.shape[0] // 2, finest[1] / 24
    radii = step * np.arange(reach[1] // step + 2)
    profiles = intensity(radii, planes * np.copysign(skew.spacing, skew.angle))
    values = np.zeros(voxels.shape)
    for plane, profile, out in zip(planes, profiles, values, strict=True):
        distance = np.hypot((y + plane * skew.slide)[:, None, :, None], x[None, :, None, :])
        out[...] = np.interp(distance, radii, profile, right=0) @ along_x @ along_y
    return replace(voxels, size=(skew.step, *skew.pixel)).finished(values)
