"""Judging a method on crops, by voxels that it was not shown."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from gpudeconv.backend import Array, Backend
from gpudeconv.methods import Method, Problem, RichardsonLucy
from gpudeconv.methods.intensities import Levels
from gpudeconv.psf._measuring import widths
from gpudeconv.tasks.feed import Piece
from gpudeconv.tasks.recording import Recording
from gpudeconv.tasks.request import Request

MOST_ITERATIONS = 1000
_HELD_OUT = 0.2
_WITNESS_SPAN = 5  # the witness averages from the best-predicting iteration to this many times it
_PREDICTION_WEIGHT = 1.5
_PATIENCE = 2  # checkpoints without progress
_LEAST_PROGRESS = 1e-4


def checkpoints(last: int) -> list[int]:
    """Iterations a third apart: the only ones at which a GPU is waited for."""
    steps = {round(3 * (4 / 3) ** k) for k in range(40)}
    return [*sorted(step for step in steps if step < 0.9 * last), last]


def held_out(
    shape: tuple[int, ...], reach: tuple[int, ...], seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The voxels to hide, and among them those that share no noise with any that is shown."""
    rng, sides = np.random.default_rng(seed), [2 * r + 2 if r else 1 for r in reach]
    hidden = rng.random([-(-n // side) for n, side in zip(shape, sides, strict=True)]) < _HELD_OUT
    inner = np.ones((), bool)
    for axis, (size, side, r) in enumerate(zip(shape, sides, reach, strict=True)):
        hidden = hidden.take(np.arange(size) // side, axis)
        within = np.arange(size) % side
        inner = np.logical_and.outer(inner, (within >= r) & (within < side - r))
    return hidden, hidden & inner


@dataclass
class _Crop:
    problem: Problem  # on the voxels that are shown
    scored: np.ndarray
    observed: np.ndarray  # the signal at the scored voxels
    inner: tuple[slice, ...]  # of the result
    witness: np.ndarray | None = None


class Trials:
    """Scores are sums of logarithms; lower is better. Intensities are in units of the peak."""

    def __init__(
        self,
        request: Request,
        backend: Backend,
        pieces: list[Piece],
        suspect: list[np.ndarray],
        reach: tuple[int, ...],
        levels: Levels,
    ) -> None:
        self._request, self._backend, self._levels = request, backend, levels
        self._lift = levels.depth / levels.peak + 0.002
        self._crops, splits = [], []
        for seed, (piece, outliers) in enumerate(zip(pieces, suspect, strict=True)):
            present = ~np.isnan(piece.image)
            hidden, apart = held_out(piece.image.shape[1:], reach, seed)
            inner = self._inner(hidden.shape)
            scored = np.zeros(present.shape, bool)
            scored[inner] = (present & ~outliers & apart)[inner]
            observed = (piece.image - piece.background)[scored].astype(np.float64) / levels.peak
            step = request.optics.upsample
            result = (
                inner[0],
                slice(inner[1].start * step, (inner[1].stop - 1) * step + 1),
                *inner[2:],
            )
            self._crops.append(
                _Crop(self._problem(piece, ~hidden & ~outliers), scored, observed, result)
            )
            splits.append((piece, hidden, apart & ~outliers, outliers))
        self.scored = sum(crop.observed.size for crop in self._crops)
        self._splits = splits

    def calibrate(self) -> bool:
        """Find the noise and the witnesses. False if the crops are featureless."""
        if not any(crop.observed.size and np.ptp(crop.observed) > 0 for crop in self._crops):
            return False
        best, stale = math.inf, 0
        for iteration, estimates in self._run(RichardsonLucy(), MOST_ITERATIONS):
            predictions = [
                self._predicted(c, e) for c, e in zip(self._crops, estimates, strict=True)
            ]
            error = sum(
                ((p - c.observed) ** 2).sum() for c, p in zip(self._crops, predictions, strict=True)
            )
            stale = 0 if error < best * (1 - _LEAST_PROGRESS) else stale + 1
            if not stale:
                best, self.plain_iterations = error, iteration
                self.gain = error / sum((p + self._lift).sum() for p in predictions)
            if stale == _PATIENCE:
                break

        # A restoration from the hidden voxels alone is noisy, but its noise is independent. So the
        # distance to it ranks results as the distance to the truth does, in the object's own
        # terms, where prediction is all but blind to fine detail.
        last = min(_WITNESS_SPAN * self.plain_iterations, MOST_ITERATIONS)
        wanted = [step for step in checkpoints(last) if step >= self.plain_iterations]
        for crop, (piece, hidden, apart, outliers) in zip(self._crops, self._splits, strict=True):
            problem, total = self._problem(piece, apart), 0
            for iteration, estimate in enumerate(islice(RichardsonLucy()._steps(problem), last), 1):
                if iteration in wanted:
                    total = total + self._object(problem, estimate, crop)
            crop.witness = total / np.float32(len(wanted))
            del problem
            if outliers.any():  # the candidates must cope with them, as the final run will
                crop.problem = self._problem(piece, ~hidden)
        return self.gain > 0

    def score(self, method: Method) -> tuple[float, int]:
        """The best score, and its iteration. A method that states its iterations is judged there."""
        if method.iterations is not None:
            last = min(method.iterations, MOST_ITERATIONS // 3)
            *_, (_, estimates) = self._run(method, last, [last])
            return self._score(method, estimates), method.iterations
        slow = getattr(method, "scheme", "") != "accelerated"
        last = max(8 * self.plain_iterations, 120) * (5 if slow else 1)
        best, stale = (math.inf, 1), 0
        steps = [
            s for s in checkpoints(min(last, MOST_ITERATIONS)) if s >= self.plain_iterations / 3
        ]
        for iteration, estimates in self._run(method, steps[-1], steps):
            score = self._score(method, estimates)
            stale = 0 if score < best[0] - _LEAST_PROGRESS else stale + 1
            best = (score, iteration) if not stale else best
            if stale == _PATIENCE:
                break
        return best

    def _run(
        self, method: Method, last: int, stops: list[int] | None = None
    ) -> Iterator[tuple[int, list[Array]]]:
        runs, stops = (
            [method._completed()._steps(crop.problem) for crop in self._crops],
            stops or checkpoints(last),
        )
        for iteration, estimates in enumerate(islice(zip(*runs, strict=True), last), 1):
            if iteration in stops:
                yield iteration, list(estimates)

    def _score(self, method: Method, estimates: list[Array]) -> float:
        from scipy.special import kl_div

        deviance = distance = 1e-30
        for crop, estimate in zip(self._crops, estimates, strict=True):
            finished = method._completed()._finish(crop.problem, estimate)
            gap = self._object(crop.problem, finished, crop) - crop.witness
            distance += float(np.sum(gap * gap, dtype=np.float64))
            counts = np.maximum(crop.observed + self._lift, 0)
            deviance += kl_div(counts, self._predicted(crop, finished) + self._lift).sum()
        score = math.log(distance) + _PREDICTION_WEIGHT * math.log(deviance)
        return score if math.isfinite(score) else math.inf

    def _problem(self, piece: Piece, shown: np.ndarray) -> Problem:
        request, mask = self._request, np.broadcast_to(shown, piece.image.shape)
        recording = Recording.of(
            self._backend, request.optics, piece._replace(mask=mask), request.dtype, self._levels
        )
        return recording.into_problem(request.method)

    def _predicted(self, crop: _Crop, estimate: Array) -> np.ndarray:
        blurred = self._backend.to_host(crop.problem.blur.forward(estimate))[crop.scored]
        return np.maximum(blurred.astype(np.float64), 0) * (crop.problem.unit / self._levels.peak)

    def _object(self, problem: Problem, estimate: Array, crop: _Crop) -> np.ndarray:
        return self._backend.to_host(problem.result(estimate))[crop.inner] / self._levels.peak

    def _inner(self, shape: tuple[int, ...]) -> tuple[slice, ...]:
        """Near a crop's edge, results depend on what lies outside, which converges slowly."""
        optics = self._request.optics
        spans = np.array(widths(optics.kernel)) / (optics.upsample, 1, 1)
        margins = [
            min(math.ceil(0.8 * span), size // 6) for span, size in zip(spans, shape, strict=True)
        ]
        return slice(None), *(slice(m, size - m) for m, size in zip(margins, shape, strict=True))
