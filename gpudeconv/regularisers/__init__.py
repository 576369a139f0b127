"""What a plausible object looks like, each as a diffusion that the object steers."""

from gpudeconv.regularisers.anisotropic import STRUCTURES, AnisotropicDiffusion
from gpudeconv.regularisers.diffusion import Diffusion
from gpudeconv.regularisers.isotropic import PENALISERS, IsotropicDiffusion

__all__ = ["PENALISERS", "STRUCTURES", "AnisotropicDiffusion", "Diffusion", "IsotropicDiffusion"]
