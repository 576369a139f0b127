"""From an image and its settings to all that solving it needs: inspect, calibrate, tune."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gpudeconv._findings import Finding, listen, report
from gpudeconv.backend import get_backend
from gpudeconv.backend.threads import without_blas_threads
from gpudeconv.estimation.calibrate.depletion import fit_saturation
from gpudeconv.estimation.calibrate.model import (
    Bleaching,
    Calibration,
    OpticalModel,
    bleaching_gains,
)
from gpudeconv.estimation.calibrate.motion import inspect_for_motion, report_motion, with_motion
from gpudeconv.estimation.calibrate.optics import fit_bleaching, fit_optics
from gpudeconv.estimation.calibrate.width import fit_width
from gpudeconv.estimation.holdout import find_reach
from gpudeconv.estimation.inspect.detector import INDEPENDENT, Detector, StatedDetector
from gpudeconv.estimation.inspect.inspection import Inspection, inspect
from gpudeconv.estimation.progress import Advance
from gpudeconv.estimation.realigned import realign
from gpudeconv.estimation.tune.guesses import open_settings
from gpudeconv.estimation.tune.sample import take_sample
from gpudeconv.estimation.tune.tuner import Tuner
from gpudeconv.execution.instrument import Instrument
from gpudeconv.execution.misfit import Noise
from gpudeconv.execution.request import Request
from gpudeconv.execution.source import ImageSource
from gpudeconv.execution.statistics import ImageStatistics
from gpudeconv.execution.tiling import Tiler
from gpudeconv.methods import Method, completed, filled
from gpudeconv.methods.intensities import Levels
from gpudeconv.operators.motion import STILL, Motion

_SET_THE_WIDTH = {"na", "apodisation"}

Monitor = Callable[[str], AbstractContextManager[Advance | None]]  # takes a stage's name


@dataclass(frozen=True, eq=False)
class Estimates:
    """All that is learnt from data, which is what a record stores. None is not known yet."""

    detectors: tuple[Detector, ...] = ()
    calibration: Calibration | None = None
    method: Method | None = None
    # These are of one recording alone.
    inspection: Inspection | None = None
    bleaching: Bleaching | None = None
    motion: Motion | None = None

    @property
    def shared(self) -> "Estimates":
        """What holds for other recordings by the same instrument too."""
        return Estimates(self.detectors, self.calibration, self.method)


@dataclass(frozen=True, eq=False)
class Plan:
    request: Request  # with the calibrated optics, and a method that is complete
    source: ImageSource  # with its offset and its flaws entered
    statistics: ImageStatistics | None  # unless the device is left to measure them as it solves
    estimates: Estimates
    findings: tuple[Finding, ...]

    @property
    def levels(self) -> Levels | None:
        return self.statistics.levels if self.statistics else None

    @property
    def noise(self) -> Noise:
        """For one channel, and a background that is a number."""
        (detector,) = self.estimates.detectors
        # Below the offset this is negative, since part of the signal is then no light.
        glow = detector.slope * (self.source.background - detector.offset)
        return Noise(detector.slope, float(detector.read_noise**2 + glow))

    @property
    def tiler(self) -> Tiler:
        return Tiler(self.request, self.source, self.levels)


def make_plan(
    request: Request,
    source: ImageSource,
    model: OpticalModel | None = None,
    known: Estimates | None = None,
    *,
    stated: StatedDetector | None = None,
    statistics: ImageStatistics | None = None,
    in_parts: bool = False,
    monitor: Monitor = lambda stage: nullcontext(),
) -> Plan:
    """Estimates what is not `known`. The optics are fitted if there is a `model` of them.

    A plan for an image that is to be solved `in_parts` always has the whole one's statistics.
    """
    known, findings = known or Estimates(), list[Finding]()
    method = known.method or request.method
    tunes = not known.method and bool(open_settings(method))
    with listen(findings.append):
        request = with_motion(request, known.motion or STILL)
        inspection = known.inspection or Inspection(known.detectors)
        looks = request.find_flaws or request.find_background or request.mask_saturated
        if not known.inspection and (looks or tunes or model or stated):
            inspect_with = partial(inspect, source=source, detectors=known.detectors, stated=stated)
            if known.motion is None:
                request, inspection = inspect_for_motion(request, source, inspect_with)
            else:
                inspection = inspect_with(request)
        report_motion(motion := request.optics.motion)
        source, detectors = inspection.apply(request, source), inspection.detectors
        if not statistics and (in_parts or model or tunes):
            (statistics := inspection.measure(request, source)).report()

        calibration, bleaching = known.calibration, known.bleaching
        if model and statistics:
            evidence = request.device, realign(source, motion), statistics, detectors[0]
            if not calibration:
                fit = fit_saturation if model.fits_saturation else fit_optics
                with monitor("Fitting") as advance, without_blas_threads():
                    calibration = fit(*evidence, model, advance)
            if calibration.optics:
                psf, given = model.make_psf(calibration.optics), request.optics
                optics = Instrument.of(psf, source.image.shape, given.boundary, given.upsample)
                request = replace(request, optics=replace(optics, shift=given.shift, motion=motion))
            if calibration.bleaching and not bleaching:  # each stack at its own rate
                with without_blas_threads():
                    bleaching = fit_bleaching(*evidence, model.refit(calibration.optics))
                bleaching = bleaching if known.inspection else bleaching.weigh()  # a replay had it
            if calibration.optics.keys() & _SET_THE_WIDTH:
                method = filled(method, psf_scale=1.0)
        if bleaching and bleaching.rate:
            gains, span = bleaching_gains(bleaching.rate, source.shape[1]), source.shape[1] - 1
            left = float(np.min(gains) / np.max(gains))
            report("bleaching", loss=1 - left, error=left * span * bleaching.error)
            source = replace(source, gains=(*source.gains, gains))

        if statistics and tunes:
            with monitor("Tuning") as advance, without_blas_threads():
                method = _tune(
                    replace(request, method=method), source, statistics, detectors, advance
                )
    for finding in findings:
        report(finding)
    estimates = Estimates(
        detectors, calibration, method := completed(method), inspection, bleaching, motion
    )
    return Plan(replace(request, method=method), source, statistics, estimates, tuple(findings))


def _tune(
    request: Request,
    source: ImageSource,
    statistics: ImageStatistics,
    detectors: tuple[Detector, ...],
    advance: Advance | None,
) -> Method:
    """The PSF's width is calibrated on the crops that tuning then uses."""
    if not request.optics.blur.aligned:  # views lie side by side, and neighbours mean nothing
        detectors = tuple(replace(each, correlation=INDEPENDENT) for each in detectors)
    if any(reach := find_reach(detectors[0].correlation)):
        report("shared noise", axes=" and ".join(a for a, r in zip("zyx", reach, strict=True) if r))
    sample = take_sample(request, source, statistics, detectors)
    with get_backend(request.device).active():
        tuner = Tuner(request, source.shape, sample, advance)
        search, free = tuner.search(psf_scale=1.0), open_settings(request.method)
        if search and {"psf_scale", "grain"} <= free and request.optics.blur.scalable:
            scale = fit_width(tuner.trials, search)
            if scale < 1:
                report("narrower psf", scale=scale)
                search = tuner.search(scale)
        return tuner.conclude(search)
