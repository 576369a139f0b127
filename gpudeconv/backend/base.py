"""What a back end offers: an array module, a convolver and the fused kernels.

A *volume* is a C-contiguous (z, y, x) array; an image has one plane. A *field* is a stack of
volumes, (channel, z, y, x). Kernels write into arrays that the caller owns and never allocate.
"""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from gpudeconv.backend.geometry import Axis

Array: TypeAlias = Any  # a NumPy or a CuPy array

# The least value of an estimate. Zero would be a trap for a multiplicative update, and the
# subnormal numbers on the way there are slow. kernels/common.cuh has the same value.
TINY = 1e-12


class Rule(IntEnum):
    """The equation that a Jacobi sweep relaxes, with A the diffusion stencil."""

    LINEAR = 0  # weight x - alpha A x = source
    POSITIVE = 1  # the same, with omega cut back wherever x would not stay positive
    POISSON = 2  # weight - source / x = alpha A x
    POISSON_ROOT = 3  # weight x - source / x = alpha A x, for x = sqrt(u)


class Penaliser(IntEnum):
    """The diffusivity as a function of s = |gradient|^2 / contrast^2."""

    TIKHONOV = 0  # 1
    CHARBONNIER = 1  # 1 / sqrt(1 + s)
    TOTAL_VARIATION = 2  # 1 / (2 contrast sqrt(1 + s))
    PERONA_MALIK = 3  # 1 / (1 + s)
    WEICKERT = 4  # 1 - exp(-3.31488 / s^4)


@dataclass(frozen=True)
class Grid:
    """Voxel spacing (z, y, x), and whether the edges wrap around instead of reflecting."""

    spacing: tuple[float, ...] = (1.0, 1.0, 1.0)
    periodic: bool = False

    @property
    def inverse_spacing(self) -> tuple[float, ...]:
        return tuple(1.0 / length for length in self.spacing)

    def binned(self, bins: Sequence[int]) -> "Grid":
        """In the same unit of length, so that a regulariser's settings keep their meaning."""
        spacing = (length * width for length, width in zip(self.spacing, bins, strict=True))
        return Grid(tuple(spacing), self.periodic)


class Convolver(Protocol):
    """Convolution of fields with any one of its kernels.

    A result lives in the convolver's own memory until the next call, and only its planes are
    sure to be contiguous. It may be changed in place and passed back in.
    """

    def forward(self, field: Array, kernel: int = 0) -> Array: ...

    def adjoint(self, field: Array, kernel: int = 0) -> Array: ...


class Regridder(Protocol):
    """Between a field and several that are coarser in y and x."""

    def gather(self, field: Array) -> list[Array]:
        """They last until the next call of either method."""

    def spread(self, total: Array, fields: Sequence[Array]) -> None:
        """Add the adjoint of `gather` to `total`."""


class Table(NamedTuple):
    """A sparse matrix in compressed rows, on the device."""

    starts: Array
    sources: Array
    weights: Array


class Warp(NamedTuple):
    """Where each voxel of a view lies in a scene: at matrix @ (z, y, x, 1) + its shift."""

    matrix: Array  # 3 × 4
    shifts: Array  # (3, z, y, x), or None
    taps: int  # along each axis: 2 (linear), 4 or 6 (cubic)


