"""Choosing the settings that were left out."""

import math
from dataclasses import replace

import numpy as np

from gpudeconv._errors import warn
from gpudeconv.backend import get_backend
from gpudeconv.estimation.progress import Advance
from gpudeconv.estimation.tuning import crops
from gpudeconv.estimation.tuning.binned import binned_chunk, tuning_bins, with_finish
from gpudeconv.estimation.tuning.faults import Faults
from gpudeconv.estimation.tuning.finest_detail import is_squeezed, narrowed, without_grain
from gpudeconv.estimation.tuning.guesses import Evidence, first_guess, open_settings
from gpudeconv.estimation.tuning.search import GRAINS, search
from gpudeconv.estimation.tuning.trials import Trials
from gpudeconv.estimation.tuning.verdicts import PREDICTION_WEIGHT, TOLERANCE, Trial
from gpudeconv.execution.memory import peak_bytes
from gpudeconv.execution.request import Request
from gpudeconv.execution.source import Chunk, ImageSource
from gpudeconv.execution.statistics import ImageStatistics, gather_statistics
from gpudeconv.methods import Method, completed, filled, needs
from gpudeconv.methods.heavy_ball import LONG_STEP
from gpudeconv.methods.intensities import Levels
from gpudeconv.methods.problem import PEAK
from gpudeconv.operators.binning import UNBINNED
from gpudeconv.operators.measuring import is_gaussian, widths


def choose_settings(
    request: Request,
    source: ImageSource,
    found: ImageStatistics | None = None,
    advance: Advance | None = None,
) -> Method:
    method, backend = request.method, get_backend(request.device)
    if not open_settings(method):
        return completed(method)
    found = found or gather_statistics(source)
    channels, levels = source.shape[0], found.levels

    def fits(count: int, size: tuple[int, ...]) -> bool:
        needed = peak_bytes(backend, request.optics, method, (channels, *size), request.dtype)
        return count * (1.2 * needed + 20 * channels * math.prod(size)) <= request.budget

    regions = crops.choose(found.energy, source.shape[1:], request.optics, fits)
    chunks = [
        chunk._replace(image=chunk.values(), mask=None) for chunk in map(source.read, regions)
    ]
    faults = Faults.of(chunks, levels.peak)
    if "coarse_iterations" in open_settings(method):
        bins = tuning_bins(request, source.shape, chunks, faults)
        if bins != UNBINNED:
            coarse = [binned_chunk(chunk, bins) for chunk in chunks]
            own = faults._replace(suspect=[np.zeros(c.image.shape, bool) for c in coarse])
            binned = replace(request, optics=request.optics.binned(bins))
            with backend.active():
                tuner = _Tuner(binned, coarse, regions, own, levels, advance)
                if chosen := tuner.choose_for_binned():
                    return with_finish(chosen)
    return choose_on_crops(request, chunks, regions, faults, levels, advance)


def choose_on_crops(
    request: Request,
    chunks: list[Chunk],
    regions: list[crops.Crop],
    faults: Faults,
    levels: Levels,
    advance: Advance | None = None,
) -> Method:
    with get_backend(request.device).active():
        return _Tuner(request, chunks, regions, faults, levels, advance).choose()


class _Tuner:
    def __init__(
        self,
        request: Request,
        chunks: list[Chunk],
        regions: list[crops.Crop],
        faults: Faults,
        levels: Levels,
        advance: Advance | None,
    ) -> None:
        self._request, self._faults, self._levels = request, faults, levels
        self._free = open_settings(request.method)
        self._shrinks = "psf_scale" in self._free and request.optics.blur.scalable
        backend = get_backend(request.device)
        self._trials = Trials(request, backend, chunks, regions, faults, levels, advance)
        self._quick = self._trials

    def choose(self) -> Method:
        faults = self._faults
        if not self._trials.has_evidence:
            return completed(self._request.method)
        (best, tried), psf_scale = self._searched(1.0, GRAINS[0]), 1.0
        # A narrower Gaussian and a wider object give the very same image, so they always tie.
        has_shape = not is_gaussian(self._request.optics.kernel)
        while "grain" in self._free and not faults.streaks and best.method.grain in GRAINS[:2]:
            squeezed, trials = is_squeezed(tried), self._quick
            narrower = narrowed(best, trials, squeezed and has_shape) if self._shrinks else None
            if psf_scale == 1 and (
                finer := without_grain(best, narrower or best, trials, squeezed)
            ):
                return completed(replace(finer, iterations=round(finer.iterations * trials.speed)))
            if narrower is None:
                break
            best, tried = self._searched(psf_scale := narrower.method.psf_scale, GRAINS[0])
        if psf_scale != 1:
            warn(
                f"The image is sharper than this PSF allows, so it is shrunk to {psf_scale:.0%}. "
                "Check the optics, the voxel size and the beads' diameter; --psf-scale 1 "
                "(psf_scale=1) keeps it as it is."
            )
        # What neighbouring lines share of a streak cannot be hidden, and rewards fitting it.
        return self._stopped(best, TOLERANCE + PREDICTION_WEIGHT * faults.streaks)

    def choose_for_binned(self) -> Method | None:
        """None if the object is too fine for these voxels, or the PSF too wide."""
        if not self._trials.has_evidence:
            return None
        best, _ = self._searched(1.0, GRAINS[1])  # a binned voxel is a blob as wide as this
        finest = best.method.grain == GRAINS[1]
        if finest and self._shrinks and narrowed(best, self._quick, squeezed=False):
            return None
        return self._stopped(best, TOLERANCE)

    def _stopped(self, best: Trial, tolerance: float) -> Method:
        if self._quick is not self._trials:  # the count depends on the far field
            self._quick.release()
            best = self._trials.run(best.method)
        return completed(best.stopped(tolerance))

    def _searched(self, psf_scale: float, finest: float) -> tuple[Trial, list[Trial]]:
        self._quick.release()
        trials = self._quick = self._trials.calibrate(psf_scale, "grain" in self._free)
        tried = []

        def run(candidate: Method, rival: Trial | None) -> Trial:
            tried.append(trials.run(candidate, rival))
            return tried[-1]

        method = filled(self._request.method, psf_scale=psf_scale)
        if "step_size" in self._free:
            method = filled(method, step_size=LONG_STEP)
        evidence = _evidence(self._request, trials, self._faults, self._levels, psf_scale)
        cautious = bool(np.count_nonzero(self._faults.reach) > 1)
        # A PSF that had to be shrunk is still inexact, and less smoothing would fit that.
        guess, sharper = first_guess(method, evidence), psf_scale == 1
        return search(guess, self._free, run, cautious, sharper, finest), tried


def _evidence(
    request: Request, trials: Trials, faults: Faults, levels: Levels, psf_scale: float
) -> Evidence:
    scale = PEAK / (needs(request.method).peak or levels.peak)
    count = math.prod(request.optics.bins)  # settings refer to the image's own voxels
    gain, bright = trials.gain * levels.peak * count, faults.brightness
    lateral = zip(widths(request.optics.kernel)[1:], request.optics.grid.spacing[1:], strict=True)
    return Evidence(
        brightness=bright * scale,
        gain=gain * scale,
        variance=trials.variance * count * (levels.peak * scale) ** 2,
        photons=bright**2 / (gain * (bright + levels.depth)),
        width=psf_scale * min(width * step for width, step in lateral),
        outliers=faults.outliers,
        bins=request.optics.bins,
    )
