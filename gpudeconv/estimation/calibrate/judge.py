"""Ranking and fitting errors of the optics, on one miniature of the stack."""

import math
from collections.abc import Callable

import numpy as np

from gpudeconv.backend import Array, Backend, numbers
from gpudeconv.estimation.calibrate.comparison import Comparison, Score, choose_part
from gpudeconv.estimation.calibrate.gauss_newton import (
    CLEAR_GAIN,
    MOST_STEPS,
    Unknown,
    Values,
    supported_fit,
)
from gpudeconv.estimation.calibrate.model import OVER_DEPTH, OpticalModel
from gpudeconv.estimation.inspect.detector import Detector
from gpudeconv.estimation.progress import Advance, step_counter
from gpudeconv.execution.source import ImageSource
from gpudeconv.execution.statistics import ImageStatistics
from gpudeconv.optics.wide import radial_model

_USUAL_CANDIDATES = 30
_GRAINS = 0.3, 1.0, 3.0  # variances, in squares of half the finest period
_CLEAR_PREDICTION, _BY_CHANCE = 0.006, 10  # a share of the error; and over the voxels that count


class Judge:
    """A thick specimen's cone is wider than any crop, so it can take the `whole` field, binned."""

    def __init__(
        self,
        backend: Backend,
        source: ImageSource,
        found: ImageStatistics,
        detector: Detector,
        model: OpticalModel,
        advance: Advance | None,
        whole: bool,
        start: Values | None = None,
    ) -> None:
        self._backend, self._step = backend, step_counter(advance, _USUAL_CANDIDATES)
        upright = {k: v for k, v in model.arguments.items() if k not in (OVER_DEPTH, "depth")}
        self.has_cone = bool(radial_model(model.function(**upright)))
        parts = [
            choose_part(source.shape[1:], found.energy, model.arguments, self.has_cone, each)
            for each in (False, whole)
        ]
        self.is_fine = parts[0][1][1:] == parts[1][1][1:]  # whether its pixels are a crop's
        self._comparison = Comparison(backend, source, detector, model, parts[1])
        self.noise_share = self._comparison.noise_share
        self.known: Values = {}  # errors that every candidate has
        self._grain, start = 0.0, start or {}
        self._scores = {self._identify(start): self._comparison.settle(start)}
        (least,), squares = self.measure([start]), self.residuals([start])[0] ** 2
        # Where a few bright voxels make up the error, chance moves it as if there were no others.
        (fourth,) = numbers(backend.xp, [(squares * squares).sum(dtype=np.float64)])
        by_chance = _BY_CHANCE * fourth / ((least * squares.size) ** 2 or 1)
        self.clear = max(CLEAR_GAIN if self.has_cone else _CLEAR_PREDICTION, by_chance)
        if not self.has_cone:
            for grain in _GRAINS:
                if (error := self.measure([{"grain": grain - self._grain}])[0]) >= least:
                    break
                least, self._grain = error, grain

    def residuals(self, candidates: list[Values]) -> list[Array]:
        """On the hidden voxels."""
        return [score.hidden for score in self._score(candidates)]

    def _score(self, candidates: list[Values]) -> list[Score]:
        keys = list(map(self._identify, candidates))
        new = [key for key in dict.fromkeys(keys) if key not in self._scores]
        found = self._backend.map(self._comparison.score, list(map(dict, new)))
        self._scores |= zip(new, found, strict=True)
        for _ in new:
            self._step()
        return [self._scores[key] for key in keys]

    def measure(self, candidates: list[Values]) -> list[float]:
        """Their mean squared errors on the hidden voxels."""
        return numbers(
            self._backend.xp,
            [(r * r).sum(dtype=np.float64) / max(r.size, 1) for r in self.residuals(candidates)],
        )

    def measure_misfit(self, errors: Values) -> float:
        residuals = self._score([errors])[0].telling
        return float((residuals * residuals).sum()) / max(residuals.size, 1)

    def fit(
        self,
        unknowns: dict[str, Unknown],
        start: Values | None = None,
        place: Callable[[Values], Values] = dict,
        steps: int = MOST_STEPS,
        doubt: Callable[[Values], float] | None = None,
        rival: float = math.inf,
    ) -> tuple[Values, float]:
        """`place` turns the unknowns' values into errors of the optics.

        The misfit of less plausible errors is raised by a share, the square of their `doubt`.
        """

        def residuals(candidates: list[Values]) -> list[Array]:
            found = self.residuals(errors := list(map(place, candidates)))
            if doubt is None:
                return found
            xp = self._backend.xp
            pairs = zip(found, map(doubt, errors), strict=True)
            return [xp.concatenate([r, xp.sqrt((r * r).sum(keepdims=True)) * d]) for r, d in pairs]

        if grain := self._grain:  # a wider PSF must be free to take its place
            unknowns = {"grain": Unknown(grain / 5, grain, -grain, grain)} | unknowns
        values, _, misfit = supported_fit(
            residuals, unknowns, self._backend, start, self.clear, steps, rival
        )
        return values, misfit / (1 + doubt(place(values)) ** 2) if doubt else misfit

    def _identify(self, errors: Values) -> tuple[tuple[str, float], ...]:
        errors = self.known | errors | {"grain": errors.get("grain", 0.0) + self._grain}
        return tuple(sorted(item for item in errors.items() if item[1]))