class Backend(ABC):
    """One device. Each kernel is declared here and has a CUDA body and a CPU body."""

    xp: Any
    name: str
    asynchronous = False  # whether the host runs ahead, so that reading a number back stalls it
    fuses_steps = False  # whether it has `accelerated_sweep`, and its convolvers `descent`

    @abstractmethod
    def active(self) -> AbstractContextManager[None]:
        """Make this the current device, and turn a lack of memory into our own error."""

    @abstractmethod
    def asarray(self, array: Array) -> Array:
        """`array` on this device, from wherever it is; no copy if it is here already."""

    @abstractmethod
    def to_host(self, array: Array) -> np.ndarray: ...

    def copying(self) -> AbstractContextManager[None]:
        """Within it, copies run beside other threads' work, and they are complete at its end.

        What is read must be complete before. What is made must be kept until its users are.
        """
        return nullcontext()

    def enqueue(self, function: Callable[..., Any], *arguments: Any) -> None:
        """Call a function of `xp` that works in place, so that `bound` knows of it."""
        function(*arguments)

    def bound(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """The same function of arrays, with its kernels' arguments worked out once for each set.

        It must do the same every time, and only through kernels, convolvers and `enqueue`.
        """
        return function

    @abstractmethod
    def free_memory(self) -> int:
        """Bytes that this process could still allocate here."""

    @abstractmethod
    def synchronize(self) -> None: ...

    @abstractmethod
    def convolver(
        self, kernels: np.ndarray, axes: Sequence[Axis], channels: int, dtype: np.dtype
    ) -> Convolver:
        """`kernels` is (kernel, z, y, x)."""

    def layered_convolver(
        self,
        kernels: np.ndarray,
        weights: np.ndarray,
        axes: Sequence[Axis],
        channels: int,
        dtype: np.dtype,
    ) -> Convolver | None:
        """Gives each object plane the sum of the kernels times `weights[:, plane]`.

        None if this device can do no better than one convolution a kernel.
        """
        return None

    def regridder(
        self, matrices: Sequence[tuple[Any, Any]], shape: Sequence[int], dtype: np.dtype
    ) -> Regridder | None:
        """For each coarse grid, SciPy's matrices from the rows and the columns of such a field.

        None if this device can do no better than to `resample` along each axis in turn.
        """
        return None

    @abstractmethod
    def convolver_size(
        self, axes: Sequence[Axis], channels: int, dtype: np.dtype, kernels: int = 1
    ) -> int:
        """How many numbers a convolver holds."""

    def plans_size(self, numbers: int) -> int:
        """How many numbers `xp.fft` holds, to transform so many there and back."""
        return 0

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """For small problems that share nothing."""
        return list(map(function, items))

    def contract(self, subscripts: str, *operands: Array) -> Array:
        """Einstein's summation, as a new array."""
        import opt_einsum

        return opt_einsum.contract(subscripts, *operands, backend=self.xp.__name__)

    def weighted_sum(self, maps: Array, fields: Array) -> Array:
        """Of fields, each times a volume. A new field."""
        return self.contract("pzyx,pczyx->czyx", maps, fields)

    @abstractmethod
    def resample(self, out: Array, volume: Array, table: Table, axis: int) -> None:
        """Multiply each line along `axis` by a sparse matrix."""

    @abstractmethod
    def warp(self, view: Array, scene: Array, warp: Warp, adjoint: bool) -> None:
        """Interpolate `scene` into `view`, or with `adjoint` add `view` into `scene`.

        Beyond its edge, the scene repeats its last voxel.
        """

    @abstractmethod
    def pointwise(self, name: str, fields: Sequence[Array], *scalars: float) -> None:
        """Run the kernel of this name in cpu/pointwise.py or kernels/pointwise.cu.

        Channels are taken in turn, and a field with one channel serves them all.
        """

    @abstractmethod
    def smooth(
        self, out: Array, volume: Array, taps: Sequence[Array], grid: Grid, scratch: Array
    ) -> None:
        """Filter with one odd, symmetric kernel an axis. `out` may be `volume` itself."""

    @abstractmethod
    def add_gradient_energy(self, total: Array, volume: Array, grid: Grid, first: bool) -> None:
        """Add |gradient|^2, the mean over one-sided differences; overwrite if `first`."""

    @abstractmethod
    def add_structure(self, tensor: Array, volume: Array, grid: Grid, first: bool) -> None:
        """Add the gradient's outer product (zz, yy, xx, zy, zx, yx); overwrite if `first`."""

    @abstractmethod
    def diffusion_tensor(self, tensor: Array, contrast: float, fibre: bool) -> None:
        """Turn a structure tensor into the diffusion tensor, in place.

        Each eigenvalue becomes its Charbonnier diffusivity, except that with `fibre` the
        smallest becomes 1. In a single plane, z is left out of that ranking.
        """

    @abstractmethod
    def divergence(self, out: Array, volume: Array, tensor: Array, grid: Grid) -> None:
        """out = div(D grad volume). `tensor` has six components, or one for a scalar D."""

    @abstractmethod
    def jacobi(
        self,
        out: Array,
        volume: Array,
        tensor: Array,
        weight: Array,
        source: Array,
        grid: Grid,
        rule: Rule,
        alpha: float,
        omega: float,
    ) -> None:
        """One relaxed Jacobi sweep from `volume` into `out`. `source` may be a convolver's."""

    def accelerated_sweep(
        self,
        fields: Sequence[Array],
        tensor: Array,
        weight: Array,
        descent: Array,
        grid: Grid,
        rule: Rule,
        relaxation: Sequence[float],
    ) -> Callable[..., None]:
        """`poisson_system`, `jacobi` and `roll` in one pass, as a function of `roll`'s weights.

        `fields` are the next point ahead, the present one, the estimate and the memory, which may
        be the estimate. `relaxation` is alpha and omega.
        """
        raise NotImplementedError


def is_device_array(value: object) -> bool:
    """Whether this is a CuPy array, found without importing CuPy."""
    array_type = getattr(sys.modules.get("cupy"), "ndarray", None)
    return array_type is not None and isinstance(value, array_type)


def channel_of(field: Array, index: int) -> Array:
    return field[index if field.shape[0] > 1 else 0]


def channel_sums(field: Array) -> Array:
    """In float64, shaped to broadcast. Lines come first, as CuPy gives each sum one block."""
    return field.sum(axis=3, keepdims=True).sum(axis=(1, 2), dtype=np.float64, keepdims=True)


def numbers(xp: Any, scalars: Sequence[Array]) -> list[float]:
    """Several results of reductions, read back with one wait."""
    return xp.stack([xp.asarray(scalar, np.float64) for scalar in scalars]).tolist()
