"""Explaining an image that asks for the finest grain: by a narrower PSF, or by single voxels.

An object under a PSF that is too wide looks like a finer object under the right one. No reference
reconstruction can tell which it is, so the two are compared by their predictions alone.
"""

import math
from dataclasses import replace
from itertools import pairwise
from operator import attrgetter
from typing import Any

from gpudeconv.estimation.tuning.guesses import rounded
from gpudeconv.estimation.tuning.search import ALPHA_STEP, GRAINS, coarser
from gpudeconv.estimation.tuning.trials import Trials
from gpudeconv.estimation.tuning.verdicts import Trial

# Small errors show only over a long step. Later ones are short, as shrinking too far does harm too.
_PSF_SCALES = (0.93, 0.86, 0.83, 0.8, 0.76, 0.72, 0.68, 0.64)
CLEAR = 2.0  # standard errors
SQUEEZE, SQUEEZE_BY_DISTANCE = 0.13, 4.0  # of the score; see bench/constants.py


def is_squeezed(tried: list[Trial]) -> bool:
    """Whether the finest grain scored far better than the next, as if the object had no width."""
    pairs = ((a, b) for a, b in pairwise(tried) if b.method.grain > a.method.grain)
    finest, following = next(pairs, tried[:1] * 2)
    farther = math.log(following.verdict.distance / finest.verdict.distance)
    return following.score - finest.score + SQUEEZE_BY_DISTANCE * farther > SQUEEZE


def narrowed(best: Trial, trials: Trials, squeezed: bool) -> Trial | None:
    """A trial with a narrower PSF, if that is the likelier one.

    It must predict clearly better. But where the object is squeezed, a PSF that is too wide does so
    much harm that a tie is enough. There, and once it has been shrunk, the object that goes with
    the narrower PSF is also tried with a coarser grain.
    """
    if not (trial := _one_step_narrower(best, trials)):
        return None
    if (excess := trials.excess(trial, best)) < -CLEAR:
        # Far from the right size, go on at once: a new search costs ten times as much as a step.
        while excess < -2 * CLEAR and (further := _one_step_narrower(trial, trials)):
            if (excess := trials.excess(further, trial)) < -CLEAR:
                trial = further
        return trial
    if not squeezed and best.method.psf_scale == 1:
        return None
    steps = 2 - GRAINS.index(best.method.grain)
    wider = trials.run(coarser(trial.method, steps), best, by_loss=True)
    trial = min(trial, wider, key=lambda each: trials.excess(each, best))
    return trial if trials.excess(trial, best) < (CLEAR / 4 if squeezed else -CLEAR) else None


def _one_step_narrower(start: Trial, trials: Trials) -> Trial | None:
    scale = next((s for s in _PSF_SCALES if s < start.method.psf_scale), None)
    return (
        trials.run(replace(start.method, psf_scale=scale), start, by_loss=True) if scale else None
    )


def without_grain(start: Trial, narrower: Trial, trials: Trials, squeezed: bool) -> Any:
    """A method for an object as fine as the voxels, or None.

    It must beat `start`. Points need only tie with the narrower PSF, as they are evidence
    themselves; anything else must beat it, since that does less harm if it is wrong.
    """
    trial = trials.run(replace(start.method, grain=0.0), narrower, by_loss=True)
    excess, behind = trials.excess(trial, narrower), trials.excess(trial, start)
    if excess > CLEAR / 2 or behind > -CLEAR / 3:
        return None
    settled = trials.settled(trial.method)
    weaker = replace(trial.method, **rounded(alpha=trial.method.alpha / ALPHA_STEP))
    if trials.isolated_share(replace(weaker, iterations=settled // 2)) > 0.5:
        # Points have no neighbours to be smoothed with, and the likelihood alone places them.
        return replace(weaker, alpha=0.0, iterations=settled)
    if not squeezed or excess > -CLEAR / 4 or behind > -CLEAR:
        return None
    other = trials.run(weaker, trial, by_loss=True)
    best = other if trials.excess(other, trial) < CLEAR / 2 else trial
    return replace(best.method, iterations=min(best.verdicts, key=attrgetter("loss")).iteration)
