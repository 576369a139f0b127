"""How well a model of the optics, with given errors, explains a miniature of the stack."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from gpudeconv.backend import Array, Backend, Grid
from gpudeconv.estimation import crops
from gpudeconv.estimation.calibrate.gauss_newton import Values
from gpudeconv.estimation.calibrate.model import OVER_DEPTH, OpticalModel
from gpudeconv.estimation.holdout import find_reach, held_out
from gpudeconv.estimation.inspect.detector import Detector
from gpudeconv.estimation.miniature import Miniature, MiniatureFit
from gpudeconv.execution.instrument import Instrument
from gpudeconv.execution.source import ImageSource
from gpudeconv.methods.heavy_ball import HeavyBallRL
from gpudeconv.operators import Blur, UniformBlur, VaryingBlur
from gpudeconv.operators.cone import ConeBlur
from gpudeconv.operators.margins import coarsen
from gpudeconv.operators.varying.mixtures import GridMixture
from gpudeconv.optics import medium
from gpudeconv.optics.base import PSF
from gpudeconv.optics.models.objective import refractive_index
from gpudeconv.optics.models.zernike import TERMS
from gpudeconv.optics.wide import partition_for, radial_model

LEAST_PLANES = 8  # fewer do not show how the PSF spreads
# A miniature's voxels and planes. A cone takes longer.
_SIZE, _WHOLE_SIZE, _CONE_SIZE = (150_000, 128), (80_000, 36), (40_000, 20)
_METHOD = HeavyBallRL()
_STOPS = 4, 5, 6, 8, 10, 13, 16, 20, 25  # iterations, among which the best prediction lies
_CONE_STOPS, _LEVEL = (19, 27, 38, 54, 80), 0.97  # they end where the error falls by less
_SHARPNESS = 60  # a stop whose error is higher by one part in this counts a third
_ADDED = "apodisation", "spherical"


def apply_errors(stated: dict[str, Any], errors: Values) -> dict[str, Any]:
    """The model's arguments."""
    optics = {name: stated.get(name, 0.0) + errors.get(name, 0.0) for name in _ADDED}
    optics = stated | optics | {"na": stated["na"] * (1 - errors.get("na", 0.0))}
    if terms := [name for name in TERMS if name != "spherical" and errors.get(name)]:
        known = stated.get("zernike") or {}
        optics["zernike"] = {**known, **{name: known.get(name, 0) + errors[name] for name in terms}}
    return optics | ({"sample": errors["sample"]} if "sample" in errors else {})


def find_period(optics: Any) -> float:
    """Of the finest detail, in micrometres."""
    return (optics.get("emission") or optics["excitation"] / 2) / 2000 / optics["na"]


def find_axial_period(optics: Any) -> float:
    index = refractive_index("immersion", optics["immersion"])
    return 4 * find_period(optics) * index / optics["na"]


def shows_shape(optics: Any) -> bool:
    """Whether the voxels are fine enough for more of the PSF than its cone to show."""
    step, *pixel = optics["voxel_size"]
    return max(pixel) < 2 * find_period(optics) and step < 2 * find_axial_period(optics)


