"""Walking from a first guess to the settings that score best."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from gpudeconv.estimation.tuning.guesses import rounded
from gpudeconv.estimation.tuning.verdicts import Trial
from gpudeconv.methods import AnisotropicRL

ALPHA_STEP, _MOST_ALPHA_STEPS = 2.5, 5
_CONTRAST_STEP, _MOST_CONTRAST_STEPS = 2.5, 3
_BETA_STEP, _MOST_BETA_STEPS = 8.0, 4
# The first is the narrowest Gaussian that can be moved by part of a voxel and keep its width.
GRAINS = (0.52, 0.64, 0.8, 1.05, 1.45, 2.0)
# A lower contrast, the edge tensor or a finer grain smooths less at the same alpha. Trials make up
# for that, so that they compare kinds of smoothing rather than amounts.
_ALPHA_WITH_CONTRAST, _ALPHA_WITH_EDGE, _ALPHA_WITH_GRAIN = 1.7, 2.0, 1.4

TIE = 1.0  # standard errors

Run = Callable[[Any, Trial | None], Trial]


def search(
    guess: Any, free: set[str], run: Run, cautious: bool, sharper: bool, finest: float
) -> Trial:
    """`guess` has a value for every setting but, perhaps, its iterations and its grain.

    A `cautious` search keeps the structure and never smooths more: where whole patches are
    hidden, scores reward filling them in, which smears spots. Without `sharper`, it never
    smooths less than the guess. `finest` is the grain that it starts from.
    """
    free = free - {"structure", "contrast", "grain"} if cautious else free
    if "grain" in free:
        guess = replace(guess, grain=finest, **rounded(alpha=guess.alpha / 3))
    walk = _Walk(guess, "alpha" in free, run)
    if "beta" in free and guess.robust:
        walk.beta()
    if "grain" in free:
        walk.grain()
    if "structure" in free:
        walk.structure()
    if "alpha" in free:
        walk.alpha(smoother=not cautious, sharper=sharper)
    if "contrast" in free and not isinstance(guess, AnisotropicRL):
        walk.contrast()
    return walk.best


def coarser(method: Any, steps: int = 1) -> Any:
    """With a later grain, and as much smoothing in all; None if there is none."""
    if (index := GRAINS.index(method.grain) + steps) >= len(GRAINS):
        return None
    alpha = method.alpha / _ALPHA_WITH_GRAIN**steps
    return replace(method, grain=GRAINS[index], **rounded(alpha=alpha))


class _Walk:
    """Moves `best` along one setting at a time. Of candidates that tie, the smoother wins."""

    def __init__(self, guess: Any, alpha_is_free: bool, run: Run) -> None:
        self.best, self._run, self._alpha_is_free = run(guess, None), run, alpha_is_free
        self._leader = self.best

    def structure(self) -> None:
        self._improves(1 / _ALPHA_WITH_EDGE, structure="fibre")

    def alpha(self, smoother: bool, sharper: bool) -> None:
        def step(factor: float) -> bool:
            return self._improves(factor, 1 if factor > 1 else -1)

        # With a grain, a wish for ever less smoothing is one for a finer grain or a narrower PSF.
        most = 2 if getattr(self.best.method, "grain", None) else _MOST_ALPHA_STEPS
        self._either_way(
            {ALPHA_STEP: _MOST_ALPHA_STEPS * smoother, 1 / ALPHA_STEP: most * sharper}, step
        )

    def contrast(self) -> None:
        def step(power: float) -> bool:
            change = rounded(contrast=self.best.method.contrast * _CONTRAST_STEP**power)
            # Total variation's diffusivity is Charbonnier's over the contrast.
            scaled = self.best.method.penaliser == "total-variation"
            factor = _CONTRAST_STEP**scaled / _ALPHA_WITH_CONTRAST
            return self._improves(factor**power, **change)

        self._either_way(dict.fromkeys((-1.0, 1.0), _MOST_CONTRAST_STEPS), step)

    def beta(self) -> None:
        def step(factor: float) -> bool:  # which also weakens the pull of the data
            return self._improves(factor**0.25, **rounded(beta=self.best.method.beta * factor))

        self._either_way({1 / _BETA_STEP: _MOST_BETA_STEPS}, step)

    def grain(self) -> None:
        while (candidate := coarser(self.best.method)) and self._beats_the_best(candidate, 1):
            pass

    def _either_way(self, limits: dict[float, int], step: Callable[[float], bool]) -> None:
        """In the first direction that improves, up to its number of steps."""
        for direction, most in limits.items():
            if most and step(direction):
                all(step(direction) for _ in range(most - 1))
                return

    def _improves(self, alpha: float, smoother: int = 0, /, **changes: Any) -> bool:
        if self._alpha_is_free:
            changes |= rounded(alpha=self.best.method.alpha * alpha)
        return self._beats_the_best(replace(self.best.method, **changes), smoother)

    def _beats_the_best(self, candidate: Any, smoother: int) -> bool:
        """`smoother` is 1 for a candidate that is, and -1 for one that is sharper."""
        # Ties count from the least score so far, so that they cannot add up.
        rival = self._leader if smoother > 0 else self.best
        trial = self._run(candidate, self.best)
        better = trial.score < rival.score + smoother * TIE * trial.score_error(rival)
        # Less smoothing also predicts better by fitting the PSF's error. The reference does not.
        if better and (smoother >= 0 or trial.verdict.distance < rival.verdict.distance):
            self.best, self._leader = trial, min(self._leader, trial, key=lambda each: each.score)
        return self.best is trial
