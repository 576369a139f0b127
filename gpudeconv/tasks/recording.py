"""The caller's arguments, checked, as one description of what was recorded."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpudeconv import _checks
from gpudeconv._errors import ArgumentError, warn
from gpudeconv.backend import BOUNDARIES, Array, Backend, Grid
from gpudeconv.methods import Method, Problem
from gpudeconv.operators import Convolution
from gpudeconv.psf import PSF
from gpudeconv.psf._preparation import misplacement
from gpudeconv.tasks import intensities
from gpudeconv.tasks.layout import Layout, as_array


@dataclass(frozen=True)
class Optics:
    """Everything about the blur that does not depend on the image's values."""

    kernel: np.ndarray  # (z, y, x), on the result's grid
    grid: Grid
    boundary: str
    upsample: int

    @classmethod
    def of(
        cls,
        psf: Any,
        ndim: int,
        boundary: str,
        upsample: int = 1,
        voxel_size: Sequence[float] | None = None,
    ) -> "Optics":
        _checks.choice("boundary", boundary, BOUNDARIES)
        if (upsample := _checks.integer("upsample", upsample)) > 1 and ndim == 2:
            raise ArgumentError(f"upsample={upsample} adds planes, but the image is 2-D.")
        psf = psf if isinstance(psf, PSF) else PSF(psf)
        if psf.ndim != ndim:
            raise ArgumentError(
                f"The PSF has {psf.ndim} axes (shape {psf.shape}), but the image has {ndim} "
                "spatial axes. They must match; name a colour axis with channel_axis."
            )
        if fault := misplacement(psf.data):
            warn(f"The PSF {fault}, so the result will be shifted. Its origin is index n // 2.")

        stated = psf.voxel_size
        if voxel_size is not None:
            stated = _checks.lengths("voxel_size", voxel_size, ndim)
        # With nothing stated, the result's voxels are taken as cubes.
        coarse = stated or (float(upsample), 1.0, 1.0)[-ndim:]
        fine = (coarse[0] / upsample, *coarse[1:])
        kernel = PSF(psf.data, psf.voxel_size or coarse).resample(fine).data
        spacing = tuple(length / min(fine[-2:]) for length in fine)
        if ndim == 2:
            kernel, spacing = kernel[None], (1.0, *spacing)
        return cls(kernel, Grid(spacing, boundary == "periodic"), boundary, upsample)

    def operator(
        self, backend: Backend, data_shape: tuple[int, ...], dtype: np.dtype
    ) -> Convolution:
        return Convolution(backend, self.kernel, data_shape, dtype, self.boundary, self.upsample)


@dataclass(frozen=True)
class Recording:
    backend: Backend
    optics: Optics
    data: Array  # a field of our own, with NaN where there is no data
    background: Any  # a float, or a field
    peak: float
    depth: float  # how far the noise reaches below the background
    negative: bool  # whether data or background go below zero

    @classmethod
    def of(
        cls,
        backend: Backend,
        layout: Layout,
        optics: Optics,
        image: Array,
        background: Any,
        mask: Any,
        dtype: np.dtype,
    ) -> "Recording":
        xp, raw = backend.xp, layout.field(backend, image)
        data = raw.astype(dtype, order="C")
        usable = xp.isfinite(data)
        unusable = ~usable
        if mask is not None:
            given = layout.field(backend, as_array("mask", mask), "mask") != 0
            usable &= given
            unusable &= given
        if not bool(usable.any()):
            raise ArgumentError("No voxel holds data: each is NaN, infinite or false in the mask.")
        if count := int(unusable.sum()):
            warn(f"{count} NaN or infinite voxels are treated as missing.")
        xp.copyto(data, np.nan, where=~usable)

        level = intensities.saturation_level(xp, raw)
        if level is not None and (count := int((data == level).sum())):
            warn(
                f"{count} voxels are saturated at {level}, and will be restored too dim. Mask "
                "them to have them estimated from their surroundings."
            )
        background = _background(backend, layout, background, dtype)
        negative = bool((data < 0).any()) or bool(xp.any(xp.asarray(background) < 0))
        signal = data - background
        xp.copyto(signal, 0, where=~usable)
        levels = intensities.peak(signal), intensities.depth_of_noise(xp, signal)
        return cls(backend, optics, data, background, *levels, negative)

    def into_problem(self, method: Method) -> Problem:
        """The problem for this method to solve, which takes over `data`."""
        blur = self.optics.operator(self.backend, self.data.shape, self.data.dtype)
        peak = getattr(method, "peak", None) or self.peak
        # Counts cannot be negative. Lifting data and background alike adds no bias; clipping would.
        uniform = isinstance(self.background, float)
        lift = self.depth - (self.background if uniform else float(self.background.min()))
        if not method._drops_offset:
            lift = max(lift, 0.0) if self.negative else 0.0
        return Problem(self.backend, blur, self.data, self.background, self.optics.grid, peak, lift)


def _background(backend: Backend, layout: Layout, background: Any, dtype: np.dtype) -> Any:
    array = as_array("background", background)
    if array.ndim == 0:
        return _checks.finite("background", float(array))
    field = layout.field(backend, array, "background").astype(dtype)
    if not bool(backend.xp.isfinite(field).all()):
        raise ArgumentError("background has NaN or infinite values; mask those voxels instead.")
    return field
