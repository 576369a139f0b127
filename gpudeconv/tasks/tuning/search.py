"""Walking from a first guess to the settings that score best."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from gpudeconv.methods import Method

_ALPHA_STEP, _MOST_ALPHA_STEPS = 2.5, 5
_CONTRAST_STEP, _MOST_CONTRAST_STEPS = 2.5, 2
# A lower contrast, or the edge tensor, smooths less at the same alpha. Trials make up for that,
# so that they compare kinds of smoothing rather than amounts.
_ALPHA_WITH_CONTRAST, _ALPHA_WITH_EDGE = 1.7, 2.0


def search(
    guess: Method, free: set[str], score: Callable[[Method], tuple[float, int]], cautious: bool
) -> Method:
    """`guess` has a value for every setting but, perhaps, its iterations.

    A `cautious` search keeps the structure and never raises alpha: where whole patches are hidden,
    scores reward filling them in, which smears spots.
    """
    free = free - {"structure", "contrast"} if cautious else free
    seen = {guess: score(guess)}
    best: Any = guess

    def improves(alpha: float = 1.0, **changes: Any) -> bool:
        nonlocal best
        if "alpha" in free:
            changes["alpha"] = _rounded(best.alpha * alpha)
        candidate = replace(best, **changes)
        if candidate not in seen:
            seen[candidate] = score(candidate)
        better = seen[candidate][0] < seen[best][0]
        best = candidate if better else best
        return better

    def other_structure() -> bool:
        if best.structure == "edge":
            return improves(1 / _ALPHA_WITH_EDGE, structure="fibre")
        return improves(_ALPHA_WITH_EDGE, structure="edge")

    if "structure" in free:
        other_structure()
    if "alpha" in free:
        steps = 0
        for factor in (_ALPHA_STEP, 1 / _ALPHA_STEP)[cautious:]:
            while steps < _MOST_ALPHA_STEPS and improves(factor):
                steps += 1
            if steps:
                break
        if steps and "structure" in free:
            other_structure()
    if "contrast" in free:
        for power in (-1, 1):
            start = best
            for _ in range(_MOST_CONTRAST_STEPS):
                contrast = _rounded(best.contrast * _CONTRAST_STEP**power)
                if not improves(_ALPHA_WITH_CONTRAST**-power, contrast=contrast):
                    break
            if best != start:
                break
    return replace(best, iterations=seen[best][1])


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
