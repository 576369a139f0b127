"""Judging a method on crops, by voxels that it was not shown. The arrays stay on the device."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any

import numpy as np

from gpudeconv.backend import Array, Backend, numbers
from gpudeconv.estimation.noise import MEDIAN_SQUARE
from gpudeconv.estimation.progress import Advance, step_counter
from gpudeconv.estimation.tuning.faults import Faults
from gpudeconv.estimation.tuning.haze import core_of, haze
from gpudeconv.estimation.tuning.holdout import held_out
from gpudeconv.estimation.tuning.runs import (
    MOST_ITERATIONS,
    checkpoints,
    own_count,
    pace,
    price,
    read_back,
    run_in_step,
)
from gpudeconv.estimation.tuning.verdicts import Trial, Verdict
from gpudeconv.execution.instrument import Instrument
from gpudeconv.execution.recording import Recording
from gpudeconv.execution.request import Request
from gpudeconv.execution.source import Chunk
from gpudeconv.methods import InverseProblem, Method, RichardsonLucy, completed, filled, needs
from gpudeconv.methods.heavy_ball import HeavyBallRL
from gpudeconv.methods.intensities import Levels, brightest_neighbour
from gpudeconv.operators.measuring import widths

_PLAIN = HeavyBallRL()
_REFERENCE_SPAN = 5  # the reference averages from the best-predicting iteration to this times it
_BRIGHT = 0.05  # of the highest prediction
_LEAST_SCORED = 100  # voxels; fewer say nothing
_PRUNING_FACTOR = 3  # a candidate ends if so many more of its last gain would not make it the best
_USUAL_RUNS, _USUAL_PLAIN = 10, 17  # candidates; and iterations, to the best plain prediction
_PATIENCE = 2  # checkpoints without progress
_LEAST_PROGRESS = 1e-3  # of the plain error
_STEADY, _PLAIN_STEADY = 200, 50  # iterations, from which on scores no longer swing
_LONG_REFERENCE = 250  # iterations, beyond which its span is halved
_LEAST_GAIN = 0.001  # of the score, from one checkpoint to the next


@dataclass
class _Crop:
    chunk: Chunk
    optics: Instrument
    hidden: np.ndarray
    apart: np.ndarray  # hidden, sharing no noise with what is shown, and no outlier
    outliers: np.ndarray
    scored: tuple[Array, ...]  # the indices of those that lie away from the edge
    inner: tuple[slice, ...]  # of the result


class Trials:
    """Intensities are in units of the peak."""

    def __init__(
        self,
        request: Request,
        backend: Backend,
        chunks: list[Chunk],
        regions: list[tuple[slice, ...]],
        faults: Faults,
        levels: Levels,
        advance: Advance | None = None,
    ) -> None:
        self._step = step_counter(advance, _USUAL_RUNS)
        self._request, self._backend, self._levels = request, backend, levels
        self._pedestal = levels.depth / levels.peak + 0.002
        self._crops, step, observed = [], request.optics.upsample, []
        for seed, (chunk, outliers) in enumerate(zip(chunks, faults.suspect, strict=True)):
            hidden, apart = held_out(chunk.image.shape[1:], faults.reach, seed)
            apart = apart & ~outliers & ~np.isnan(chunk.image)
            inner, scored = self._inner(hidden.shape), np.zeros(apart.shape, bool)
            scored[inner] = apart[inner]
            observed.append((chunk.image - chunk.background)[scored] / levels.peak)
            margins = [part.start * k for part, k in zip(inner[1:], (step, 1, 1), strict=True)]
            result = (inner[0], *(slice(margin, -margin or None) for margin in margins))
            optics = request.optics.within(regions[seed])
            places = tuple(map(backend.asarray, np.nonzero(scored)))
            self._crops.append(_Crop(chunk, optics, hidden, apart, outliers, places, result))
        values = np.concatenate(observed).astype(np.float64)
        self.has_evidence = values.size >= _LEAST_SCORED and np.ptp(values) > 0
        self._observed = backend.asarray(values)
        self._haze: Any = 0.0  # at the scored voxels, if it is taken as known
        self.speed = 1.0  # iterations of the true problem that one here is worth

    def calibrate(self, psf_scale: float, without_haze: bool) -> "Trials":
        """With the PSF at this size, find the noise, the voxels' weights and the references.

        Gives the trials to search with: these, or quicker ones with a cone's core.
        """
        method, xp = self._request.method, self._backend.xp  # for its PSF and its noise model
        signed = needs(method).signed
        self._plain = RichardsonLucy() if signed else filled(method, psf_scale=psf_scale)
        self._posed: tuple[Any, list[InverseProblem]] = None, []
        problems = [self._problem(c, ~c.hidden & ~c.outliers, self._plain) for c in self._crops]
        least, stale, self.plain_iterations = math.inf, 0, 0.0
        steps = checkpoints(own_count(_PLAIN, MOST_ITERATIONS))

        def scores(estimates: list[Array]) -> tuple[Array, tuple[Array, list[Array]]]:
            predicted = self._predicted(problems, estimates)
            # A GPU runs on before the verdict is read, and the estimates change.
            kept = [e.copy() for e in estimates] if self._backend.asynchronous else estimates
            return ((predicted - self._observed) ** 2).sum(), (predicted, kept)

        run = read_back(self._backend, run_in_step(_PLAIN, problems, steps), scores, _USUAL_PLAIN)
        for iteration, squares, (predicted, last) in run:
            estimates = last
            if (error := float(squares) + 1e-30) < least * (1 - _LEAST_PROGRESS):
                least, stale, best = error, 0, predicted
                self.plain_iterations = iteration * pace(_PLAIN)
            elif (stale := stale + 1) == _PATIENCE or self.plain_iterations >= _PLAIN_STEADY:
                break
        hazes = list(map(haze, problems, estimates)) if without_haze else [None]
        problems.clear()
        del run, estimates, last
        sums = [xp.median((best - self._observed) ** 2), (best + self._pedestal).sum()]
        median, total = numbers(xp, sums)
        self.variance, self.gain = median / MEDIAN_SQUARE, least / total
        # Midway between the squared error, by which results are judged, and the likelihood.
        self._weights = 1 / xp.sqrt(best + self._pedestal)
        self._bright = xp.nonzero(best > _BRIGHT * xp.quantile(best, 0.999))[0]
        self._references = list(map(self._reference, self._crops))
        self._step()
        return self if hazes[0] is None else self._with_known(hazes)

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
        quick._haze = backend.xp.concatenate(scored) / self._levels.peak
        return quick

    def release(self) -> None:
        """Free the arrays of the last candidate."""
        self._posed = None, []

    def run(self, method: Method, rival: Trial | None = None, by_loss: bool = False) -> Trial:
        """Until its score, or its loss, stops falling or cannot catch up with the rival's."""
        measure = attrgetter("by_loss" if by_loss else "score")
        target = rival and min(rival.verdicts, key=measure)
        verdicts, curve, stale = [], [math.inf], 0
        for verdict in self._verdicts(
            method, target.iteration if target else self.plain_iterations
        ):
            verdicts.append(verdict)
            curve.append(measure(verdict))
            gain = min(curve[:-1]) - curve[-1]
            # Early scores swing, so only a candidate that has had as long can be beaten.
            late = target and verdict.iteration >= target.iteration
            beaten = late and min(curve) - _PRUNING_FACTOR * max(gain, 0) > measure(target)
            # The next stretch would gain less than this one, and cost more.
            rise = price(method, 4 / 3 * verdict.iteration) - verdict.price
            stale = 0 if gain > _LEAST_GAIN + rise else stale + 1
            steady = verdict.iteration * max(pace(method), 1) >= _STEADY
            patience = 1 if steady else _PATIENCE + by_loss  # the loss alone swings for longer
            if beaten or stale >= patience:
                break
        self._step()
        return Trial(method, verdicts)

    def _checkpoints(self, method: Method) -> list[int]:
        if method.iterations is not None:
            return [min(method.iterations, MOST_ITERATIONS // 3)]
        first = self.plain_iterations / 4 / max(pace(method), 1) / self.speed
        return [step for step in checkpoints(self.settled(method)) if step >= first]

    def settled(self, method: Method) -> int:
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
        return total / (math.sqrt(squares) or 1.0)

    def isolated_share(self, method: Method) -> float:
        """Of the result's energy, what lies in voxels twice as bright as all their neighbours."""
        xp, problems, sums = self._backend.xp, self._problems(method), []
        ((_, estimates),) = run_in_step(method, problems, [method.iterations or 1])
        for problem, estimate in zip(problems, estimates, strict=True):
            result = problem.result(estimate)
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
        span = _REFERENCE_SPAN * self.plain_iterations
        last = own_count(_PLAIN, min(span, max(span / 2, _LONG_REFERENCE)))
        first = round(self.plain_iterations / pace(_PLAIN))
        steps = [step for step in checkpoints(last) if step >= first] or [last]
        results = (
            self._object(crop, problem, e) for _, (e,) in run_in_step(_PLAIN, [problem], steps)
        )
        return sum(results) / len(steps)

    def _verdicts(self, method: Method, expected: float) -> Iterator[Verdict]:
        """`expected` is about how many iterations it will be given."""
        problems, finish = self._problems(method), completed(method).finish

        def scores(estimates: list[Array]) -> tuple[Array, Array]:
            finished = [finish(*pair) for pair in zip(problems, estimates, strict=True)]
            errors = self._weights * (self._predicted(problems, finished) - self._observed) ** 2
            distance: Any = 0.0
            for index, crop in enumerate(self._crops):
                gap = self._object(crop, problems[index], finished[index]) - self._references[index]
                distance = distance + (gap * gap).sum(dtype=np.float64)
            return self._backend.xp.stack([errors.sum(), distance]), errors[self._bright]

        run = run_in_step(method, problems, self._checkpoints(method))
        for iteration, sums, errors in read_back(self._backend, run, scores, expected):
            loss, distance = np.where(np.isfinite(sums), sums + 1e-30, np.inf).tolist()
            yield Verdict(iteration, loss, distance, errors, price(method, iteration))

    def _problems(self, method: Method) -> list[InverseProblem]:
        if self._posed[0] != (wanted := needs(method)):
            self.release()
            self._posed = (
                wanted,
                [self._problem(crop, ~crop.hidden, method) for crop in self._crops],
            )
        return self._posed[1]

    def _problem(self, crop: _Crop, shown: np.ndarray, method: Method) -> InverseProblem:
        chunk = crop.chunk._replace(mask=np.broadcast_to(shown, crop.chunk.image.shape))
        recording = Recording.of(
            self._backend, crop.optics, chunk, self._request.dtype, self._levels
        )
        return recording.into_problem(method)

    def _predicted(self, problems: list[InverseProblem], estimates: list[Array]) -> Array:
        xp = self._backend.xp
        parts = [
            problem.blur.forward(estimate)[crop.scored] * (problem.unit / self._levels.peak)
            for crop, problem, estimate in zip(self._crops, problems, estimates, strict=True)
        ]
        return xp.maximum(xp.concatenate(parts).astype(np.float64), 0) + self._haze

    def _object(self, crop: _Crop, problem: InverseProblem, estimate: Array) -> Array:
        return problem.result(estimate)[crop.inner] / self._levels.peak

    def _inner(self, shape: tuple[int, ...]) -> tuple[slice, ...]:
        """Near a crop's edge, results depend on what lies outside, which converges slowly."""
        optics = self._request.optics
        spans = np.array(widths(optics.kernel)) / (optics.upsample, 1, 1)
        margins = [min(math.ceil(0.8 * s), size // 6) for s, size in zip(spans, shape, strict=True)]
        return slice(None), *(slice(m, size - m) for m, size in zip(margins, shape, strict=True))
