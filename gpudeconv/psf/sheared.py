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


def with_scan_step(psf: PSF, degrees: float, step: float) -> PSF:
    """Interpolated along the detection's axis, since along the scan it is not smooth."""
    from scipy import ndimage

    assert psf.voxel_size is not None
    skew, planes = Skew.of(degrees, psf.voxel_size), psf.shape[0]
    reach = int((planes - 1) // 2 * skew.step / step + 1e-6)
    wanted, slide = np.arange(-reach, reach + 1) * step / skew.step, skew.slide / skew.pixel[0]

    def slid(values: np.ndarray, places: np.ndarray) -> np.ndarray:
        pairs = zip(values, places * slide, strict=True)
        return np.array(
            [ndimage.shift(plane, (by, 0), mode="grid-constant") for plane, by in pairs]
        )

    upright = slid(psf.data, np.arange(planes) - planes // 2)
    weights = [
        ndimage.map_coordinates(unit, [wanted + planes // 2], mode="nearest")
        for unit in np.eye(planes)
    ]
    finer = slid(np.tensordot(np.transpose(weights), upright, 1), -wanted)
    return PSF(finer.clip(0), (step, *skew.pixel))
