"""Judging a method on crops, by voxels that it was not shown. The arrays stay on the device."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice, starmap
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from gpudeconv.backend import Array, get_backend, numbers
from gpudeconv.estimation.holdout import find_reach, held_out
from gpudeconv.estimation.inspect.patterns import MEDIAN_SQUARE
from gpudeconv.estimation.progress import Advance, step_counter
from gpudeconv.estimation.tune.haze import core_of, haze
from gpudeconv.estimation.tune.runs import (
    MOST_ITERATIONS,
    PATIENT,
    checkpoints,
    own_count,
    pace,
    plan_checkpoints,
    price,
    read_back,
    run_in_step,
)
from gpudeconv.estimation.tune.sample import Sample
from gpudeconv.estimation.tune.scores import (
    LEAST_WEIGHT,
    Trial,
    Verdict,
    count_evidence,
    weigh_distance,
)
from gpudeconv.execution.instrument import Instrument
from gpudeconv.execution.recording import Recording
from gpudeconv.execution.request import Request
from gpudeconv.execution.source import Chunk
from gpudeconv.methods import (
    InverseProblem,
    Method,
    RichardsonLucy,
    completed,
    needs,
)
from gpudeconv.methods.heavy_ball import HeavyBallRL
from gpudeconv.methods.intensities import brightest_neighbour
from gpudeconv.methods.regularised import rolls
from gpudeconv.operators.margins import coarsen
from gpudeconv.operators.measuring import widths

_PLAIN, _FWHM = HeavyBallRL(), 2.355  # a Gaussian's, in standard deviations
_REFERENCE_SPAN = 2  # the reference averages from the best-predicting iteration to this times it
_BRIGHT = 0.05  # of the highest prediction
_OVERSHOOT = -0.12  # of the PSF's variance
_LEAST_SCORED = 100  # voxels; fewer say nothing
_USUAL_ROUNDS, _USUAL_PLAIN = 6, 17  # of candidates; and iterations, to the best plain prediction
_PATIENCE = 2  # checkpoints without progress
_LEAST_PROGRESS = 1e-3  # of the plain error
_PLAIN_STEADY = 50  # iterations, from which on its score no longer swings


class _Score(NamedTuple):
    """On the device."""

    iteration: int
    sums: Array  # the weighted squared error of the predictions, and the squared distance
    errors: Array


@dataclass
class _Crop:
    chunk: Chunk
    optics: Instrument
    hidden: np.ndarray
    apart: np.ndarray  # hidden, sharing no noise with what is shown, and no outlier
    outliers: np.ndarray
    scored: tuple[Array, ...]  # the indices of those that lie away from the edge
    inner: tuple[slice, ...]  # of the result
    weights: Any  # of that


class Trials:
    """Intensities are in units of the sample's brightness."""

    def __init__(self, request: Request, sample: Sample, advance: Advance | None = None) -> None:
        self._step, backend = step_counter(advance, _USUAL_ROUNDS), get_backend(request.device)
        self._request, self._backend, self.xp, self.sample = request, backend, backend.xp, sample
        self._levels, unit = sample.levels, sample.brightness
        reach = find_reach(sample.detector.correlation)
        self._pedestal = sample.levels.depth / unit + 0.002
        self._crops, step, observed = [], request.optics.upsample, []
        for seed, (chunk, outliers) in enumerate(zip(sample.chunks, sample.outliers, strict=True)):
            hidden, apart = held_out(chunk.image.shape[1:], reach, seed)
            apart = apart & ~outliers & ~np.isnan(chunk.image)
            inner, scored = self._inner(hidden.shape), np.zeros(apart.shape, bool)
            scored[inner] = apart[inner]
            observed.append((chunk.image - chunk.background)[scored] / unit)
            margins = [part.start * k for part, k in zip(inner[1:], (step, 1, 1), strict=True)]
            result = (inner[0], *(slice(margin, -margin or None) for margin in margins))
            optics = request.optics.within(sample.regions[seed])
            places = tuple(map(backend.asarray, np.nonzero(scored)))
            weights = self._weigh_object(chunk, outliers, result)
            self._crops.append(
                _Crop(chunk, optics, hidden, apart, outliers, places, result, weights)
            )
        values = np.concatenate(observed).astype(np.float64)
        self.has_evidence = values.size >= _LEAST_SCORED and np.ptp(values) > 0
        self._observed = backend.asarray(values)
        self._evidence = count_evidence(max(values.size, 1))
        self._haze: Any = 0.0  # at the scored voxels, if it is taken as known
        self.speed = 1.0  # iterations of the true problem that one here is worth

    def calibrate(self, without_haze: bool) -> "Trials":
        """Find the noise and the voxels' weights, by plain Richardson-Lucy.

        Gives the trials to search with: these, or quicker ones with a cone's core.
        """
        method, xp = self._request.method, self.xp  # for its PSF and its noise model
        self._plain = RichardsonLucy() if needs(method).signed else method
        problems = [self._problem(c, ~c.hidden & ~c.outliers, self._plain) for c in self._crops]
        most = PATIENT if without_haze else MOST_ITERATIONS  # the default is not run for longer
        best, self.plain_iterations, estimates = self._predict_plainly(problems, most)
        hazes = list(map(haze, problems, estimates)) if without_haze else [None]
        # Past its best, a prediction gets too sharp, unless the object is as fine as can be.
        self.is_strained = self._regress_blur(problems, estimates) > _OVERSHOOT
        del problems, estimates
        squares = (best - self._observed) ** 2
        usual = best <= 1
        sums = [
            xp.median(squares),
            (squares * usual).sum(),
            ((best + self._pedestal) * usual).sum(),
        ]
        median, total, light = numbers(xp, sums)
        self.variance, self.gain = median / MEDIAN_SQUARE, (total + 1e-30) / (light or 1)
        floor = self.sample.levels.depth / self.sample.brightness
        # As `Evidence` counts them.
        self.photons = 1 / (self.sample.detector.sharing * self.gain * (1 + floor))
        # Midway between the squared error, by which results are judged, and the likelihood.
        self._weights = 1 / xp.sqrt(best + self._pedestal) / xp.maximum(best, 1) ** 2
        self._bright = xp.nonzero(best > _BRIGHT * xp.minimum(xp.quantile(best, 0.999), 1))[0]
        # With the core alone this is quicker, but chooses the wrong kind of smoothing more often.
        self._references = list(map(self._reference, self._crops))
        self._step()
        return self if hazes[0] is None else self._with_known(hazes)

    def _regress_blur(self, problems: list[InverseProblem], estimates: list[Array]) -> float:
        """By what share of the PSF's variance the prediction is more blurred than the data."""
        xp, optics, parts = self.xp, self._request.optics, []
        sigmas = np.array(widths(optics.kernel)) / (optics.upsample, 1, 1) / _FWHM
        for crop, problem, estimate in zip(self._crops, problems, estimates, strict=True):
            field, bend = problem.blur.forward(estimate), 0.0
            for axis, sigma in enumerate(sigmas.tolist(), 1):
                for step in (-1, 1):
                    places = list(crop.scored)
                    places[axis] = xp.clip(places[axis] + step, 0, field.shape[axis] - 1)
                    bend = bend + sigma**2 / 2 * (field[crop.scored] - field[tuple(places)])
            parts.append(bend * (problem.unit / self.sample.brightness))
        bends, predicted = xp.concatenate(parts), self._predicted(problems, estimates)
        weighted = bends / (predicted + self._pedestal) / xp.maximum(predicted, 1) ** 2
        sums = (weighted * (self._observed - predicted)).sum(), (weighted * bends).sum()
        total, norm = numbers(xp, list(sums))
        return total / (norm or 1)

    def _predict_plainly(
        self, problems: list[InverseProblem], most: int
    ) -> tuple[Array, float, list[Array]]:
        """The best prediction of the hidden voxels, its iteration, and the last estimates."""

        def score(estimates: list[Array]) -> tuple[Array, tuple[Array, list[Array]]]:
            predicted = self._predicted(problems, estimates)
            # A GPU runs on before the verdict is read, and the estimates change.
            kept = [e.copy() for e in estimates] if self._backend.asynchronous else estimates
            return ((predicted - self._observed) ** 2).sum(), (predicted, kept)

        least, stale, iterations = math.inf, 0, 0.0
        run = run_in_step(_PLAIN, problems, checkpoints(own_count(_PLAIN, most)))
        for count, squares, kept in read_back(self._backend, run, score, _USUAL_PLAIN):
            predicted, estimates = kept
            if (error := float(squares) + 1e-30) < least * (1 - _LEAST_PROGRESS):
                least, stale, best, iterations = error, 0, predicted, count * pace(_PLAIN)
            elif (stale := stale + 1) == _PATIENCE or iterations >= _PLAIN_STEADY:
                break
        return best, iterations, estimates

    def _weigh_object(self, chunk: Chunk, outliers: np.ndarray, inner: tuple[slice, ...]) -> Any:
        """1, but less around what is brighter than the specimen, whose errors count by share."""
        from scipy import ndimage

        optics = self._request.optics
        signal = np.where(outliers, 0, np.nan_to_num(chunk.image - chunk.background))
        excess = ndimage.uniform_filter(signal, (1, 1, 3, 3)) / self.sample.brightness
        if excess.max() < 1.01 or not optics.blur.aligned:
            return 1.0
        spans = np.ceil(np.divide(widths(optics.kernel), (optics.upsample, 1, 1)))
        excess = ndimage.maximum_filter(excess.clip(1), (1, *(2 * spans + 1).astype(int)))
        planes = np.arange((excess.shape[1] - 1) * optics.upsample + 1) // optics.upsample
        return self._backend.asarray((excess[:, planes][inner] ** -2).astype(self._request.dtype))

    def _with_known(self, hazes: list[Array]) -> "Trials":
        quick, backend = copy.copy(self), self._backend
        quick._crops = []
        for crop, known in zip(self._crops, hazes, strict=True):
            optics, quick.speed = core_of(crop.optics)
            own = crop.chunk.background
            background = known + (own if isinstance(own, float) else backend.asarray(own))
            chunk = crop.chunk._replace(background=background)
            quick._crops.append(replace(crop, optics=optics, chunk=chunk))
        scored = [known[crop.scored] for crop, known in zip(self._crops, hazes, strict=True)]
        quick._haze = backend.xp.concatenate(scored) / self.sample.brightness
        return quick

    def run(self, methods: list[Method], rival: float, by_loss: bool = False) -> list[Trial]:
        """Each until its cost stops falling, or cannot come down to the rival's."""
        trials, room = [], self.sample.room
        for start in range(0, len(methods), room):
            runs = list(map(self._start, methods[start : start + room]))
            trials += [trial for trial, _ in runs]
            while runs:  # the device is waited for once a stretch
                stretches = self._backend.map(lambda run: next(run[1], []), runs)
                sums = [each.sums for stretch in stretches for each in stretch]
                read = iter(self._backend.to_host(self.xp.stack(sums)) if sums else ())
                for (trial, _), stretch in zip(runs, stretches, strict=True):
                    for score, own in zip(stretch, read, strict=False):
                        if trial.goes_on(rival, by_loss):
                            trial.verdicts.append(self._judge(trial.method, score, own))
                going = zip(runs, stretches, strict=True)
                runs = [run for run, more in going if more and run[0].goes_on(rival, by_loss)]
            self._step()
        return trials

    def _start(self, method: Method) -> tuple[Trial, Iterator[list[_Score]]]:
        """A GPU is not waited for before the last usual checkpoint, but it is judged alike."""
        usual, further = plan_checkpoints(
            method, self.plain_iterations, self.speed, self.count_settled(method)
        )
        first = len(usual) if self._backend.asynchronous else max(len(usual) - 1, 2)
        return Trial(method, [], len(usual)), self._score_stretches(method, usual + further, first)

    def count_settled(self, method: Method) -> int:
        """The iterations after which no candidate gains any more."""
        return own_count(
            method, min(max(8 * self.plain_iterations, 200), MOST_ITERATIONS) / self.speed
        )

    def excess(self, trial: Trial, rival: Trial) -> float:
        """By how many standard errors it predicts the bright voxels worse, for photon noise.

        On the faint ones, a background that is a little too high favours any PSF with less in its
        tails.
        """
        ours, theirs = (min(each.verdicts, key=attrgetter("loss")) for each in (trial, rival))
        gaps = (ours.errors - theirs.errors) * self._weights[self._bright]
        total, squares = numbers(self._backend.xp, [gaps.sum(), (gaps * gaps).sum()])
        return total / (math.sqrt(squares) or 1)

    def isolated_share(self, method: Method) -> float:
        """Of the result's energy, what lies in voxels twice as bright as all their neighbours."""
        xp, problems, sums = self._backend.xp, self._problems(method), []
        ((_, estimates),) = run_in_step(method, problems, [method.iterations or 1])
        for crop, problem, estimate in zip(self._crops, problems, estimates, strict=True):
            result = self._object(crop, problem, estimate)
            squares = result * result
            alone = result > 2 * brightest_neighbour(xp, result)
            sums.append(xp.stack([(squares * alone).sum(), squares.sum()]))
        isolated, total = self._backend.to_host(sum(sums)).tolist()
        return isolated / (total + 1e-30)

    def _reference(self, crop: _Crop) -> Array:
        """A restoration from the hidden voxels alone.

        It is noisy, but its noise is independent of any candidate's. So the distance to it ranks
        candidates as the distance to the truth does, also in the fine detail to which
        prediction is all but blind.
        """
        problem = self._problem(crop, crop.apart, self._plain)
        last = own_count(_PLAIN, min(_REFERENCE_SPAN * self.plain_iterations, PATIENT))
        steps = sorted({math.ceil(last / _REFERENCE_SPAN**power) for power in (0, 1 / 2, 1)})
        results = (
            self._object(crop, problem, e) for _, (e,) in run_in_step(_PLAIN, [problem], steps)
        )
        return sum(results) / len(steps)

    def _score_stretches(
        self, method: Method, stops: list[int], first: int
    ) -> Iterator[list[_Score]]:
        """At the `first` few checkpoints, and then at one more each time."""
        problems, finish = self._problems(method), completed(method).finish

        def score(iteration: int, estimates: list[Array]) -> _Score:
            finished = [finish(*pair) for pair in zip(problems, estimates, strict=True)]
            errors = self._weights * (self._predicted(problems, finished) - self._observed) ** 2
            distance: Any = 0.0
            for index, crop in enumerate(self._crops):
                gap = self._object(crop, problems[index], finished[index]) - self._references[index]
                distance = distance + (gap * gap).sum(dtype=np.float64)
            return _Score(iteration, self.xp.stack([errors.sum(), distance]), errors[self._bright])

        scores = starmap(score, run_in_step(method, problems, stops))
        yield list(islice(scores, first))
        yield from ([each] for each in scores)

    def _judge(self, method: Method, score: _Score, sums: np.ndarray) -> Verdict:
        logs = np.log(np.nan_to_num(sums, nan=1e300, posinf=1e300) + 1e-30)
        logs[0] += price(method, score.iteration * self.speed)
        loss, distance = (self._evidence * logs).tolist()
        # Only the default's smoothing holds down the noise that predictions do not see.
        weight = weigh_distance(self.photons) if rolls(method) else LEAST_WEIGHT
        return Verdict(score.iteration, loss, distance, score.errors, weight)

    def _problems(self, method: Method) -> list[InverseProblem]:
        return [self._problem(crop, ~crop.hidden, method) for crop in self._crops]

    def _problem(self, crop: _Crop, shown: np.ndarray, method: Method) -> InverseProblem:
        chunk = crop.chunk._replace(mask=np.broadcast_to(shown, crop.chunk.image.shape))
        optics = replace(crop.optics, cells=coarsen(crop.optics.cells, crop.optics.kernel))
        recording = Recording.of(self._backend, optics, chunk, self._request.dtype, self._levels)
        return recording.into_problem(method)

    def _predicted(self, problems: list[InverseProblem], estimates: list[Array]) -> Array:
        xp = self._backend.xp
        parts = [
            problem.blur.forward(estimate)[crop.scored] * (problem.unit / self.sample.brightness)
            for crop, problem, estimate in zip(self._crops, problems, estimates, strict=True)
        ]
        return xp.maximum(xp.concatenate(parts).astype(np.float64), 0) + self._haze

    def _object(self, crop: _Crop, problem: InverseProblem, estimate: Array) -> Array:
        return problem.result(estimate)[crop.inner] * (crop.weights / self.sample.brightness)

    def _inner(self, shape: tuple[int, ...]) -> tuple[slice, ...]:
        """Near a crop's edge, results depend on what lies outside, which converges slowly."""
        optics = self._request.optics
        spans = np.array(widths(optics.kernel)) / (optics.upsample, 1, 1)
        margins = [min(math.ceil(0.8 * s), size // 6) for s, size in zip(spans, shape, strict=True)]
        return slice(None), *(slice(m, size - m) for m, size in zip(margins, shape, strict=True))
