"""The three schemes that the regularised Richardson-Lucy methods share.

With the data f, the blur H, the robust weight w and A = div(D grad), write

    descent(u) = H.T(w (f / H(u) - 1)).

All settle where descent(u) + alpha A u = 0, which is equation (21) of Persch et al. 2013, or on
v = sqrt(u) where v descent(u) + alpha A v = 0. That paper's own scheme is `_semi_implicit`.
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from functools import partial
from itertools import repeat
from typing import Any, ClassVar, Self

from gpudeconv import _checks
from gpudeconv.backend import Array, Rule
from gpudeconv.backend.steps import PoissonSteps, Sweeps
from gpudeconv.methods import shared_settings as shared
from gpudeconv.methods.base import Method, Needs, at_most, choice, filled, setting
from gpudeconv.methods.coarse import coarse_solution
from gpudeconv.methods.heavy_ball import LONGEST_STEP, Weights, ball_weights
from gpudeconv.methods.problem import InverseProblem, Robustness
from gpudeconv.methods.richardson_lucy import SCHEMES
from gpudeconv.regularisers import Diffusion, Regulariser, Smoother

_HEAD_START = 40  # iterations' worth of momentum, for going on from a coarse solution
_LAG_GROWTH = 0.4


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
    braking: float | None = setting(
        None, _checks.non_negative, "How firmly long steps are kept from swinging; 0 is not at all."
    )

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
        if self.scheme == "accelerated":
            return self._accelerated(problem, self.coarse_iterations)
        if self._on_root:  # sign splitting has no stable form there
            plain = repeat((0.0, 1.0, 1.0, 0.0))
            return self._majorised(problem, problem.image_start(), plain, repeat(True))
        return self._sign_splitting(problem)

    def _semi_implicit(self, problem: InverseProblem) -> Iterator[Array]:
        """Equation (28), as the system (31), by the Jacobi sweeps (32) within (36) and (38):

        (u' - u) / tau = descent(u) u' + alpha u A(u) u'.
        """
        xp, root = problem.backend.xp, self._on_root
        estimate, diffusion = problem.image_start(), self._smoother(problem)
        spare, weight, source = problem.empty(), problem.empty(), problem.empty()
        limits = problem.step_limits()
        sweeps, tau = self._relaxation(Rule.POSITIVE), self.tau / problem.coverage
        while True:
            diffusion.update_diffusivity(xp.sqrt(estimate, out=spare) if root else estimate, weight)
            descent = problem.descent(estimate, self._robustness)
            descent *= limits
            fields = [weight, source, estimate, descent]
            problem.backend.pointwise("semi_implicit_system", fields, tau, root)
            estimate, spare = diffusion.relax(estimate, spare, weight, source, sweeps)
            if root:
                estimate *= estimate
            yield estimate

    def _sign_splitting(self, problem: InverseProblem) -> Iterator[Array]:
        """Equation (25), with s = H.T(w) and the positive and negative parts of A u:

        u' = u (s + descent(u) + alpha [A u]+) / (s - alpha [A u]-).
        """
        xp, robust = problem.backend.xp, self._robustness
        estimate, diffusion = problem.image_start(), self._smoother(problem)
        divergence, sensitivity = problem.empty(), problem.sensitivity
        if robust is not None:
            kept, sensitivity = problem.empty(), problem.empty()
            weights = xp.empty_like(problem.data)
        alpha = self.alpha or 0.0
        stiffness, weak = alpha * diffusion.largest_rate, 0.4 / problem.blur.axes[0].step
        while True:
            diffusion.update_diffusivity(estimate, divergence)
            diffusion.divergence(divergence, estimate)
            descent = problem.descent(estimate, robust)
            if robust is not None:
                xp.copyto(kept, descent)
                descent = kept
                problem.robust_sensitivity(sensitivity, weights, robust.beta)
            fields = [estimate, descent, sensitivity, divergence]
            problem.backend.pointwise("sign_split_step", fields, alpha, stiffness, weak)
            yield estimate

    def _majorised(
        self,
        problem: InverseProblem,
        start: Array,
        schedule: Iterator[Weights],
        refreshes: Iterator[bool],
    ) -> Iterator[Array]:
        """Minimise Richardson-Lucy's surrogate at a point y plus the regulariser. With s = H.T(1),

            s u' - alpha u' A(y) u' = y (s + descent(y)).

        The next y lies beyond u', as `ball_weights` describes. D is kept between `refreshes`.
        """
        descent, smoother = problem.bound_descent(self._robustness), self._smoother(problem)
        settings = self._relaxation(Rule.POISSON), self._rolls
        steps = PoissonSteps(problem.backend, smoother, start, problem.sensitivity, *settings)
        for weights, refresh in zip(schedule, refreshes, strict=False):
            yield steps.take(descent(steps.ahead), weights, refresh)

    def _accelerated(self, problem: InverseProblem, coarse: int | None = 0) -> Iterator[Array]:
        """`_majorised` with momentum, after so many steps on binned voxels."""
        if not self._rolls:
            # On the linear scale it runs to convergence, and more friction stops it swinging.
            schedule = ball_weights(1.0, friction=3 if self._on_root else 6)
            return self._majorised(problem, problem.start(), schedule, _plan_refreshes(self._LAG))
        if coarse:
            start = coarse_solution(problem, self._accelerated, coarse, self.grain or 0)
        else:
            start = problem.start()
        head_start = _HEAD_START if coarse else 0
        schedule = ball_weights(self.step_size or 1.0, head_start, braking=self.braking or 0.0)
        # A braked ball does not swing, so its estimate changes ever more slowly.
        growth = _LAG_GROWTH if self.braking and self._BALL_LAG > 1 else 0.0
        refreshes = _plan_refreshes(self._BALL_LAG, growth, head_start)
        return self._majorised(problem, start, schedule, refreshes)

    def _relaxation(self, linear: Rule) -> Sweeps:
        settings: tuple[Any, ...] = self.alpha, self.omega, self.sweeps  # none is None by now
        return Sweeps(Rule.POISSON_ROOT if self._on_root else linear, *settings)

    def _needs(self) -> Needs:
        robust, splitting = bool(self.robust), self.scheme == "classic" and not self._on_root
        majorises = not splitting and self.scheme != "semi-implicit"
        arrays, data = (2 + 2 * robust, 2 * robust) if splitting else (4 - majorises, robust)
        coarse = self._rolls and bool(self.coarse_iterations)
        return Needs(
            (arrays, 7 if self.regulariser else self._TENSOR_VOLUMES, data),
            fuses=majorises,
            drops_offset=self._on_root,
            peak=self.peak,
            psf_scale=self.psf_scale or 1.0,
            grain=0.0 if coarse else self.grain or 0.0,
            starts_coarse=coarse,
        )


def _plan_refreshes(lag: int, growth: float = 0.0, done: int = 0) -> Iterator[bool]:
    """Once in `lag` steps, or in the share `growth` of all that are done if that is more."""
    while True:
        done += (wait := max(lag, int(growth * done)))
        yield True
        yield from repeat(False, wait - 1)


def rolls(method: Method) -> bool:
    """Whether it takes the steps of a heavy ball."""
    return isinstance(method, RegularisedRL) and method._rolls