def choose_part(
    shape: tuple[int, ...], energy: np.ndarray, optics: Any, has_cone: bool, whole: bool = False
) -> tuple[crops.Crop, tuple[int, ...]]:
    """The brightest part and its bins; or the `whole` stack, with bins as wide as that takes."""
    period, size = find_period(optics), optics["voxel_size"]
    # Binning to the period of the finest detail keeps the cone, and that is what tells.
    voxels, most = _SIZE if not has_cone else _WHOLE_SIZE if whole else _CONE_SIZE
    step, width = math.ceil(shape[0] / most), round(period / max(size[1:]))
    if whole and has_cone:
        width = max(width, math.ceil(math.sqrt(math.prod(shape) / step / voxels)))
        width = min(width, int(20 * period / max(size[1:])) or 1)
    else:
        step = min(step, round(2 * period / size[0]))
    wanted = max(step, round(period / size[0])), width, width
    bins = tuple(max(min(w, n // LEAST_PLANES), 1) for w, n in zip(wanted, shape, strict=True))
    planes = min(shape[0] // bins[0], most)
    crop = crops.balanced(shape, planes * bins[0], bins[1] * bins[2] * voxels // planes)
    return crops.placed(energy, shape, crop, 1)[0], bins


class Score(NamedTuple):
    """Residuals on the device, over the noise."""

    hidden: Array
    telling: Array  # of the misfit: under a cone those of the voxels that were shown, else the same


class Comparison:
    """By hidden voxels, since the others are explained best by a PSF that is too narrow."""

    def __init__(
        self,
        backend: Backend,
        source: ImageSource,
        detector: Detector,
        model: OpticalModel,
        part: tuple[crops.Crop, tuple[int, ...]],
    ) -> None:
        self._model, self._xp, (box, bins) = model, backend.xp, part
        miniature = Miniature.of(source, box, bins, detector)
        self.noise_share = miniature.noise_share
        self._shape, size = miniature.signal.shape[1:], model.arguments["voxel_size"]
        planes = self._shape[0] * bins[0]
        self._share = planes / source.shape[1]
        # From the stack's middle to the miniature's, in the latter's planes.
        self._middle = (box[0].start + (planes - source.shape[1]) / 2) / bins[0]
        self._stated = {k: v for k, v in model.arguments.items() if k not in ("shape", OVER_DEPTH)}
        self._medium = model.find_medium()
        if self._medium:  # the depth may be one that a single PSF cannot have
            self._stated["depth"] = 0.0
        self._stated |= {"voxel_size": tuple(np.multiply(size, bins).tolist())}
        self._stated |= {"stack_shape": self._shape}
        psf = model.function(**self._stated)
        self._cone = radial_model(psf)
        self.has_cone = self._cone is not None
        # Every candidate is sampled alike, so that the misfit changes smoothly.
        self._partition = self._cone and partition_for(self._cone)
        if not self._cone:
            depth, *lateral = psf.shape  # aberration draws a PSF out along z
            self._stated["shape"] = depth // 2 * 4 + 1, *lateral
        reach = zip(find_reach(detector.correlation), bins, strict=True)
        hidden, apart = held_out(self._shape, tuple(r if r < 0 else r // n for r, n in reach), 0)
        self._fit, self._judge = (
            MiniatureFit(
                backend, replace(miniature, signal=np.where(gap, np.nan, miniature.signal))
            )
            for gap in (hidden, ~apart)
        )
        self._blurs: dict[frozenset[tuple[str, float]], Blur] = {}
        blur = self._find_blur({})
        cells = blur.margin_cells()  # a cone is told by its haze, much of which comes from there
        self._cells = cells if self._cone else coarsen(cells, blur.kernel)
        self._stops: tuple[int, ...] = _STOPS

    def settle(self, errors: Values) -> Score:
        """Scores these, and finds how long candidates must run lest the quickest should win."""
        if not self._cone:
            return self.score(errors)
        before, predictions = math.inf, []
        for predicted in self._run(errors, _CONE_STOPS):
            predictions.append(predicted)
            if (error := float((self._judge.residuals(predicted) ** 2).sum())) > _LEVEL * before:
                break
            before = error
        self._stops = _CONE_STOPS[: len(predictions)]
        return self._rate(predictions)

    def score(self, errors: Values) -> Score:
        return self._rate(list(self._run(errors, self._stops)))

    def _rate(self, predictions: list[Array]) -> Score:
        rows = self._xp.stack(list(map(self._judge.residuals, predictions)))
        # Each candidate's best predictions are averaged, which evens out their swings.
        squares = (rows * rows).sum(axis=1)
        odds = self._xp.exp((1 - squares / (squares.min() + 1e-30)) * _SHARPNESS)
        hidden = (rows * (odds / odds.sum())[:, None]).sum(axis=0)
        return Score(hidden, self._fit.residuals(predictions[-1]) if self._cone else hidden)

    def _run(self, errors: Values, stops: tuple[int, ...]) -> Iterator[Array]:
        instrument = Instrument(self._find_blur(errors), Grid(), "open", 1, self._cells)
        depth = self._share * np.linspace(-0.5, 0.5, self._shape[0])[None, :, None, None]
        gains = np.exp(-errors.get("bleaching", 0.0) * depth)
        problem = self._fit.pose(instrument, _METHOD, gains)
        for count, estimate in enumerate(islice(_METHOD.steps(problem), stops[-1]), 1):
            if count in stops:
                yield self._fit.predict(problem, estimate)

    def _find_blur(self, errors: Values) -> Blur:
        key = frozenset(item for item in errors.items() if item[0] != "bleaching" and item[1])
        if key not in self._blurs:
            self._blurs[key] = self._make_blur(errors)
        return self._blurs[key]

    def _make_blur(self, errors: Values) -> Blur:
        errors = self._medium | errors
        optics, function = apply_errors(self._stated, errors), self._model.function
        if "sample" in errors:
            last = self._shape[0] - 1
            nodes = np.linspace(0, last, 3 + 2 * (last * optics["voxel_size"][0] > 16))
            planes = nodes - last / 2 + self._middle
            psfs = medium.model_depths(
                function, optics, errors["middle"], planes, self._model.flipped
            )
        else:
            psfs = [function(**optics)]
        parts: list[Blur] = []
        for kernels in zip(*(self._sample(psf, errors) for psf in psfs), strict=True):
            if len(kernels) == 1:
                parts.append(UniformBlur(kernels[0]))
                continue
            shares = np.diag(medium.weigh_depths(psfs))[..., None, None]
            mixture = GridMixture((nodes, np.zeros(1), np.zeros(1)), shares)
            parts.append(VaryingBlur(kernels[1], np.array(kernels), mixture, self._shape))
        return ConeBlur.of(self._partition, parts) if self._partition and parts[1:] else parts[0]

    def _sample(self, psf: PSF, errors: Values) -> list[np.ndarray]:
        """Its core and any shells."""
        if self._cone and self._partition and (tried := radial_model(psf)):
            return self._partition.kernels(replace(self._cone, intensity=tried.intensity))
        # A wider PSF predicts a coarse specimen better, so the specimen has a grain of its own.
        sizes = np.divide(self._stated["voxel_size"], find_period(self._stated) / 2)
        return [_widen(psf.data, errors.get("grain", 0.0) / sizes**2)]


def _widen(kernel: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """By the discrete Gaussian, whose variance is right however small it is."""
    from scipy import ndimage, special

    for axis, variance in enumerate(variances if variances.any() else ()):
        taps = special.ive(np.arange(-4, 5), variance)
        kernel = ndimage.convolve1d(kernel, taps, axis, mode="constant")
    return kernel / kernel.sum()
