"""How a candidate has scored, checkpoint by checkpoint.

A cost is minus the logarithm of a candidate's odds, so one that costs 1 more is e times less likely
to be the best. Only differences mean anything.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpudeconv.backend import Array

# bench/constants.py shows how the result depends on these.
EVEN_PHOTONS = 3.0  # at which the distance counts half as much as the prediction
LEAST_WEIGHT = 1 / 8  # of the distance, for choices to which predictions are blind
MOST_VOXELS = 6000  # that count as evidence, since no model is exact
_NOTICEABLE, _MOST_STRETCHES = 1.0, 4


def count_evidence(scored: int) -> float:
    """The cost of a loss that is e times higher: half the voxels that judge."""
    return 1 / (2 * (1 / scored + 1 / MOST_VOXELS))


def weigh_distance(photons: float) -> float:
    """Against the prediction, for amounts of smoothing.

    The brighter the image, the more of the distance is the reference's own blur.
    """
    return EVEN_PHOTONS / (photons + EVEN_PHOTONS)


class Verdict(NamedTuple):
    """On a candidate at one checkpoint."""

    iteration: int
    loss: float  # the cost of its predictions' errors, and of the wait
    distance: float  # the cost of its distance from the reference reconstruction
    errors: Array = None  # each bright voxel's share in the former
    weight: float = 1.0  # of the distance

    def cost(self, by_loss: bool = False) -> float:
        return self.loss if by_loss else self.loss + self.weight * self.distance


@dataclass(frozen=True)
class Trial:
    method: Any
    verdicts: list[Verdict]
    usual: int = 0  # checkpoints, at one of which such a candidate is mostly best

    def cost(self, by_loss: bool = False) -> float:
        """With the odds of all its checkpoints added up, which evens out their swings."""
        return -float(np.logaddexp.reduce([-each.cost(by_loss) for each in self.verdicts]))

    def heed_distance(self) -> "Trial":
        weights = (max(each.weight, LEAST_WEIGHT) for each in self.verdicts)
        pairs = zip(self.verdicts, weights, strict=True)
        return replace(self, verdicts=[each._replace(weight=weight) for each, weight in pairs])

    def goes_on(self, rival: float, by_loss: bool) -> bool:
        """To the last usual checkpoint unless it is past its best by any measure.

        Beyond that, if its last stretch mattered, and a few more like it would beat the rival.
        """
        if len(self.verdicts) < max(self.usual - 1, 2):
            return True
        if len(self.verdicts) < self.usual:
            return max(map(self._measure_gain, (False, True))) > -_NOTICEABLE
        gain, last = self._measure_gain(by_loss), self.verdicts[-1].cost(by_loss)
        return gain > _NOTICEABLE and last - _MOST_STRETCHES * gain < rival

    def _measure_gain(self, by_loss: bool) -> float:
        *earlier, last = (each.cost(by_loss) for each in self.verdicts)
        return min(earlier) - last

    def count_iterations(self, by_loss: bool = False) -> float:
        """The geometric mean of its checkpoints, by their odds."""
        costs = [each.cost(by_loss) for each in self.verdicts]
        return math.exp(average([math.log(each.iteration) for each in self.verdicts], costs))


def average(values: Sequence[float], costs: Sequence[float]) -> float:
    return float(np.average(values, weights=np.exp(min(costs) - np.array(costs))))
