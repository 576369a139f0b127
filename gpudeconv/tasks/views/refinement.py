"""Refining the PSF of one recording of any size."""

from dataclasses import replace

import numpy as np

from gpudeconv.operators import UniformBlur
from gpudeconv.operators.warps import Placement
from gpudeconv.psf._resampling import resample
from gpudeconv.tasks.feed import Feed
from gpudeconv.tasks.optics import Optics
from gpudeconv.tasks.request import Request
from gpudeconv.tasks.survey import Survey
from gpudeconv.tasks.tuning import crops
from gpudeconv.tasks.views.scene import View
from gpudeconv.tasks.views.spectra import Spectra


def refined_optics(request: Request, feed: Feed, found: Survey) -> Optics:
    """From the brightest part of a single channel."""
    optics = request.optics
    piece = feed.read(crops.choose(found.energy, feed.shape[1:], optics, lambda *_: True)[0])
    image, matrix = (piece.values() - piece.background)[0], np.diag([*optics.grid.spacing, 1])[:3]
    matrix[0] *= optics.upsample
    spectra = Spectra([View(image, Placement(image.shape, matrix))])
    psf = spectra.rescaled(resample(optics.kernel, (optics.upsample, 1, 1)))
    return replace(optics, blur=UniformBlur(resample(psf, (1 / optics.upsample, 1, 1))))
