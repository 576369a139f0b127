"""Richardson-Lucy deconvolution."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from itertools import count
from typing import ClassVar

from gpudeconv import _checks
from gpudeconv.backend import Array
from gpudeconv.methods.base import Method, Needs, choice, setting
from gpudeconv.methods.problem import InverseProblem

SCHEMES = ("accelerated", "classic", "semi-implicit")


def momenta(friction: int = 3) -> Iterator[float]:
    """The weight of the extrapolation after each step (Nesterov's sequence)."""
    return (k / (k + friction) for k in count())


@dataclass(frozen=True, repr=False)
class RichardsonLucy(Method):
    """Richardson-Lucy deconvolution, regularised only by stopping early [1]_ [2]_.

    Short name ``"rl"``. For data f, blur H and background b, each step is
    ``u *= H.T(f / (H(u) + b)) / H.T(1)``.

    Parameters
    ----------
    iterations : int, optional
        How many steps to take. By default, as many as held-out voxels gain from.
    scheme : {"accelerated", "classic", "semi-implicit"}
        ``"classic"`` is the textbook iteration, started from the image. ``"semi-implicit"``
        is that of [3]_, appendix B. ``"accelerated"`` adds momentum to the classic step [4]_.
    tau : float
        Step size of the semi-implicit scheme. It is cut back at any voxel where it would make
        the result negative.

    References
    ----------
    .. [1] W. H. Richardson, "Bayesian-based iterative method of image restoration", JOSA 62,
       1972. :DOI:`10.1364/JOSA.62.000055`
    .. [2] L. B. Lucy, "An iterative technique for the rectification of observed distributions",
       Astronomical Journal 79, 1974. :DOI:`10.1086/111605`
    .. [3] Persch et al., "Enhancing 3-D cell structures in confocal and STED microscopy", 2013.
    .. [4] Biggs and Andrews, "Acceleration of iterative image restoration algorithms", Applied
       Optics 36, 1997. :DOI:`10.1364/AO.36.001766`

    Examples
    --------
    >>> import gpudeconv as gd
    >>> gd.RichardsonLucy(iterations=30, scheme="classic")
    RichardsonLucy(iterations=30, scheme='classic')
    """

    _: KW_ONLY
    scheme: str = choice("accelerated", SCHEMES, "How each step is taken")
    tau: float = setting(1.5, _checks.positive, "Step size of the semi-implicit scheme.")

    name: ClassVar[str] = "rl"

    def steps(self, problem: InverseProblem) -> Iterator[Array]:
        if self.scheme == "accelerated":
            return self._accelerated(problem)
        return self._classic(problem) if self.scheme == "classic" else self._semi_implicit(problem)

    def _classic(self, problem: InverseProblem) -> Iterator[Array]:
        estimate = problem.image_start()
        while True:
            descent = problem.descent(estimate)
            problem.backend.pointwise("classic_step", [estimate, descent, problem.sensitivity])
            yield estimate

    def _semi_implicit(self, problem: InverseProblem) -> Iterator[Array]:
        estimate, tau = problem.image_start(), self.tau / problem.coverage
        limits = problem.step_limits()
        while True:
            descent = problem.descent(estimate)
            descent *= limits
            problem.backend.pointwise("semi_implicit_step", [estimate, descent], tau)
            yield estimate

    def _accelerated(self, problem: InverseProblem) -> Iterator[Array]:
        estimate = problem.start()
        ahead, descent = estimate.copy(), problem.bound_descent()
        for momentum in momenta():
            fields = [estimate, ahead, descent(ahead), problem.sensitivity]
            problem.backend.pointwise("accelerated_step", fields, momentum)
            yield estimate

    def _needs(self) -> Needs:
        return Needs((2 if self.scheme == "accelerated" else 1, 0, 0))
