"""The three schemes that the regularised Richardson-Lucy methods share.

All three settle where   descent(u) + alpha A u = 0,
or, on v = sqrt(u), where   v descent(u) + alpha A v = 0.
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from functools import partial
from itertools import repeat
from typing import Any, ClassVar, Self

from gpudeconv import _checks
from gpudeconv.backend import Array, Rule
from gpudeconv.methods import shared_settings as shared
from gpudeconv.methods.base import (
    Method,
    Needs,
    at_most,
    choice,
    filled,
    setting,
)
from gpudeconv.methods.coarse import coarse_solution
from gpudeconv.methods.heavy_ball import LONGEST_STEP, ball_weights
from gpudeconv.methods.problem import InverseProblem, Robustness
from gpudeconv.methods.richardson_lucy import SCHEMES, momenta
from gpudeconv.regularisers import Diffusion, Regulariser, Smoother

_HEAD_START = 40  # iterations' worth of momentum, for going on from a coarse solution


@dataclass(frozen=True, repr=False)
class RegularisedRL(Method):
    _: KW_ONLY
    scheme: str = choice("accelerated", SCHEMES, "How each step is taken")
    alpha: float | None = shared.alpha()
    contrast: float | None = shared.contrast()
    robust: bool | None = shared.robust()
    beta: float | None = shared.beta()
    tau: float = setting(1.5, _checks.positive, "Step size of the semi-implicit scheme.")
    omega: float | None = setting(None, at_most(1), "Relaxation of the Jacobi sweeps, up to 1.")
    sweeps: int | None = shared.sweeps()
    peak: float | None = shared.peak()
    psf_scale: float | None = setting(
        None, at_most(1), "Shrink the PSF to this share of its width; 1 keeps it as it is."
    )
    grain: float | None = setting(
        None,
        at_most(10, _checks.non_negative),
        "Standard deviation of the blobs that the object is built from.",
        "VOXELS",
    )
    regulariser: Regulariser | None = shared.regulariser()
    step_size: float | None = setting(
        None, at_most(LONGEST_STEP), "Length of the accelerated scheme's steps, from 1 to 3.5."
    )
    coarse_iterations: int | None = setting(
        None,
        partial(_checks.integer, minimum=0),
        "Iterations on binned voxels, before the rest.",
        "N",
    )
    stabiliser: str = choice("persch", ("persch", "welk"), "Form of the robust weight")

    _TENSOR_VOLUMES: ClassVar[int] = 1
    # Accelerated schemes update the diffusivity once in this many steps.
    _LAG: ClassVar[int] = 1
    _BALL_LAG: ClassVar[int] = 1

    @abstractmethod
    def _diffusion(self, problem: InverseProblem) -> Diffusion: ...

    def _smoother(self, problem: InverseProblem) -> Smoother:
        return problem.smoother(self.regulariser) if self.regulariser else self._diffusion(problem)

    @property
    def _on_root(self) -> bool:
        return False

    @property
    def _rolls(self) -> bool:
        wanted = self.step_size not in (None, 1) or bool(self.coarse_iterations)
        return wanted and self.scheme == "accelerated" and self.sweeps in (None, 1)

    @property
    def _robustness(self) -> Robustness | None:
        if not self.robust or self.beta is None:
            return None
        return Robustness(self.beta, self.stabiliser == "welk")

    def _completed(self) -> Self:
        # Momentum needs a sweep that damps the finest oscillation instead of flipping its sign.
        omega, sweeps = (0.6, 1) if self.scheme == "accelerated" else (0.8, 2)
        method = filled(super()._completed(), omega=0.5 if self._rolls else omega, sweeps=sweeps)
        return filled(method, psf_scale=1.0, grain=0.0, step_size=1.0, coarse_iterations=0)

    def steps(self, problem: InverseProblem) -> Iterator[Array]:
        if self.scheme == "semi-implicit":
            return self._semi_implicit(problem)
        if self._rolls and self.coarse_iterations:
            start = coarse_solution(problem, self._rolled, self.coarse_iterations, self.grain or 0)
            return self._rolled(problem, start, _HEAD_START)
        if self._rolls:
            return self._rolled(problem)
        if self.scheme == "accelerated":
            # On the linear scale it runs to convergence, and more friction stops it swinging.
            weights = momenta(3 if self._on_root else 6)
            return self._majorised(problem, problem.start(), weights, self._LAG)
        if self._on_root:  # sign splitting has no stable form there
            return self._majorised(problem, problem.image_start(), repeat(0.0), lag=1)
        return self._sign_splitting(problem)

    def finish(self, problem: InverseProblem, estimate: Array) -> Array:
        # Smoothing sqrt(u) loses light. A plain step puts it back where the data say it was.
        return problem.corrected(estimate, self._robustness) if self._on_root else estimate

    def _sign_splitting(self, problem: InverseProblem) -> Iterator[Array]:
        """Equation (25) of Persch 2013."""
        xp, robust = problem.backend.xp, self._robustness
        estimate, diffusion = problem.image_start(), self._smoother(problem)
        divergence, sensitivity = problem.empty(), problem.sensitivity
        if robust is not None:
            kept, sensitivity, weights = (
                problem.empty(),
                problem.empty(),
                xp.empty_like(problem.data),
            )
        stiffness, weak = self._alpha * diffusion.largest_rate, 0.4 / problem.blur.axes[0].step
        while True:
            diffusion.update_diffusivity(estimate, divergence)
            diffusion.divergence(divergence, estimate)
            descent = problem.descent(estimate, robust)
            if robust is not None:
                xp.copyto(kept, descent)
                descent = kept
                problem.robust_sensitivity(sensitivity, weights, robust.beta)
            fields = [estimate, descent, sensitivity, divergence]
            problem.backend.pointwise("sign_split_step", fields, self._alpha, stiffness, weak)
            yield estimate

    def _semi_implicit(self, problem: InverseProblem) -> Iterator[Array]:
        """Equations (31) to (38) of Persch 2013."""
        xp, root = problem.backend.xp, self._on_root
        estimate, diffusion = problem.image_start(), self._smoother(problem)
        spare, weight, source = problem.empty(), problem.empty(), problem.empty()
        limits = problem.step_limits()
        rule, tau = Rule.POISSON_ROOT if root else Rule.POSITIVE, self.tau / problem.coverage
        while True:
            diffusion.update_diffusivity(xp.sqrt(estimate, out=spare) if root else estimate, weight)
            descent = problem.descent(estimate, self._robustness)
            descent *= limits
            fields = [weight, source, estimate, descent]
            problem.backend.pointwise("semi_implicit_system", fields, tau, root)
            estimate, spare = diffusion.relax(
                estimate, spare, weight, source, rule, *self._relaxation
            )
            if root:
                estimate *= estimate
            yield estimate

    def _majorised(
        self, problem: InverseProblem, estimate: Array, momenta: Iterator[float], lag: int
    ) -> Iterator[Array]:
        """Minimise Richardson-Lucy's surrogate plus the regulariser, then extrapolate."""
        pointwise, root = problem.backend.pointwise, self._on_root
        diffusion = self._smoother(problem)
        if self._fuses(problem):
            weights = ((momentum, 1.0, 1.0) for momentum in momenta)
            yield from self._fused(
                problem, diffusion, estimate.copy(), estimate, estimate, weights, lag
            )
        ahead, spare = estimate.copy(), problem.empty()
        weight, rule = problem.sensitivity, Rule.POISSON_ROOT if root else Rule.POISSON
        for step, momentum in enumerate(momenta):
            source = problem.descent(ahead, self._robustness)
            pointwise("poisson_system", [source, ahead, weight], root)
            if step % lag == 0:
                diffusion.update_diffusivity(ahead, spare)
            ahead, spare = diffusion.relax(ahead, spare, weight, source, rule, *self._relaxation)
            pointwise("extrapolate", [estimate, ahead], momentum, root)
            yield estimate

    def _rolled(
        self, problem: InverseProblem, start: Array = None, head_start: int = 0
    ) -> Iterator[Array]:
        """As `_majorised`, with the steps of a heavy ball."""
        pointwise, root = problem.backend.pointwise, self._on_root
        ahead, diffusion = problem.start() if start is None else start, self._smoother(problem)
        memory, estimate = ahead.copy(), problem.empty()
        weights = ball_weights(self.step_size or 1.0, head_start)
        if self._fuses(problem):
            yield from self._fused(
                problem, diffusion, ahead, estimate, memory, weights, self._BALL_LAG
            )
        weight, rule = problem.sensitivity, Rule.POISSON_ROOT if root else Rule.POISSON
        for step, each in enumerate(weights):
            source = problem.descent(ahead, self._robustness)
            pointwise("poisson_system", [source, ahead, weight], root)
            if step % self._BALL_LAG == 0:
                diffusion.update_diffusivity(ahead, estimate)
            diffusion.relax(ahead, estimate, weight, source, rule, *self._relaxation)
            pointwise("roll", [estimate, ahead, memory], *each, root)
            yield estimate

    def _fuses(self, problem: InverseProblem) -> bool:
        return problem.backend.fuses_steps and not self.regulariser and self.sweeps == 1

    def _fused(
        self,
        problem: InverseProblem,
        diffusion: Smoother,
        ahead: Array,
        estimate: Array,
        memory: Array,
        weights: Iterator[tuple[float, float, float]],
        lag: int,
    ) -> Iterator[Array]:
        """The steps of the two above, each in one pass. It never ends."""
        assert isinstance(diffusion, Diffusion)
        backend, root, spare = problem.backend, self._on_root, problem.empty()
        scratch = problem.empty() if memory is estimate else estimate
        descent, update = problem.bound_descent(self._robustness), diffusion.update_diffusivity
        update = backend.bound(update) if diffusion.bindable else update
        rule = Rule.POISSON_ROOT if root else Rule.POISSON
        sweeps: list[Any] = [(None, None)] * 2  # the two buffers take turns
        for step, each in enumerate(weights):
            if step % lag == 0:
                update(backend.xp.sqrt(ahead, out=spare) if root else ahead, scratch)
            if (found := descent(ahead)) is not sweeps[step % 2][0]:
                arrays = (spare, ahead, estimate, memory), diffusion.tensor, problem.sensitivity
                settings = problem.grid, rule, self._relaxation[:2]
                sweeps[step % 2] = found, backend.accelerated_sweep(*arrays, found, *settings)
            sweeps[step % 2][1](*each)
            ahead, spare = spare, ahead
            yield estimate

    @property
    def _alpha(self) -> float:
        assert self.alpha is not None
        return self.alpha

    @property
    def _relaxation(self) -> tuple[float, float, int]:
        assert self.omega is not None
        assert self.sweeps is not None
        return self._alpha, self.omega, self.sweeps

    def _needs(self) -> Needs:
        robust, splitting = bool(self.robust), self.scheme == "classic" and not self._on_root
        majorises = not splitting and self.scheme != "semi-implicit"
        arrays, data = (2 + 2 * robust, 2 * robust) if splitting else (4 - majorises, robust)
        return Needs(
            (arrays, 7 if self.regulariser else self._TENSOR_VOLUMES, data),
            fuses=majorises,
            drops_offset=self._on_root,
            peak=self.peak,
            psf_scale=self.psf_scale or 1.0,
            grain=0.0 if self._rolls and self.coarse_iterations else self.grain or 0.0,
        )


def rolls(method: Method) -> bool:
    """Whether it takes the steps of a heavy ball."""
    return isinstance(method, RegularisedRL) and method._rolls
