"""How a candidate has scored, checkpoint by checkpoint."""

import math
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from gpudeconv.backend import Array

# bench/constants.py shows how the result depends on these two.
PREDICTION_WEIGHT = 8.0
TOLERANCE = 0.002  # of the score, within which a run is stopped


class Verdict(NamedTuple):
    """On a candidate at one checkpoint. Lower is better."""

    iteration: int
    loss: float  # the weighted squared error of its predictions
    distance: float  # from the reference reconstruction, squared
    errors: Array  # each bright voxel's share in the loss
    price: float = 0.0  # of the user's time, in the score's units

    @property
    def score(self) -> float:
        return math.log(self.distance) + self.by_loss

    @property
    def by_loss(self) -> float:
        return PREDICTION_WEIGHT * math.log(self.loss) + self.price


@dataclass(frozen=True)
class Trial:
    method: Any
    verdicts: list[Verdict]

    @property
    def verdict(self) -> Verdict:
        """The best-scoring one."""
        return min(self.verdicts, key=attrgetter("score"))

    @property
    def score(self) -> float:
        return self.verdict.score

    def score_error(self, other: "Trial") -> float:
        """The standard error of the difference between their scores."""
        gaps = self.verdict.errors - other.verdict.errors
        return PREDICTION_WEIGHT * math.sqrt(float((gaps * gaps).sum())) / self.verdict.loss

    def stopped(self, tolerance: float) -> Any:
        """The method, stopped once it scores within `tolerance` of its best."""
        if self.method.iterations is not None:
            return self.method
        steps = [verdict.iteration for verdict in self.verdicts]
        behind = np.array([verdict.score for verdict in self.verdicts]) - self.score
        first = int(np.argmax(behind <= tolerance))
        count = float(steps[first])
        if first and math.isfinite(behind[first - 1]):
            share = (behind[first - 1] - tolerance) / (behind[first - 1] - behind[first])
            count = steps[first - 1] ** (1 - share) * count**share
        return replace(self.method, iterations=math.ceil(count))
