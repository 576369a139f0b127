"""Choosing the settings that were left out."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from gpudeconv._errors import warn
from gpudeconv.backend import Array, get_backend
from gpudeconv.methods import Method, intensities
from gpudeconv.methods.base import Evidence
from gpudeconv.methods.intensities import Levels
from gpudeconv.methods.problem import PEAK
from gpudeconv.operators import UniformBlur
from gpudeconv.psf._measuring import widths
from gpudeconv.tasks import noise
from gpudeconv.tasks.feed import Feed, Piece
from gpudeconv.tasks.memory import peak_bytes
from gpudeconv.tasks.request import Request
from gpudeconv.tasks.survey import Survey, survey
from gpudeconv.tasks.tuning import crops
from gpudeconv.tasks.tuning.search import search
from gpudeconv.tasks.tuning.trials import Trials

_PSF_STEP, _LEAST_PSF_SCALE = 0.04, 0.6
_SPIKY, _SINGLE_VOXELS = 0.75, 1.5  # as `Trials.roughness`
_FAINT = 0.25  # of the guessed alpha, whose own blur would favour a PSF that is too narrow
_SIGNIFICANCE = 2.0  # standard errors
_LEAST_OUTLIERS, _LEAST_OUTLIER_SHARE = 4, 5e-5
_IMPULSE_SHARE = 0.03  # from which on outliers hide each other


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
    if not method._open():
        return method._completed()
    found = found or survey(feed)
    channels, levels = feed.shape[0], found.levels

    def fits(count: int, size: tuple[int, ...]) -> bool:
        needed = peak_bytes(backend, request.optics, method, (channels, *size), request.dtype)
        return count * (1.2 * needed + 20 * channels * math.prod(size)) <= request.budget

    regions = crops.choose(found.energy, feed.shape[1:], request.optics, fits)
    pieces = [Piece(piece.values(), None, piece.background) for piece in map(feed.read, regions)]
    return tuned_on(request, pieces, regions, Faults.of(pieces, levels.peak), levels)


def tuned_on(
    request: Request,
    pieces: list[Piece],
    regions: list[crops.Crop],
    faults: "Faults",
    levels: Levels,
) -> Method:
    method, backend, free = request.method, get_backend(request.device), request.method._open()
    if not isinstance(request.optics.blur, UniformBlur):
        free -= {"psf_scale"}
    with backend.active():
        trials = Trials(request, backend, pieces, regions, faults.suspect, faults.reach, levels)
        if not trials.has_evidence:
            return method._completed()

        def guessed(psf_scale: float) -> Method:
            scale = PEAK / (getattr(method, "peak", None) or levels.peak)
            gain, bright = trials.gain * levels.peak, faults.brightness
            lateral = zip(
                widths(request.optics.kernel)[1:], request.optics.grid.spacing[1:], strict=True
            )
            evidence = Evidence(
                brightness=bright * scale,
                gain=gain * scale,
                variance=trials.variance * (levels.peak * scale) ** 2,
                photons=bright**2 / (gain * (bright + levels.depth)),
                width=psf_scale * min(width * step for width, step in lateral),
                outliers=faults.outliers,
            )
            return method._filled(psf_scale=psf_scale)._guessed(evidence)

        def searched(psf_scale: float) -> Method:
            trials.calibrate()
            patches = np.count_nonzero(faults.reach) > 1
            return search(guessed(psf_scale), free, trials.score, bool(patches))._completed()

        trials.use_psf_scale(1.0)
        best = searched(1.0)
        psf_scale = 1.0
        # A grain widens the PSF, so where one predicts best, the PSF is not too wide.
        while "psf_scale" in free and not getattr(best, "grain", 0):
            if not (narrower := _narrower(psf_scale, trials, guessed)):
                break
            psf_scale = narrower
            trials.use_psf_scale(psf_scale)
            best = searched(psf_scale)
            if trials.roughness < _SPIKY:
                break
    if "psf_scale" in free and (chosen := best.psf_scale) != 1:  # type: ignore[attr-defined]
        warn(
            f"The image is sharper than this PSF allows, so it is shrunk to {chosen:.0%}. "
            "Check the "
            "optics, the voxel size and the beads' diameter; psf_scale=1 keeps it as it is."
        )
    return best


def _narrower(current: float, trials: Trials, guessed: Callable[[float], Method]) -> float | None:
    """A better size for a PSF that is too wide, with which the best fit is a collapse into spikes.

    That shows in that a mere guess with a narrower PSF predicts better than all that was tried.
    """

    def beats(rival: np.ndarray, psf_scale: float, margin: float, *shares: float) -> bool:
        if not _LEAST_PSF_SCALE < psf_scale < current:
            return False
        trials.use_psf_scale(psf_scale)
        guess: Any = guessed(psf_scale)
        for share in shares:
            trials.score(replace(guess, alpha=guess.alpha * share))
        return trials.advantage_over(rival) > margin

    # Only a large error shows clearly. Spikes, though, must earn their place by predicting better.
    # Single voxels have: with a PSF that is too wide, they would not fit the data.
    margin = -_SIGNIFICANCE if _SPIKY <= trials.roughness < _SINGLE_VOXELS else _SIGNIFICANCE
    best = first = round(current - (3 if current == 1 else 1) * _PSF_STEP, 2)
    if not beats(trials.best_prediction, best, margin, 1, _FAINT):
        return None
    rival = trials.best_prediction
    for step in (-_PSF_STEP, _PSF_STEP):
        while beats(rival, round(best + step, 2), 1.5, _FAINT):
            best, rival = round(best + step, 2), trials.best_prediction
        if best != first:
            break
    return best


class Faults(NamedTuple):
    """How the crops' noise departs from independent photon noise."""

    suspect: list[np.ndarray]  # the voxels that look hot or dead
    outliers: bool  # whether there are enough of them to matter
    reach: tuple[int, ...]  # over which neighbours share their noise
    brightness: float  # the peak without the outliers

    @classmethod
    def of(cls, pieces: list[Piece], peak: float) -> "Faults":
        suspect = [np.array(list(map(noise.outliers, piece.image))) for piece in pieces]
        count, size = sum(int(s.sum()) for s in suspect), sum(s.size for s in suspect)
        outliers = count >= max(_LEAST_OUTLIERS, _LEAST_OUTLIER_SHARE * size)
        if outliers:
            wider = [np.array(list(map(noise.impulses, piece.image))) for piece in pieces]
            if sum(int(found.sum()) for found in wider) > _IMPULSE_SHARE * size:
                suspect = [np.logical_or(*pair) for pair in zip(suspect, wider, strict=True)]
        signals = [
            np.where(s, np.nan, p.image - p.background)
            for s, p in zip(suspect, pieces, strict=True)
        ]
        reach = noise.correlation_reach([volume for field in signals for volume in field])
        if any(reach):
            axes = " and ".join(axis for axis, r in zip("zyx", reach, strict=True) if r)
            warn(
                f"Neighbours along {axes} share their noise, as after interpolation or with slow "
                "detector electronics. Settings are chosen with that in mind, but less surely."
            )
        if outliers:
            means = (intensities.block_means(np.nan_to_num(s), intensities.BLOCK) for s in signals)
            peak = max(0.0, *(float(m.max()) for m in means)) or peak
        return cls(suspect, outliers, reach, peak)
