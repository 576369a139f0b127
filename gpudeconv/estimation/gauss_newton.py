"""A least-squares fit of a few costly parameters, each of which stays 0 without clear evidence.

SciPy's solvers would spend several times the evaluations, and keep no Jacobian for that test.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

Values = dict[str, float]  # what is left out is 0
Residuals = Callable[[list[Values]], list[np.ndarray]]  # several at once take less time

_MOST_STEPS = 6
_SETTLED = 0.03  # of all that has been gained
_PRIOR = 3.0  # residuals' standard deviations, for an error of one spread
# Shares of the misfit. Right optics gain up to 0.5 % from any change; see bench/constants.py.
CLEAR_GAIN, _SLIGHT_GAIN = 0.015, 0.003


class Unknown(NamedTuple):
    step: float  # of the finite difference
    spread: float  # the size of a plausible error
    least: float
    most: float


def supported_fit(
    residuals: Residuals, unknowns: Mapping[str, Unknown]
) -> tuple[Values, float, float]:
    """The values that the data support, and the mean squared residual without and with them."""
    values: Values = {}
    (current,) = residuals([values])
    names, stated = list(unknowns), _misfit(current)
    for _ in range(_MOST_STEPS if names and stated else 0):
        local = _Linearised(residuals, {name: unknowns[name] for name in names}, values, current)
        target, expected = local.least(names)
        if not values and expected > (1 - _SLIGHT_GAIN) * stated:
            break
        moved, trial = _along(residuals, values, target, current, unknowns)
        gain, values, current = _misfit(current) - _misfit(trial), moved, trial
        if gain <= _SETTLED * (stated - _misfit(current)):
            break
    if _misfit(current) >= (1 - CLEAR_GAIN) * stated:
        return {}, stated, stated
    if len(kept := local.needed()) < len(names):
        fewer = local.least(kept)[0]
        if _misfit(trial := residuals([fewer])[0]) < (1 + CLEAR_GAIN) * _misfit(current):
            values, current = fewer, trial
    return {name: value for name, value in values.items() if value}, stated, _misfit(current)


def _along(
    residuals: Residuals,
    values: Values,
    target: Values,
    current: np.ndarray,
    unknowns: Mapping[str, Unknown],
) -> tuple[Values, np.ndarray]:
    """The best of a few steps towards `target` and past it, as the slopes are mostly too steep."""
    best = values, current

    def moved(share: float) -> Values:
        return {
            name: min(
                max(values.get(name, 0.0) * (1 - share) + share * target[name], u.least), u.most
            )
            for name, u in unknowns.items()
        }

    places = [moved(1.0), moved(1.8)]
    for place, trial in zip(places, residuals(places), strict=True):
        if _misfit(trial) < _misfit(best[1]):
            best = place, trial
    if best[0] is values and _misfit(trial := residuals([moved(0.4)])[0]) < _misfit(current):
        best = moved(0.4), trial
    return best


def _misfit(residuals: np.ndarray) -> float:
    return float(np.mean(residuals**2, dtype=np.float64))


class _Linearised:
    """The misfit near some values, as a quadratic form in units of each spread."""

    def __init__(
        self,
        residuals: Residuals,
        unknowns: Mapping[str, Unknown],
        values: Values,
        current: np.ndarray,
    ) -> None:
        self._unknowns, columns, at_zero = unknowns, [], current.astype(np.float64)
        nearby = [values | {name: values.get(name, 0.0) + u.step} for name, u in unknowns.items()]
        for (name, unknown), changed in zip(unknowns.items(), residuals(nearby), strict=True):
            value, slope = values.get(name, 0.0), (changed - current) / unknown.step
            columns.append(slope * unknown.spread)
            at_zero -= slope * value
        system = np.array([*columns, at_zero])
        self._products = system @ system.T / current.size
        self._prior = _PRIOR**2 * _misfit(current) / current.size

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

    def needed(self) -> list[str]:
        """Those without which the others fit clearly worse."""
        names = list(self._unknowns)
        limit = (1 + CLEAR_GAIN / 3) * self.least(names)[1]
        while len(names) > 1:
            others = ([other for other in names if other != name] for name in names)
            if self.least(rest := min(others, key=lambda each: self.least(each)[1]))[1] > limit:
                break
            names = rest
        return names
