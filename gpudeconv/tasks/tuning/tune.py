"""Choosing the settings that were left out."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from gpudeconv._errors import warn
from gpudeconv.backend import Array, get_backend
from gpudeconv.methods import Method, intensities
from gpudeconv.methods.base import Evidence
from gpudeconv.methods.problem import PEAK
from gpudeconv.psf._measuring import widths
from gpudeconv.tasks import noise
from gpudeconv.tasks.feed import Feed, Piece
from gpudeconv.tasks.memory import peak_bytes
from gpudeconv.tasks.request import Request
from gpudeconv.tasks.survey import Survey, survey
from gpudeconv.tasks.tuning import crops
from gpudeconv.tasks.tuning.search import search
from gpudeconv.tasks.tuning.trials import Trials

_LEAST_SCORED = 100  # held-out voxels; fewer say nothing
_LEAST_OUTLIERS, _LEAST_OUTLIER_SHARE = 4, 5e-5


def tune(
    image: Array,
    psf: Any,
    method: Method | str | None = None,
    *,
    upsample: int = 1,
    voxel_size: Sequence[float] | None = None,
    background: Any = 0.0,
    mask: Array | None = None,
    boundary: str = "open",
    channel_axis: int | None = None,
    device: str | None = None,
    dtype: DTypeLike = np.float32,
) -> Method:
    """Choose a method's settings from the data, as `deconvolve` does when they are left out.

    Candidates restore a few crops with a fifth of the voxels hidden, and are judged by those
    voxels. The same input always gives the same choice. The parameters are those of
    `deconvolve`; give both the same ones.

    Returns
    -------
    Method
        `method` with the settings that it left out filled in. Print it, store it, reuse it.

    Examples
    --------
    >>> import numpy as np, gpudeconv as gd
    >>> rng, psf = np.random.default_rng(0), gd.psf.gaussian(2)
    >>> image = rng.poisson(gd.convolve(2000 * (rng.random((96, 96)) < 0.005), psf))
    >>> method = gd.tune(image, psf, gd.AnisotropicRL(structure="edge"))
    >>> method.structure, method.robust, method.iterations > 20
    ('edge', False, True)
    """
    request, feed = Request.of(
        image,
        psf,
        method,
        upsample,
        voxel_size,
        background,
        mask,
        boundary,
        channel_axis,
        device,
        dtype,
    )
    return tuned(request, request.with_background(feed))


def tuned(request: Request, feed: Feed, found: Survey | None = None) -> Method:
    method, backend = request.method, get_backend(request.device)
    if not (free := method._open()):
        return method._completed()
    found = found or survey(feed)
    channels, levels = feed.shape[0], found.levels

    def fits(count: int, size: tuple[int, ...]) -> bool:
        needed = peak_bytes(backend, request.optics, method, (channels, *size), request.dtype)
        return count * (1.2 * needed + 20 * channels * math.prod(size)) <= request.budget

    pieces = []
    for region in crops.choose(found.energy, feed.shape[1:], request.optics, fits):
        piece = feed.read(region)
        pieces.append(Piece(piece.values(), None, piece.background))
    suspect = [np.array([noise.outliers(volume) for volume in piece.image]) for piece in pieces]
    count, size = sum(int(s.sum()) for s in suspect), sum(s.size for s in suspect)
    outliers = count >= max(_LEAST_OUTLIERS, _LEAST_OUTLIER_SHARE * size)
    cleaned = [np.where(s, np.nan, piece.image) for s, piece in zip(suspect, pieces, strict=True)]
    reach = noise.correlation_reach([volume for field in cleaned for volume in field])
    if any(reach):
        axes = " and ".join(axis for axis, r in zip("zyx", reach, strict=True) if r)
        warn(
            f"Neighbours along {axes} share their noise, as after interpolation or with slow "
            "detector electronics. Settings are chosen with that in mind, but less surely."
        )
    # Hot voxels raise the peak that settings refer to.
    bright = levels.peak
    if outliers:
        signals = (
            np.nan_to_num(field - piece.background)
            for field, piece in zip(cleaned, pieces, strict=True)
        )
        bright = max(float(intensities.block_means(s, intensities.BLOCK).max()) for s in signals)
        bright = bright if bright > 0 else levels.peak
    del cleaned

    with backend.active():
        trials = Trials(request, backend, pieces, suspect, reach, levels)
        if trials.scored < _LEAST_SCORED or not trials.calibrate():
            return method._completed()
        scale = PEAK / (getattr(method, "peak", None) or levels.peak)
        evidence = Evidence(
            brightness=bright * scale,
            gain=trials.gain * levels.peak * scale,
            photons=bright**2 / (trials.gain * levels.peak * (bright + levels.depth)),
            width=min(
                w * h
                for w, h in zip(
                    widths(request.optics.kernel)[1:], request.optics.grid.spacing[1:], strict=True
                )
            ),
            outliers=outliers,
        )
        return search(method._guessed(evidence), free, trials.score)._completed()
