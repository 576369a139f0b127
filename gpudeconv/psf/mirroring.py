"""PSFs for a stack whose planes run towards the cover glass."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gpudeconv.psf.base import PSF
from gpudeconv.psf.voxels import Intensity
from gpudeconv.psf.wide import ConePSF


def mirrored(psf: PSF) -> PSF:
    """Along z, about its origin."""
    if isinstance(psf, ConePSF):
        return ConePSF(
            replace(psf.model, intensity=partial(_backwards, psf.model.intensity)), psf.near
        )
    if psf.ndim < 3:
        return psf
    padded = np.pad(psf.data, [(0, 1 - len(psf.data) % 2), (0, 0), (0, 0)])
    return PSF(padded[::-1], psf.voxel_size)


def mirrored_model(model: Callable[..., PSF], **optics: Any) -> PSF:
    return mirrored(model(**optics))


def _backwards(intensity: Intensity, radii: np.ndarray, z: np.ndarray) -> np.ndarray:
    return intensity(radii, -z)
