"""Diffusion along structures rather than across them (Persch 2013, section 3)."""

from gpudeconv.backend import Array, Backend, Grid
from gpudeconv.operators.smoothing import gaussian_filters
from gpudeconv.regularisers.diffusion import Diffusion

STRUCTURES = ("fibre", "edge")


class AnisotropicDiffusion(Diffusion):
    bindable = True

    def __init__(
        self,
        backend: Backend,
        grid: Grid,
        like: Array,
        structure: str,
        contrast: float,
        sigma: float,
        rho: float,
    ) -> None:
        super().__init__(backend, grid, backend.xp.empty((6, *like.shape[1:]), like.dtype))
        self._fibre, self._contrast = structure == "fibre", contrast
        self._inner, self._outer = (
            gaussian_filters(backend, [width / h for h in grid.spacing], like.dtype)
            for width in (sigma, rho)
        )

    def update_diffusivity(self, field: Array, scratch: Array) -> None:
        self.measure(field, scratch)
        self.backend.diffusion_tensor(self.tensor, self._contrast, self._fibre)

    def measure(self, field: Array, scratch: Array) -> None:
        """Leave the structure tensor in `tensor`."""
        backend, grid = self.backend, self.grid
        smoothed = scratch[0]
        for channel in range(len(field)):
            spare = scratch[channel] if channel else self.tensor[0]  # not yet in use
            backend.smooth(smoothed, field[channel], self._inner, grid, spare)
            backend.add_structure(self.tensor, smoothed, grid, channel == 0)
        for part in range(6):
            backend.smooth(self.tensor[part], self.tensor[part], self._outer, grid, smoothed)
