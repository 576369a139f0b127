"""Tuning an oversampled image on larger voxels, on which most of it will be solved too."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from gpudeconv.estimation.tuning.faults import Faults
from gpudeconv.execution.request import Request
from gpudeconv.execution.source import Chunk
from gpudeconv.methods.coarse import usable_bins
from gpudeconv.operators.binning import UNBINNED, Bins, BlockMeans

_LEAST_VOXELS = 500_000  # a smaller image is quick as it is
_MOST_MISSING = 0.05
_FINISHING = 15  # iterations on the image's own voxels


def tuning_bins(
    request: Request, shape: tuple[int, ...], chunks: list[Chunk], faults: Faults
) -> Bins:
    """Means over blocks would smear outliers, and move where voxels are missing."""
    missing = max(np.isnan(chunk.image).mean() for chunk in chunks)
    flawed = faults.outliers or any(faults.reach) or missing > _MOST_MISSING
    if flawed or math.prod(shape) < _LEAST_VOXELS or getattr(request.method, "robust", False):
        return UNBINNED
    frame = request.optics.frame(shape, request.dtype)
    return usable_bins(request.optics.blur, frame)


def binned_chunk(chunk: Chunk, bins: Bins) -> Chunk:
    blocks = BlockMeans(np, ~np.isnan(chunk.image), bins)
    background, gains = blocks.means(chunk.background, 0.0), blocks.means(chunk.gains, 1.0)
    return Chunk(blocks.data(chunk.image), None, background, gains)


def with_finish(coarse: Any) -> Any:
    """For the image itself, from what is best for the binned one."""
    return replace(coarse, coarse_iterations=coarse.iterations, iterations=_FINISHING)
