"""Fitting a microscope's optics to a stack. docs/calibration.md explains how and why."""

import math
from functools import partial
from typing import Any

from gpudeconv._findings import listen
from gpudeconv.backend import get_backend, numbers
from gpudeconv.estimation.calibrate.comparison import (
    LEAST_PLANES,
    apply_errors,
    find_axial_period,
    shows_shape,
)
from gpudeconv.estimation.calibrate.gauss_newton import Unknown, Values
from gpudeconv.estimation.calibrate.judge import Judge
from gpudeconv.estimation.calibrate.medium import fit_medium
from gpudeconv.estimation.calibrate.model import OVER_DEPTH, Bleaching, Calibration, OpticalModel
from gpudeconv.estimation.inspect.detector import Detector
from gpudeconv.estimation.progress import Advance
from gpudeconv.execution.source import ImageSource
from gpudeconv.execution.statistics import ImageStatistics
from gpudeconv.optics.medium import find_middle
from gpudeconv.optics.models.offloading import modelling_on
from gpudeconv.optics.models.zernike import TERMS

_LIKENESS = 0.15  # the correlation between an error of the PSF and the pattern of bleaching
_ROUND_STEPS, _ZERNIKE_STEPS = 6, 4

# Each counts from what is stated: the share of the NA that is lost, more apodisation, more waves
# of spherical aberration, and the logarithm of the light that is lost from first to last plane.
_ROUND = {
    "na": Unknown(step=0.015, spread=0.1, least=0.0, most=0.45),
    "apodisation": Unknown(step=0.1, spread=0.7, least=0.0, most=4.0),
    "spherical": Unknown(step=0.15, spread=1.5, least=-6.0, most=6.0),
    "bleaching": Unknown(step=0.03, spread=0.3, least=0.0, most=2.0),
}
_LOPSIDED = dict.fromkeys(list(TERMS)[:6], Unknown(step=0.005, spread=0.06, least=-0.25, most=0.25))


def fit_optics(
    device: str | None,
    source: ImageSource,
    found: ImageStatistics,
    detector: Detector,
    model: OpticalModel,
    advance: Advance | None = None,
) -> Calibration:
    """For one channel."""
    backend = get_backend(device)
    # The models warn of the miniature's coarse voxels.
    with modelling_on(backend), listen():
        make_judge = partial(Judge, backend, source, found, detector, model, advance)
        judge = make_judge(whole=True)
        stated = judge.measure_misfit({})
        if source.shape[1] < LEAST_PLANES or not stated:
            return Calibration({}, 0.0, stated, stated)
        # Without a cone, a narrower PSF passes for a coarser specimen. Only its shape shows.
        lens = _ROUND if judge.has_cone else {"spherical": _ROUND["spherical"]}
        errors, error = judge.fit(lens, steps=_ROUND_STEPS)
        has_shape = shows_shape(model.arguments)
        if has_shape and judge.is_fine and (terms := _refine(judge, errors, _LOPSIDED)):
            judge.known = terms
            errors, error = judge.fit(lens, steps=_ROUND_STEPS)
        if has_shape and model.fits_medium:
            deep, lower = fit_medium(judge, model, lens, errors, error)
            # Where there is spherical aberration, a medium is its likeliest cause.
            if (
                lower
                < (1 - judge.clear / (1 + 2 * (not judge.has_cone and "spherical" in errors)))
                * error
            ):
                errors = deep
        errors = errors | judge.known
        misfit = judge.measure_misfit(errors) if errors else stated
        if not judge.is_fine:  # the haze has told what it can, and a crop shows the rest
            unknowns = {name: lens[name] for name in ("na", "apodisation")}
            close = make_judge(whole=False, start=errors)
            errors |= _refine(close, errors, unknowns | (_LOPSIDED if has_shape else {}))
    # What is in focus is a small part of a cone's light, and the haze's error goes into it.
    thickness = source.shape[1] * model.arguments["voxel_size"][0]
    haze_error = judge.has_cone * judge.noise_share * math.sqrt(max(misfit - 1, 0))
    haze_error *= max(thickness / find_axial_period(model.arguments) / 2, 1)
    rate = errors.get("bleaching", 0.0) / source.shape[1]
    return Calibration(_name_changes(model, errors), rate, stated, misfit, haze_error)


def _refine(judge: Judge, errors: Values, unknowns: dict[str, Unknown]) -> Values:
    """Those of the unknowns that clearly differ from these errors."""

    def move(steps: Values) -> Values:
        return {name: errors.get(name, 0.0) + step for name, step in steps.items()}

    free = {
        name: each._replace(
            least=each.least - errors.get(name, 0), most=each.most - errors.get(name, 0)
        )
        for name, each in unknowns.items()
    }
    steps = judge.fit(free, None, lambda steps: errors | move(steps), _ZERNIKE_STEPS)[0]
    if steps.keys() & _LOPSIDED.keys():
        # Any aberration widens the PSF, which suits a coarse specimen. Only a true one has a sign.
        # Six terms can also mimic much of a small specimen by chance, so they must gain more.
        plain = {name: step for name, step in steps.items() if name not in _LOPSIDED}
        opposite = {name: -step for name, step in steps.items()} | plain
        found, without, mirrored = judge.measure(
            [errors | move(s) for s in (steps, plain, opposite)]
        )
        if (
            mirrored - without < max(without - found, 0)
            or without - found < 2 * judge.clear * found
        ):
            steps = plain
    return move({name: step for name, step in steps.items() if name in unknowns})


def _name_changes(model: OpticalModel, errors: Values) -> dict[str, Any]:
    """The model's arguments that differ from the stated ones."""
    optics = apply_errors(dict(model.arguments), errors)
    changed: dict[str, Any] = {
        name: round(optics[name], 3)
        for name in ("na", "apodisation", "spherical")
        if name in errors
    }
    if errors.keys() & TERMS.keys() - {"spherical"}:
        changed["zernike"] = {name: round(waves, 3) for name, waves in optics["zernike"].items()}
    if "sample" in errors:
        changed["sample"] = round(errors["sample"], 3)
        half = find_middle({**optics, **changed, "depth": 0.0}, False)
        changed["depth"] = round(abs(errors["middle"]) - half, 1)
        changed[OVER_DEPTH] = errors["middle"] < 0
    return changed


def fit_bleaching(
    device: str | None,
    source: ImageSource,
    found: ImageStatistics,
    detector: Detector,
    model: OpticalModel,
) -> Bleaching:
    """Under the model's optics, whether or not it clears its error."""
    backend, unknown = get_backend(device), _ROUND["bleaching"]
    with modelling_on(backend), listen():
        judge = Judge(backend, source, found, detector, model, None, whole=True)
        if not (loss := judge.fit({"bleaching": unknown})[0].get("bleaching", 0.0)):
            return Bleaching()
        at, beside = judge.residuals([{"bleaching": loss}, {"bleaching": loss + unknown.step}])
        slope = (beside - at) / unknown.step
        squares, steepness = numbers(backend.xp, [(at * at).sum(), (slope * slope).sum()])
    # What the optics leave unexplained is no noise, and some of it looks like bleaching.
    variance = squares / at.size + _LIKENESS**2 * max(squares - at.size, 0)
    return Bleaching(loss / source.shape[1], math.sqrt(variance / steepness) / source.shape[1])
