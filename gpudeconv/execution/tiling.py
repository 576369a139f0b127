"""Solving an image in overlapping tiles that fit the memory."""

import gc
import math
import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from gpudeconv._errors import OutOfMemoryError
from gpudeconv.backend import Array, get_backend
from gpudeconv.execution.instrument import Instrument
from gpudeconv.execution.memory import peak_bytes
from gpudeconv.execution.misfit import MisfitSums, projected, residual_of
from gpudeconv.execution.recording import Recording
from gpudeconv.execution.request import Request
from gpudeconv.execution.solving import Callback, final_estimate
from gpudeconv.execution.source import ImageSource, Region, blanked
from gpudeconv.methods.intensities import Levels
from gpudeconv.operators.measuring import widths

Core = tuple[slice, ...]  # (z, y, x), in the image's voxels

MOST_TILES = 100_000
ALLOCATOR_SLACK = 1.2
_SHORT_RUN, _LONGEST_STRETCH = 120, 2.0  # iterations; and of the halo, for more of them
_ENDLESS = 2**30  # the halo along an axis that cannot be cut
# One tile at a time on a device: each is sized to use all its memory and threads.
_TURNS: defaultdict[str, threading.RLock] = defaultdict(threading.RLock)


def halo(optics: Instrument, stretch: float = 1.0) -> tuple[int, ...]:
    """The image's voxels, along each axis, past which a tile's edge no longer matters."""
    reaches = []
    for axis, width in enumerate(widths(optics.kernel)):
        profile = optics.kernel.sum(axis=tuple({0, 1, 2} - {axis}))
        distance = abs(np.arange(len(profile)) - len(profile) // 2)
        held = np.cumsum(np.bincount(distance, profile))
        reach = (
            max(2 * int(np.searchsorted(held, 0.95)), 2 * width)
            + 2 * width
            + 8 / optics.grid.spacing[axis]
        )
        # Only an open edge is estimated; the others are wrong at a tile's edge, and ring.
        reach *= stretch if optics.boundary == "open" else 2
        reaches.append(math.ceil(reach / (optics.upsample if axis == 0 else 1)))
    return tuple(
        _ENDLESS if axis in optics.blur.whole_axes else r for axis, r in enumerate(reaches)
    )


def halo_within_budget(
    request: Request, shape: Sequence[int], core: Sequence[int] | None = None
) -> tuple[int, ...]:
    """In a long run an edge is felt from further away. By default for a core twice the halo."""
    stretch = min(math.sqrt((request.method.iterations or 0) / _SHORT_RUN), _LONGEST_STRETCH)
    if stretch > 1:
        wide = halo(request.optics, stretch)
        if tile_bytes(request, shape, core or [2 * r for r in wide], wide) <= request.budget:
            return wide
    return halo(request.optics)


class Tile(NamedTuple):
    field: np.ndarray
    misfit: MisfitSums
    residuals: tuple[tuple[Core, tuple[np.ndarray, ...]], ...] = ()  # projections, by part


@dataclass(frozen=True)
class Tiler:
    """A request whose method is complete, and what is needed to solve any part of its image."""

    request: Request
    source: ImageSource
    levels: Levels
    projects_residual: bool = False

    def solve(self, core: Core, callback: Callback | None = None) -> Tile:
        """The result for this part. If memory runs out, it is solved in smaller parts."""
        try:
            return self._solve(core, callback)
        except OutOfMemoryError as error:
            cause = str(error)
        gc.collect()  # the error's traceback holds the failed attempt's arrays in a cycle
        shape, reach = self.source.shape, halo(self.request.optics)
        sizes = [part.stop - part.start for part in core]
        used = tile_bytes(self.request, shape, sizes, reach)
        halved = [
            [-(-n // 2) if a == axis else n for a, n in enumerate(sizes)] for axis in range(3)
        ]
        costs = [
            tile_bytes(self.request, shape, half, reach) if n >= 2 * r else used
            for half, n, r in zip(halved, sizes, reach, strict=True)
        ]
        if min(costs) >= used:
            raise OutOfMemoryError(
                f"{cause} Even the smallest useful tile needs {size_text(used)}."
            )
        axis = int(np.argmin(costs))
        middle = core[axis].start + halved[axis][axis]
        parts = (slice(core[axis].start, middle), slice(middle, core[axis].stop))
        first, last = (self.solve((*core[:axis], part, *core[axis + 1 :])) for part in parts)
        field = np.concatenate([first.field, last.field], axis + 1)
        return Tile(field, first.misfit.plus(last.misfit), first.residuals + last.residuals)

    def _solve(self, core: Core, callback: Callback | None) -> Tile:
        request, backend = self.request, get_backend(self.request.device)
        region, kept = self._with_halo(core)
        optics = request.optics.within(region)
        chunk = self.source.read(region)  # while another thread's tile is being solved
        with backend.active():
            with backend.copying():
                chunk = chunk._replace(image=backend.asarray(chunk.image))
            # On a GPU, its memory must not be used again before the kernels have read it.
            blank, uploaded = chunk.blank, chunk.image if backend.asynchronous else None

            def cropped(field: Array) -> Array:
                return blanked(backend, field, blank)[kept].copy()

            with _TURNS[backend.name]:
                try:
                    recording = Recording.of(backend, optics, chunk, request.dtype, self.levels)
                    problem = recording.into_problem(request.method)
                    del chunk, recording
                    estimate = final_estimate(
                        problem, request.method, lambda f: backend.to_host(cropped(f)), callback
                    )
                    step = request.optics.upsample
                    planes = slice(kept[1].start // step, -(-kept[1].stop // step))
                    own, residual = (kept[0], planes, *kept[2:]), residual_of(problem, estimate)
                    shown = [projected(problem, residual[own])] if self.projects_residual else []
                    misfit = MisfitSums.of(problem, residual, own)
                    del residual
                    field = cropped(problem.result(estimate))
                finally:
                    problem = estimate = None  # type: ignore[assignment]  # before the next turn
                    backend.synchronize()
                    del uploaded
            with backend.copying():
                return Tile(backend.to_host(field), misfit, tuple((core, each) for each in shown))

    def _with_halo(self, core: Core) -> tuple[Region, tuple[slice, ...]]:
        """What to read, and what to keep of its result."""
        optics, sizes = self.request.optics, self.source.shape[1:]
        region: list[slice | np.ndarray] = []
        kept = [slice(None)]
        placed = result_region(core, sizes, optics.upsample)
        steps = (optics.upsample, 1, 1)
        lengths = [part.stop - part.start for part in core]
        reaches = halo_within_budget(self.request, self.source.shape, lengths)
        for part, out, size, reach, step in zip(core, placed, sizes, reaches, steps, strict=True):
            start, stop = part.start - reach, part.stop + reach
            if optics.boundary != "periodic":
                start, stop = max(start, 0), min(stop, size)
            elif stop - start >= size:
                start, stop = 0, size
            region.append(
                slice(start, stop) if start >= 0 and stop <= size else np.arange(start, stop) % size
            )
            kept.append(slice(out.start - start * step, out.stop - start * step))
        return tuple(region), tuple(kept)


def result_region(core: Core, sizes: Sequence[int], upsample: int) -> Core:
    planes = slice(
        core[0].start * upsample, min(core[0].stop * upsample, (sizes[0] - 1) * upsample + 1)
    )
    return planes, *core[1:]


def tile_bytes(
    request: Request, shape: Sequence[int], core: Sequence[int], reach: Sequence[int]
) -> int:
    """The memory for a tile of this core, while one more is being read and one written."""
    tile = [min(n + 2 * r, size) for n, r, size in zip(core, reach, shape[1:], strict=True)]
    backend = get_backend(request.device)
    solving = peak_bytes(backend, request.optics, request.method, (shape[0], *tile), request.dtype)
    waiting = 4 * shape[0] * (math.prod(tile) + math.prod(core) * request.optics.upsample)
    held = 4 * shape[0] * math.prod(tile) * backend.asynchronous  # its own upload
    return int(ALLOCATOR_SLACK * solving + waiting + held)


def plan(
    request: Request, shape: Sequence[int], largest: Sequence[int] | None = None
) -> list[list[slice]]:
    """The cores along each axis that fit the budget with the least work spent on halos."""
    sizes, reach, budget = shape[1:], halo_within_budget(request, shape), request.budget
    options = []
    for size, margin, most in zip(sizes, reach, largest or sizes, strict=True):
        # A core thinner than its halo would spend nearly all the work on the halo.
        counts = np.unique(np.geomspace(1, max(size // margin, 1), 24).round().astype(int)).tolist()
        cores = [-(-size // count) for count in counts]
        cores = [n for n in cores if n == size or n + 2 * margin < size]
        options.append([n for n in cores if n <= max(most, 2 * margin)] or cores[-1:])

    def work(core: Sequence[int]) -> float:
        extra = [2 * r + k - 1 for r, k in zip(reach, request.optics.kernel.shape, strict=True)]
        return math.prod(
            -(-s // n) * (n + e) - 2 * r
            for s, n, e, r in zip(sizes, core, extra, reach, strict=True)
        )

    smallest = [min(cores) for cores in options]
    if (needed := tile_bytes(request, shape, smallest, reach)) > budget:
        raise OutOfMemoryError(
            f"With this PSF, the smallest useful tile needs {size_text(needed)}, but there is only "
            f"{size_text(budget)}. Allow more memory, or use a smaller PSF."
        )
    fitting = (
        c
        for c in sorted(product(*options), key=work)
        if tile_bytes(request, shape, c, reach) <= budget
    )
    counts = [-(-size // n) for size, n in zip(sizes, next(fitting), strict=True)]
    if math.prod(counts) > MOST_TILES:
        raise OutOfMemoryError(
            f"In {size_text(budget)} the image would need {math.prod(counts):,} tiles, and the "
            f"limit is {MOST_TILES:,}. Allow more memory."
        )
    return [list(split(size, count)) for size, count in zip(sizes, counts, strict=True)]


def needs_of(request: Request, shape: Sequence[int]) -> tuple[int, int]:
    """The bytes for one tile of the plan, and how many it has."""
    cores = plan(request, shape)
    largest = [max(part.stop - part.start for part in line) for line in cores]
    reach = halo_within_budget(request, shape, largest)
    return tile_bytes(request, shape, largest, reach), math.prod(map(len, cores))


def split(size: int, count: int) -> Iterator[slice]:
    return (slice(*ends) for ends in pairwise(size * i // count for i in range(count + 1)))


def size_text(count: int) -> str:
    return f"{count / 1e9:.1f} GB" if count >= 1e9 else f"{math.ceil(count / 1e6)} MB"
