"""Fitting a microscope's optics to a stack. docs/calibration.md explains how and why."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpudeconv._errors import DataWarning
from gpudeconv.backend import Array, Backend, Grid, get_backend
from gpudeconv.estimation.gauss_newton import Unknown, Values, supported_fit
from gpudeconv.estimation.miniature import Miniature, MiniatureFit
from gpudeconv.estimation.offset import noise_laws
from gpudeconv.estimation.progress import Advance, step_counter
from gpudeconv.estimation.tuning import crops
from gpudeconv.execution.instrument import Instrument
from gpudeconv.execution.source import ImageSource
from gpudeconv.execution.statistics import ImageStatistics
from gpudeconv.methods.heavy_ball import HeavyBallRL
from gpudeconv.operators import Blur, UniformBlur
from gpudeconv.psf import PSF
from gpudeconv.psf.wide import ConePSF, partition_for, split_blur

Model = Callable[..., PSF]

LEAST_PLANES = 8  # fewer do not show how the PSF spreads
_VOXELS, _MOST_PLANES = 200_000, 64
_METHOD, _USUAL_ROUNDS = HeavyBallRL(38), 4

# Each counts from what is stated: the share of the NA that is lost, more apodisation, more waves
# of spherical aberration, and the logarithm of the light that is lost from first to last plane.
_UNKNOWNS = {
    "na": Unknown(step=0.015, spread=0.1, least=0.0, most=0.45),
    "apodisation": Unknown(step=0.1, spread=0.7, least=0.0, most=4.0),
    "spherical": Unknown(step=0.15, spread=1.5, least=-6.0, most=6.0),
    "bleaching": Unknown(step=0.03, spread=0.3, least=0.0, most=2.0),
}


class Calibration(NamedTuple):
    optics: dict[str, float]  # the model's arguments that the stack has changed
    bleaching: float  # the logarithm of the light that is lost with each plane
    stated_misfit: float  # over the noise
    misfit: float

    def gains(self, planes: int) -> np.ndarray:
        """(channel, z, y, x), and 1 in the middle plane."""
        depth = np.arange(planes, dtype=np.float32) - (planes - 1) / 2
        return np.exp(-self.bleaching * depth)[None, :, None, None]


def calibrate(
    device: str | None,
    source: ImageSource,
    found: ImageStatistics,
    model: Model,
    stated: Mapping[str, Any],
    fit_optics: bool = True,
    advance: Advance | None = None,
) -> Calibration:
    """For one channel. Without `fit_optics`, only the bleaching is fitted."""
    backend = get_backend(device)
    # The models warn of the miniature's coarse voxels.
    with backend.active(), warnings.catch_warnings(action="ignore", category=DataWarning):
        problem = _Comparison(backend, source, found, model, stated)
        # Without a cone, a PSF that is too narrow explains any stack. Only asymmetry shows.
        names = list(_UNKNOWNS) if problem.has_cone else ["spherical"]
        names = [name for name in names if fit_optics or name == "bleaching"]
        unknowns = {name: _UNKNOWNS[name] for name in names if source.shape[1] >= LEAST_PLANES}
        step = step_counter(advance, _USUAL_ROUNDS * (len(unknowns) + 2))

        def residuals(candidates: list[Values]) -> list[Array]:
            found = backend.map(problem.residuals, candidates)
            for _ in candidates:
                step()
            return found

        errors, before, after = supported_fit(residuals, unknowns, backend)
    optics = problem.optics(errors)
    changed = {name: round(optics[name], 3) for name in errors if name != "bleaching"}
    return Calibration(changed, errors.get("bleaching", 0.0) / problem.planes, before, after)


class _Comparison:
    """Of a miniature of the stack with what a model of the optics can make of it."""

    def __init__(
        self,
        backend: Backend,
        source: ImageSource,
        found: ImageStatistics,
        model: Model,
        stated: Mapping[str, Any],
    ) -> None:
        self._model = model
        self._stated = {k: v for k, v in stated.items() if k not in ("shape", "stack_shape")}
        size, shape = stated["voxel_size"], source.shape[1:]
        # Binning to the period of the finest detail keeps the cone, and that is what tells.
        period = (stated.get("emission") or stated["excitation"] / 2) / 2000 / stated["na"]
        wanted = round(period / size[0]), *(round(period / max(size[1:])),) * 2
        bins = tuple(
            max(min(width, n // LEAST_PLANES), 1) for width, n in zip(wanted, shape, strict=True)
        )
        planes = min(shape[0] // bins[0], _MOST_PLANES)
        crop = crops.balanced(shape, planes * bins[0], bins[1] * bins[2] * _VOXELS // planes)
        (box,) = crops.placed(found.energy, shape, crop, 1)
        self.planes, self._size = crop[0], tuple(np.multiply(size, bins).tolist())
        self._miniature = Miniature.of(source, box, bins, noise_laws(source)[0])
        self._fit = MiniatureFit(backend, self._miniature)
        self._psf = self._modelled({})
        self.has_cone = isinstance(self._psf, ConePSF)
        # Every candidate is sampled alike, so that the misfit changes smoothly.
        self._partition = partition_for(self._psf.model) if isinstance(self._psf, ConePSF) else None
        self._cells = self._blur({}).margin_cells()

    def optics(self, errors: Values) -> dict[str, Any]:
        stated, pupil = self._stated, ("apodisation", "spherical")
        changed = {name: stated.get(name, 0.0) + errors.get(name, 0.0) for name in pupil}
        return {**stated, **changed, "na": stated["na"] * (1 - errors.get("na", 0.0))}

    def residuals(self, errors: Values) -> Array:
        instrument = Instrument(self._blur(errors), Grid(), "open", 1, self._cells)
        depth = np.linspace(-0.5, 0.5, self._miniature.signal.shape[1])[None, :, None, None]
        gains = np.exp(-errors.get("bleaching", 0.0) * depth)
        return self._fit.residuals(self._fit.predicted(instrument, _METHOD, gains))

    def _modelled(self, errors: Values, **extent: Any) -> Any:
        optics = self.optics(errors) | {"voxel_size": self._size}
        return self._model(**optics, **extent, stack_shape=self._miniature.signal.shape[1:])

    def _blur(self, errors: Values) -> Blur:
        if isinstance(self._psf, ConePSF) and self._partition:
            model = replace(self._psf.model, intensity=self._modelled(errors).model.intensity)
            return split_blur(model, self._partition)
        depth, *lateral = self._psf.shape  # aberration draws a PSF out along z
        return UniformBlur(self._modelled(errors, shape=(depth // 2 * 4 + 1, *lateral)).data)
