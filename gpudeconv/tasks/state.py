"""What a callback sees."""

from collections.abc import Callable

from gpudeconv._errors import Error
from gpudeconv.backend import Array
from gpudeconv.methods import Method


class State:
    """The state of a run, as passed to ``callback`` after each iteration.

    Attributes
    ----------
    iteration : int
        How many iterations are done, from 1.
    iterations : int
        How many are planned.
    method : Method
        The method, with every setting chosen.
    estimate : array
        The result if the run stopped here, as a new array. It is computed when first read,
        which must be during the callback; a callback that does not read it costs nothing.
    """

    def __init__(self, iteration: int, method: Method, compute: Callable[[], Array]) -> None:
        assert method.iterations is not None
        self.iteration, self.iterations, self.method = iteration, method.iterations, method
        self._compute: Callable[[], Array] | None = compute
        self._estimate: Array = None

    @property
    def estimate(self) -> Array:
        if self._estimate is None:
            if self._compute is None:
                raise Error("The run has moved on. Read state.estimate during the callback.")
            self._estimate = self._compute()
        return self._estimate

    def __repr__(self) -> str:
        return f"State(iteration={self.iteration}, iterations={self.iterations})"

    def _expire(self) -> None:
        self._compute = None
