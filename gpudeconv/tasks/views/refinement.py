"""Refining the PSF of one recording of any size."""

from dataclasses import replace

import numpy as np

from gpudeconv.backend import get_backend
from gpudeconv.operators import UniformBlur
from gpudeconv.operators.views import Placement
from gpudeconv.psf._resampling import resample
from gpudeconv.tasks.feed import Feed
from gpudeconv.tasks.optics import Optics
from gpudeconv.tasks.request import Request
from gpudeconv.tasks.survey import Survey
from gpudeconv.tasks.tuning import crops
from gpudeconv.tasks.views import blind
from gpudeconv.tasks.views.scene import Scene, View


def refined_optics(request: Request, feed: Feed, found: Survey) -> Optics:
    """From the brightest part of a single channel."""
    optics, backend = request.optics, get_backend(request.device)
    piece = feed.read(crops.choose(found.energy, feed.shape[1:], optics, lambda *_: True)[0])
    image = (piece.values() - piece.background)[0]
    view = View(image, Placement(image.shape, np.eye(4)[:3]))
    coarse = replace(
        optics.grid,
        spacing=(optics.grid.spacing[0] * optics.upsample, *optics.grid.spacing[1:]),
        periodic=False,
    )
    start = resample(optics.kernel, (optics.upsample, 1, 1))
    with backend.active():
        scene = Scene({0: view}, image.shape, coarse, found.levels)
        psf = blind.estimated(backend, scene, start, blind.ONE_NODE, True, request.dtype)[0, 0, 0]
    return replace(optics, blur=UniformBlur(resample(psf, (1 / optics.upsample, 1, 1))))
