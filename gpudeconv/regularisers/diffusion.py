"""The one interface through which a method knows its regulariser, and diffusions."""

from abc import ABC, abstractmethod
from typing import Any

from gpudeconv.backend import Array, Backend, Grid, Rule


class Smoother(ABC):
    """A regulariser on a device. A is minus the gradient of its penalty."""

    @property
    @abstractmethod
    def largest_rate(self) -> float:
        """A bound on the size of the eigenvalues of A's derivative."""

    @abstractmethod
    def update_diffusivity(self, field: Array, scratch: Array) -> None:
        """Freeze what is not linear in A at `field`. `scratch` may be overwritten."""

    @abstractmethod
    def divergence(self, out: Array, field: Array) -> None:
        """out = A field"""

    def linearised(self, out: Array, change: Array) -> None:
        """out = the change in A for this change in its argument, or a bound on that."""
        self.divergence(out, change)

    def diagonal(self) -> Any:
        """Roughly that of -A."""
        return self.largest_rate / 2

    @abstractmethod
    def relax(
        self,
        field: Array,
        spare: Array,
        weight: Array,
        source: Array,
        rule: Rule,
        alpha: float,
        omega: float,
        sweeps: int,
    ) -> tuple[Array, Array]:
        """Jacobi sweeps from `field`. Returns the buffer with the result, then the other one."""


class Diffusion(Smoother):
    """A = div(D grad), with one D for all channels."""

    bindable = False  # whether `Backend.bound` may be used on `update_diffusivity`

    def __init__(self, backend: Backend, grid: Grid, tensor: Array) -> None:
        self.backend, self.grid, self.tensor = backend, grid, tensor

    @property
    def largest_rate(self) -> float:
        return 4 * sum(k * k for k in self.grid.inverse_spacing)

    def divergence(self, out: Array, field: Array) -> None:
        for channel in range(len(field)):
            self.backend.divergence(out[channel], field[channel], self.tensor, self.grid)

    def relax(
        self,
        field: Array,
        spare: Array,
        weight: Array,
        source: Array,
        rule: Rule,
        alpha: float,
        omega: float,
        sweeps: int,
    ) -> tuple[Array, Array]:
        for _ in range(sweeps):
            for c in range(len(field)):
                arrays = (spare[c], field[c], self.tensor, weight[c], source[c])
                self.backend.jacobi(*arrays, self.grid, rule, alpha, omega)
            field, spare = spare, field
        return field, spare
