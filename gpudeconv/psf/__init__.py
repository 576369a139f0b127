"""Point spread functions."""

from gpudeconv.psf._psf import PSF

__all__ = ["PSF"]
