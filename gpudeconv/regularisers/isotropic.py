"""Diffusion that slows down at edges, equally in every direction (Welk 2010, section 2.1)."""

import numpy as np

from gpudeconv.backend import Array, Backend, Grid, Penaliser
from gpudeconv.operators.smoothing import gaussian_filters, smoothed
from gpudeconv.regularisers.diffusion import Diffusion

PENALISERS = {
    "tikhonov": Penaliser.TIKHONOV,
    "charbonnier": Penaliser.CHARBONNIER,
    "total-variation": Penaliser.TOTAL_VARIATION,
    "perona-malik": Penaliser.PERONA_MALIK,
    "weickert": Penaliser.WEICKERT,
}


class IsotropicDiffusion(Diffusion):
    def __init__(
        self,
        backend: Backend,
        grid: Grid,
        like: Array,
        penaliser: str,
        contrast: float,
        sigma: float = 0,
    ) -> None:
        super().__init__(backend, grid, backend.xp.empty((1, *like.shape[1:]), like.dtype))
        self._penaliser, self._contrast = PENALISERS[penaliser], contrast
        widths = [sigma / step for step in grid.spacing]
        self._inner = gaussian_filters(backend, widths, like.dtype) if sigma else []
        self.bindable = not self._inner

    @property
    def largest_rate(self) -> float:
        total_variation = self._penaliser == Penaliser.TOTAL_VARIATION
        return super().largest_rate / (2 * self._contrast if total_variation else 1)

    def diagonal(self) -> Array:
        """Roughly that of -A, as a new volume."""
        backend, tensor = self.backend, self.tensor
        taps = backend.asarray(np.array([0.1, 0.8, 0.1], tensor.dtype))
        sizes = zip(self.grid.inverse_spacing, tensor.shape[1:], strict=True)
        rate = sum(2 * k * k for k, size in sizes if size > 1)
        return rate * smoothed(backend, tensor, [taps] * 3, self.grid)

    def update_diffusivity(self, field: Array, scratch: Array) -> None:
        if self._inner:
            field = smoothed(self.backend, field, self._inner, self.grid)
        for channel in range(len(field)):
            self.backend.add_gradient_energy(
                self.tensor[0], field[channel], self.grid, channel == 0
            )
        self.backend.pointwise("diffusivity", [self.tensor], self._penaliser, self._contrast)
