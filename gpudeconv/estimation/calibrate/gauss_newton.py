"""A least-squares fit of a few costly parameters, each of which stays 0 without clear evidence.

SciPy's solvers would spend several times the evaluations, and keep no Jacobian for that test.
"""

import math
from collections.abc import Callable, Mapping
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from gpudeconv.backend import Array, Backend, numbers

Values = dict[str, float]  # what is left out is 0
Residuals = Callable[[list[Values]], list[Array]]  # several at once take less time

MOST_STEPS = 6
_SETTLED = 0.06  # of all that has been gained
_PRIOR = 3.0  # residuals' standard deviations, for an error of one spread
# Shares of the misfit. Right optics gain up to 0.5 % from any change; see bench/constants.py.
CLEAR_GAIN = 0.015
_SLIGHT, _NEEDED = 0.4, 0.12  # of that, what a step must promise, and each unknown


class Unknown(NamedTuple):
    step: float  # of the finite difference
    spread: float  # the size of a plausible error
    least: float
    most: float


class _Point(NamedTuple):
    values: Values
    residuals: Array  # on the device
    misfit: float


def supported_fit(
    residuals: Residuals,
    unknowns: Mapping[str, Unknown],
    backend: Backend,
    start: Values | None = None,
    clear: float = CLEAR_GAIN,
    steps: int = MOST_STEPS,
    rival: float = math.inf,
) -> tuple[Values, float, float]:
    """The values that the data support, and the mean squared residual without and with them.

    Without a `start`, all stay 0 unless that falls by the share `clear`. It gives up where
    twice the gain that the slopes promise would not beat the `rival` misfit.
    """

    def evaluate(*places: Values) -> list[_Point]:
        found = residuals(list(places))
        misfits = _mean_products(backend, [(each, each) for each in found])
        return list(map(_Point, places, found, misfits.tolist()))

    (first,) = (current,) = evaluate(start or {})
    active, stated = dict(unknowns), first.misfit
    settled: dict[str, Array] = {}  # their slopes still hold, when the others get their turn
    for step in range(steps if unknowns and stated else 0):
        local = _Linearised(backend, residuals, active, current, settled)
        if 2 * (promised := local.least(list(active))[1]) - current.misfit > rival:
            break
        if promised > (1 - _SLIGHT * clear) * current.misfit:
            if len(active) == len(unknowns):
                break
            active, settled = dict(unknowns), local.slopes
            continue
        # Slopes are costly, so those that do not help wait until the others have settled.
        useful = local.needed(_NEEDED * clear)
        if settled.keys() >= {*useful}:
            break
        active = {name: unknowns[name] for name in active if name in {*useful, *current.values}}
        before, settled = current.misfit, {}
        current = _along(evaluate, current, local.least(list(active))[0], active)
        if before / current.misfit <= (stated / current.misfit) ** _SETTLED:
            if len(local.slopes) == len(unknowns) or step > steps - 3:
                break
            active, settled = dict(unknowns), local.slopes
    if current is first and not start:
        return {}, stated, stated
    if unknowns and stated and {*(kept := local.needed(_NEEDED * clear))} < current.values.keys():
        (fewer,) = evaluate(local.least(kept)[0])
        current = fewer if fewer.misfit < (1 + clear) * current.misfit else current
    if not start and current.misfit >= (1 - clear) * stated:
        return {}, stated, stated
    return {name: value for name, value in current.values.items() if value}, stated, current.misfit


def _along(
    evaluate: Callable[..., list[_Point]],
    start: _Point,
    target: Values,
    unknowns: Mapping[str, Unknown],
) -> _Point:
    """The best of a few steps towards `target` and past it, as the slopes are mostly too steep."""

    def moved(share: float) -> Values:
        ends = {name: (start.values.get(name, 0.0), target[name]) for name in unknowns}
        wanted = {name: old + share * (new - old) for name, (old, new) in ends.items()}
        return {name: min(max(wanted[name], u.least), u.most) for name, u in unknowns.items()}

    for shares in ((1.0, 1.8), (0.4,)):
        best = min(evaluate(*map(moved, shares)), key=lambda point: point.misfit)
        if best.misfit < start.misfit:
            return best
    return start


def _mean_products(backend: Backend, pairs: list[tuple[Array, Array]]) -> np.ndarray:
    sums = [(first * second).sum(dtype=np.float64) for first, second in pairs]
    return np.array(numbers(backend.xp, sums)) / pairs[0][0].size


class _Linearised:
    """The misfit near a point, as a quadratic form in units of each spread."""

    def __init__(
        self,
        backend: Backend,
        residuals: Residuals,
        unknowns: Mapping[str, Unknown],
        at: _Point,
        known: Mapping[str, Array],
    ) -> None:
        """The `known` slopes are not measured again."""
        values, current, self._unknowns = at.values, at.residuals, unknowns
        steps = {name: each.step for name, each in unknowns.items() if name not in known}
        nearby = [values | {name: values.get(name, 0.0) + step} for name, step in steps.items()]
        self.slopes = dict(known)
        for (name, step), changed in zip(steps.items(), residuals(nearby), strict=True):
            self.slopes[name] = (changed - current).astype(np.float64) / step
        columns = [self.slopes[name] * each.spread for name, each in unknowns.items()]
        moves = (self.slopes[name] * values.get(name, 0.0) for name in unknowns)
        at_zero = current.astype(np.float64) - sum(moves)
        pairs = list(combinations_with_replacement([*columns, at_zero], 2))
        self._products = np.zeros((len(columns) + 1,) * 2)
        upper = np.triu_indices(len(columns) + 1)
        self._products[upper] = self._products.T[upper] = _mean_products(backend, pairs)
        self._prior = _PRIOR**2 * at.misfit / current.size

    def least(self, names: list[str]) -> tuple[Values, float]:
        """The best values if only these may differ from 0, and their misfit."""
        from scipy.optimize import lsq_linear

        if not names:
            return {}, float(self._products[-1, -1])
        chosen = [*(list(self._unknowns).index(name) for name in names), -1]
        products = self._products[np.ix_(chosen, chosen)]
        root = np.linalg.cholesky(products + self._prior * np.eye(len(chosen))).T
        _, spreads, *limits = np.array([self._unknowns[name] for name in names]).T
        found = lsq_linear(root[:, :-1], -root[:, -1], tuple(limits / spreads), "bvls").x
        whole = np.append(found, 1)
        return dict(zip(names, (found * spreads).tolist(), strict=True)), whole @ products @ whole

    def needed(self, share: float) -> list[str]:
        """Those without which the others fit worse by this share."""
        names = list(self._unknowns)
        limit = (1 + share) * self.least(names)[1]
        while len(names) > 1:
            others = ([other for other in names if other != name] for name in names)
            if self.least(rest := min(others, key=lambda each: self.least(each)[1]))[1] > limit:
                break
            names = rest
        return names
