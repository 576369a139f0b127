"""The three schemes that the regularised Richardson-Lucy methods share.

All three settle where   descent(u) + alpha A u = 0,
or, on v = sqrt(u), where   v descent(u) + alpha A v = 0.
"""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

from gpudeconv import _checks
from gpudeconv._errors import ArgumentError
from gpudeconv.backend import Array, Rule
from gpudeconv.methods.base import Check, Method
from gpudeconv.methods.problem import Problem
from gpudeconv.methods.richardson_lucy import RichardsonLucy, momenta
from gpudeconv.regularisers import Diffusion


def _relaxation(name: str, value: Any) -> float:
    if _checks.positive(name, value) > 1:
        raise ArgumentError(f"{name} must be at most 1, not {value}: the sweeps would diverge.")
    return float(value)


@dataclass(frozen=True, repr=False)
class RegularisedRL(Method):
    _: KW_ONLY
    scheme: str = "accelerated"
    alpha: float | None = None
    contrast: float | None = None
    robust: bool | None = None
    beta: float | None = None
    tau: float = 1.5
    omega: float = 0.8
    sweeps: int = 2
    peak: float | None = None

    _CHECKS: ClassVar[Mapping[str, Check]] = {
        **RichardsonLucy._CHECKS,
        "alpha": _checks.non_negative,
        "contrast": _checks.positive,
        "robust": _checks.flag,
        "beta": _checks.positive,
        "omega": _relaxation,
        "sweeps": _checks.integer,
        "peak": _checks.positive,
    }
    _LAG: ClassVar[int] = 1  # the accelerated scheme steers the diffusion once in this many steps

    @abstractmethod
    def _diffusion(self, problem: Problem) -> Diffusion: ...

    @property
    def _on_root(self) -> bool:
        return False

    @property
    def _beta(self) -> float | None:
        return self.beta if self.robust else None

    def _steps(self, problem: Problem) -> Iterator[Array]:
        if self.scheme == "accelerated":
            return self._accelerated(problem)
        return self._classic(problem) if self.scheme == "classic" else self._semi_implicit(problem)

    def _finish(self, problem: Problem, estimate: Array) -> Array:
        # Smoothing sqrt(u) loses light. A plain step puts it back where the data say it was.
        return problem.corrected(estimate, self._beta) if self._on_root else estimate

    def _classic(self, problem: Problem) -> Iterator[Array]:
        """Sign splitting: equation (25) of Persch 2013."""
        xp, root, beta = problem.backend.xp, self._on_root, self._beta
        estimate, diffusion = problem.image_start(), self._diffusion(problem)
        divergence, spare = problem.empty(), problem.empty()
        roots = problem.empty() if root else None
        sensitivity = problem.sensitivity if beta is None else problem.empty()
        weights = None if beta is None else xp.empty_like(problem.data)
        while True:
            smoothed = xp.sqrt(estimate, out=roots) if root else estimate
            diffusion.steer(smoothed, [divergence, spare])
            diffusion.divergence(divergence, smoothed)
            descent = problem.descent(estimate, beta)
            if beta is not None:
                xp.copyto(spare, descent)
                descent = spare
                problem.robust_sensitivity(sensitivity, weights, beta)
            fields = [estimate, descent, sensitivity, divergence]
            problem.backend.pointwise("sign_split_step", fields, self._alpha, root)
            yield estimate

    def _semi_implicit(self, problem: Problem) -> Iterator[Array]:
        """Equations (31) to (38) of Persch 2013."""
        xp, root = problem.backend.xp, self._on_root
        estimate, diffusion = problem.image_start(), self._diffusion(problem)
        spare, weight, source = problem.empty(), problem.empty(), problem.empty()
        rule = Rule.POISSON_ROOT if root else Rule.POSITIVE
        while True:
            diffusion.steer(xp.sqrt(estimate, out=spare) if root else estimate, [weight, source])
            fields = [weight, source, estimate, problem.descent(estimate, self._beta)]
            problem.backend.pointwise("semi_implicit_system", fields, self.tau, root)
            estimate, spare = diffusion.relax(
                estimate, spare, weight, source, rule, self._alpha, self.omega, self.sweeps
            )
            if root:
                estimate *= estimate
            yield estimate

    def _accelerated(self, problem: Problem) -> Iterator[Array]:
        """Momentum on a step that minimises Richardson-Lucy's surrogate plus the regulariser."""
        pointwise, root = problem.backend.pointwise, self._on_root
        estimate, diffusion = problem.smooth_start(), self._diffusion(problem)
        ahead, spare, source = estimate.copy(), problem.empty(), problem.empty()
        scratch = problem.backend.xp.empty_like(estimate[:1])
        weight, rule = problem.sensitivity, Rule.POISSON_ROOT if root else Rule.POISSON
        for step, momentum in enumerate(momenta()):
            descent = problem.descent(ahead, self._beta)
            pointwise("poisson_system", [source, ahead, descent, weight], root)
            if step % self._LAG == 0:
                diffusion.steer(ahead, [spare, scratch])
            ahead, spare = diffusion.relax(
                ahead, spare, weight, source, rule, self._alpha, self.omega, self.sweeps
            )
            pointwise("extrapolate", [estimate, ahead], momentum, root)
            yield estimate

    @property
    def _alpha(self) -> float:
        assert self.alpha is not None
        return self.alpha

    def _fields(self) -> tuple[int, int]:
        """The object fields and data volumes of the scheme, without its diffusion."""
        robust, root = bool(self.robust), self._on_root
        if self.scheme == "classic":
            return 3 + robust + 2 * root, 2 * robust
        return 4 + root, robust
