"""Point spread functions: from the optics, from beads, or of a plain shape."""

from typing import TYPE_CHECKING

from gpudeconv.psf.aberrations import aberrated
from gpudeconv.psf.base import PSF, BeadReport
from gpudeconv.psf.beads import from_beads
from gpudeconv.psf.chromatic import chromatic_shifts
from gpudeconv.psf.detector_array import airyscan
from gpudeconv.psf.grids import over_depth, over_field
from gpudeconv.psf.microscopes import lightsheet, widefield
from gpudeconv.psf.scanning import confocal, sted, two_photon
from gpudeconv.psf.shapes import disc, gaussian
from gpudeconv.psf.spinning import spinning_disk

if TYPE_CHECKING:  # the package sets them, as they rest on higher layers
    from gpudeconv.tasks.fit import Fit, fit

__all__ = [
    "PSF",
    "BeadReport",
    "Fit",
    "aberrated",
    "airyscan",
    "chromatic_shifts",
    "confocal",
    "disc",
    "fit",
    "from_beads",
    "gaussian",
    "lightsheet",
    "over_depth",
    "over_field",
    "spinning_disk",
    "sted",
    "two_photon",
    "widefield",
]
