"""The PSF at each depth of a medium that is not the immersion's, with the light that it costs."""

import math
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from gpudeconv._findings import listen
from gpudeconv.optics.base import PSF
from gpudeconv.optics.mirroring import mirrored
from gpudeconv.optics.models.objective import Objective, wavelength
from gpudeconv.optics.models.zernike import TERMS
from gpudeconv.optics.varying import PSFGrid
from gpudeconv.optics.wide import radial_model

_PATH_STEP, _MOST_DEPTHS = 1.0, 16  # between modelled depths, in micrometres of the rim's path


class DepthPSFs(PSFGrid):
    """Where one PSF is asked of it, such as its `fwhm`, the middle one answers."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._each[len(self._each) // 2], name)


def _make_lens(optics: Mapping[str, Any], depth: float) -> Objective:
    return Objective.of(optics["na"], optics["immersion"], optics["sample"], depth, True)


def find_stretch(optics: Mapping[str, Any]) -> float:
    """How much longer a distance along z looks than it is, since the rays are refracted."""
    light = wavelength("emission", optics.get("emission") or optics["excitation"])
    return _measure_stretch(_make_lens(optics, 10.0), light)


@lru_cache(16)  # many candidates of a fit share their medium
def _measure_stretch(lens: Objective, light: float) -> float:
    return 1 + lens.focal_shift(light) / lens.depth


def count_depths(optics: Mapping[str, Any], travel: float) -> int:
    """How many PSFs it takes over so many micrometres."""
    path = travel * _make_lens(optics, 0.0).path_difference
    return min(math.ceil(path / _PATH_STEP / 2) * 2, _MOST_DEPTHS) + 1


def model_at_depth(model: Callable[..., PSF], depth: float, optics: Mapping[str, Any]) -> PSF:
    """A negative depth lies before the cover glass: there the planes run towards it."""
    if depth >= 0:
        return model(**{**optics, "depth": depth})
    # Mirroring must turn the medium's aberration alone, so the lens's own is turned twice.
    turned = {"depth": -depth, "spherical": -optics.get("spherical", 0.0)}
    if terms := optics.get("zernike"):
        turned["zernike"] = {n: w if TERMS[n][1] % 2 else -w for n, w in terms.items()}
    return mirrored(model(**{**optics, **turned}))


def model_depths(
    model: Callable[..., PSF],
    optics: Mapping[str, Any],
    middle: float,
    planes: np.ndarray,
    flipped: bool = False,
) -> list[PSF]:
    """At these `planes`, counted from the one at the signed depth `middle`. All have one shape.

    `flipped` says that `model` is mirrored already.
    """
    depths = middle + planes * optics["voxel_size"][0] / find_stretch(optics)
    depths, farthest = -depths if flipped else depths, int(abs(depths).argmax())
    deepest = model_at_depth(model, depths[farthest], optics)
    optics = optics if radial_model(deepest) else {**optics, "shape": deepest.shape}
    with listen():  # the same warnings again
        return [
            deepest if index == farthest else model_at_depth(model, depth, optics)
            for index, depth in enumerate(depths.tolist())
        ]


def find_middle(optics: Mapping[str, Any], reversed_z: bool) -> float:
    """The signed depth of the middle plane, from the `depth` of the one nearest the glass."""
    half = (optics["stack_shape"][0] - 1) / 2 * optics["voxel_size"][0] / find_stretch(optics)
    return (optics.get("depth", 0.0) + half) * (-1 if reversed_z else 1)


def model_medium(
    model: Callable[..., PSF], optics: Mapping[str, Any], reversed_z: bool, flipped: bool = False
) -> DepthPSFs:
    """Unlike `over_depth`, it takes a `depth` below 0, for a stack that starts in the glass."""
    last = max(optics["stack_shape"][0] - 1, 1)
    positions = np.linspace(0, last, max(count_depths(optics, last * optics["voxel_size"][0]), 3))
    middle = find_middle(optics, reversed_z)
    psfs = model_depths(model, optics, middle, positions - last / 2, flipped)
    grid = DepthPSFs(psfs, [positions], voxel_size=optics["voxel_size"])  # type: ignore[arg-type]
    grid._light = weigh_depths(psfs)
    return grid


def weigh_depths(psfs: list[PSF]) -> np.ndarray:
    """The light of each over the middle one's. A cone loses none, and a pinhole does."""
    light = np.array([psf._light for psf in psfs])
    return light / np.interp((len(light) - 1) / 2, range(len(light)), light)
