"""An image on a device, with the diffusion that a filter's arguments ask for."""

from collections.abc import Sequence
from typing import Any

from gpudeconv import _checks
from gpudeconv._errors import ArgumentError
from gpudeconv.backend import Array, Backend, channel_sums
from gpudeconv.execution.instrument import grid_of
from gpudeconv.execution.layout import Layout, as_array, finite_field, like_input
from gpudeconv.methods import intensities
from gpudeconv.methods.problem import PEAK
from gpudeconv.regularisers import (
    PENALISERS,
    STRUCTURES,
    AnisotropicDiffusion,
    Diffusion,
    IsotropicDiffusion,
)


class Canvas:
    """An image prepared for filtering.

    `field` is the image less its mean, on the scale of 255, and 0 where `known` is false.
    """

    def __init__(
        self,
        backend: Backend,
        image: Array,
        channel_axis: int | None,
        voxel_size: Sequence[float] | None,
        peak: float | None = None,
        mask: Any = None,
    ) -> None:
        image, xp = as_array("image", image), backend.xp
        self.backend, self.layout = backend, Layout.of(image, channel_axis)
        sizes = (
            (1, 1)
            if voxel_size is None
            else _checks.lengths("voxel_size", voxel_size, self.layout.ndim)
        )
        self.grid, self.known = grid_of(sizes), None
        if mask is None:
            self.given = finite_field(backend, self.layout, image, like_input(image))
            known = xp.ones(self.given.shape, bool)
        else:
            self.given = self.layout.field(backend, image).astype(like_input(image), order="C")
            mask = self.layout.field(backend, self.layout.broadcast("mask", as_array("mask", mask)))
            self.known = known = xp.isfinite(self.given) & (mask != 0)
            if not bool(channel_sums(known).all()):
                raise ArgumentError(intensities.NO_DATA)
        values, sums = xp.where(known, self.given, 0), intensities.LevelAccumulator()
        sums.add(xp, values, 0.0, ~known)
        self._unit = (sums.levels().peak if peak is None else _checks.positive("peak", peak)) / PEAK
        self._mean = (channel_sums(values) / channel_sums(known)).astype(values.dtype)
        self.field = xp.ascontiguousarray((values - self._mean) * known / self._unit)

    @property
    def axes(self) -> list[int]:
        """The array's spatial axes along which there is anything to smooth."""
        return [axis for axis in (1, 2, 3) if self.field.shape[axis] > 1]

    def diffusion(
        self, penaliser: str, structure: str | None, contrast: float, sigma: float, rho: float
    ) -> Diffusion:
        """Check a filter's arguments, and build the diffusion that they describe."""
        common = (self.backend, self.grid, self.field)
        _checks.choice("penaliser", penaliser, PENALISERS)
        contrast, sigma = (
            _checks.positive("contrast", contrast),
            _checks.non_negative("sigma", sigma),
        )
        if structure is None:
            return IsotropicDiffusion(*common, penaliser, contrast, sigma)
        if penaliser != "charbonnier":
            raise ArgumentError(f"structure={structure!r} needs penaliser='charbonnier'.")
        structure, rho = (
            _checks.choice("structure", structure, STRUCTURES),
            _checks.non_negative("rho", rho),
        )
        return AnisotropicDiffusion(*common, structure, contrast, sigma, rho)

    def restored(self, field: Array, keep_known: bool = False) -> Array:
        """Convert a filtered array back to the input's units, layout and device."""
        field = field * self._unit + self._mean
        if keep_known:
            field = self.backend.xp.where(self.known, self.given, field)
        return self.layout.restore(self.backend, field)
