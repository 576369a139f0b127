"""Point spread functions: from the optics, from beads, or of a plain shape."""

from gpudeconv.psf._aberrations import aberrated
from gpudeconv.psf._beads import BeadReport, from_beads
from gpudeconv.psf._grids import over_depth, over_field
from gpudeconv.psf._microscopes import confocal, lightsheet, sted, widefield
from gpudeconv.psf._psf import PSF
from gpudeconv.psf._shapes import disc, gaussian

__all__ = [
    "PSF",
    "BeadReport",
    "aberrated",
    "confocal",
    "disc",
    "from_beads",
    "gaussian",
    "lightsheet",
    "over_depth",
    "over_field",
    "sted",
    "widefield",
]
