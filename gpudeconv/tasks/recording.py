"""The caller's arguments, checked, as one description of what was recorded."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpudeconv import _checks
from gpudeconv._errors import ArgumentError, warn
from gpudeconv.backend import BOUNDARIES, Array, Backend, Grid
from gpudeconv.methods import Method, Problem, intensities
from gpudeconv.methods.intensities import Levels
from gpudeconv.operators import Convolution
from gpudeconv.psf import PSF
from gpudeconv.psf._preparation import misplacement
from gpudeconv.psf._resampling import resample
from gpudeconv.tasks.feed import Piece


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

    def scaled(self, factor: float) -> "Optics":
        """With the PSF this many times as wide."""
        ratios = [1 / factor if taps > 1 else 1.0 for taps in self.kernel.shape]
        return self if factor == 1 else replace(self, kernel=resample(self.kernel, ratios))

    def grained(self, grain: Sequence[np.ndarray]) -> "Optics":
        """With the PSF smoothed by one filter an axis."""
        from scipy.ndimage import convolve1d

        kernel = self.kernel
        for axis, taps in enumerate(grain):
            margins = [(len(taps) // 2 * (a == axis),) * 2 for a in range(3)]
            kernel = convolve1d(np.pad(kernel, margins), taps, axis, mode="constant")
        return replace(self, kernel=kernel)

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
    levels: Levels

    @classmethod
    def of(
        cls,
        backend: Backend,
        optics: Optics,
        piece: Piece,
        dtype: np.dtype,
        levels: Levels | None = None,
    ) -> "Recording":
        """With `levels`, this is part of a larger image, whose survey has done the warning."""
        xp, raw, background = backend.xp, backend.asarray(piece.image), piece.background
        if not isinstance(background, float):
            background = backend.asarray(background).astype(dtype)
            if not bool(xp.isfinite(background).all()):
                raise ArgumentError(
                    "background has NaN or infinite values; mask those voxels instead."
                )
        data = raw.astype(dtype, order="C")
        missing = not_finite = ~xp.isfinite(data)
        if piece.mask is not None:
            masked = backend.asarray(piece.mask) == 0
            missing, not_finite = missing | masked, missing & ~masked
        xp.copyto(data, np.nan, where=missing)
        if levels is None:
            if bool(missing.all()):
                raise ArgumentError(intensities.NO_DATA)
            sums, tops = intensities.Sums(), intensities.Tops()
            sums.add(xp, data, background, missing)
            tops.add(xp, raw, data)
            intensities.warn_of_faults(int(not_finite.sum()), *tops.saturation())
            levels = sums.levels()
        return cls(backend, optics, data, background, levels)

    def into_problem(self, method: Method) -> Problem:
        """The problem for this method to solve, which takes over `data`."""
        optics = self.optics.scaled(getattr(method, "psf_scale", None) or 1)
        grain = grain_filters(getattr(method, "grain", None) or 0, self.data.shape[1:])
        optics = optics.grained(grain) if grain else optics
        blur = optics.operator(self.backend, self.data.shape, self.data.dtype)
        peak = getattr(method, "peak", None) or self.levels.peak
        # Counts cannot be negative. Lifting data and background alike adds no bias; clipping would.
        lift = self.levels.depth - self.levels.least_background
        if not method._drops_offset:
            lift = max(lift, 0.0) if self.levels.negative else 0.0
        return Problem(self.backend, blur, self.data, self.background, optics.grid, peak, lift, grain)


def grain_filters(grain: float, shape: Sequence[int]) -> list[np.ndarray]:
    """Binomial-like filters whose standard deviation is exactly `grain`, however small."""
    passes = math.ceil(2 * grain**2)
    taps = np.ones(1)
    for _ in range(passes):
        side = grain**2 / passes / 2
        taps = np.convolve(taps, [side, 1 - 2 * side, side])
    return [taps if size > 1 else np.ones(1) for size in shape] if grain else []
