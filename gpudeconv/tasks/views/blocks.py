"""Fusing views in overlapping blocks that fit the memory (Blume 2007, chapter 8)."""

import math
from collections.abc import Callable, Sequence
from itertools import product

import numpy as np

from gpudeconv._errors import OutOfMemoryError
from gpudeconv.backend import Array, Backend
from gpudeconv.execution import tiling
from gpudeconv.execution.instrument import Instrument
from gpudeconv.execution.memory import peak_bytes
from gpudeconv.execution.solving import Callback, State, final_estimate
from gpudeconv.methods import Method
from gpudeconv.operators import Blur
from gpudeconv.operators.views import stacked
from gpudeconv.tasks.views.scene import Scene


class BlockPlan:
    """With one block, the scene fits whole."""

    def __init__(
        self,
        backend: Backend,
        scene: Scene,
        blurs: Sequence[Blur],
        method: Method,
        dtype: np.dtype,
        budget: int,
    ) -> None:
        self._backend, self._scene, self._blurs = backend, scene, blurs
        self._method, self._dtype = method, dtype
        self._halo = self._widest_halo()
        sizes, counts = np.array(scene.shape), np.ones(3, int)
        while (needed := self._bytes(core := -(-sizes // counts))) > budget:
            # A core thinner than its halo would spend nearly all the work on the halo.
            room = sizes // (counts + 1) / self._halo
            if room.max() < 1:
                raise OutOfMemoryError(
                    f"The smallest useful block of these views needs {tiling.size_text(needed)}, "
                    f"but there is only {tiling.size_text(budget)}. Allow more memory."
                )
            counts[np.argmax(np.where(room >= 1, core / self._halo, 0))] += 1
        self.cores = list(product(*map(tiling.split, scene.shape, counts.tolist())))

    def solved(
        self, callback: Callback | None, shaped: Callable[[np.ndarray], Array]
    ) -> np.ndarray:
        """The result's field, on the host. The callback counts through all the blocks.

        If it stops the run, that ends the block at hand.
        """
        backend, method = self._backend, self._method
        result = np.zeros((1, *self._scene.shape), self._dtype)
        for number, core in enumerate(self.cores):
            ends = np.array([(part.start, part.stop) for part in core])
            start = np.maximum(ends[:, 0] - self._halo, 0)
            stop = np.minimum(ends[:, 1] + self._halo, self._scene.shape)
            if (block := self._scene.box(start, stop - start)) is None:
                continue
            kept = (slice(None), *map(slice, ends[:, 0] - start, ends[:, 1] - start))

            def deliver(field: np.ndarray, core: tuple = core, kept: tuple = kept) -> Array:
                result[(slice(None), *core)] = backend.to_host(field[kept].copy())
                return shaped(result.copy())

            def counted(state: State, number: int = number) -> object:
                state.iteration += number * state.iterations
                state.iterations *= len(self.cores)
                return callback and callback(state)

            problem = block.problem(backend, self._blurs, method, self._dtype)
            estimate = final_estimate(problem, method, deliver, counted if callback else None)
            result[(slice(None), *core)] = backend.to_host(problem.result(estimate)[kept].copy())
            del problem, estimate
        return result

    def _widest_halo(self) -> np.ndarray:
        """In the result's voxels."""
        grid, reaches = self._scene.grid, []
        for number, view in self._scene.views.items():
            halo = tiling.halo(Instrument(self._blurs[number], grid, "open", view.upsample))
            own = np.where(np.array(view.image.shape) > 1, halo, 0)
            reaches.append(np.linalg.norm(view.placement.matrix[:, :3] * own, axis=1))
        return np.maximum(np.ceil(np.max(reaches, axis=0)), 1).astype(int)

    def _bytes(self, core: np.ndarray) -> int:
        """For the block in the middle, which the views cover best."""
        sizes = np.array(self._scene.shape)
        shape, scene = np.minimum(core + 2 * self._halo, sizes), self._scene
        if (shape < sizes).any():
            scene = scene.box((sizes - shape) // 2, shape) or scene
        data = stacked([view.image.shape for view in scene.views.values()])[0]
        optics = scene.optics(self._blurs)
        solving = peak_bytes(self._backend, optics, self._method, data, self._dtype)
        return int(tiling.ALLOCATOR_SLACK * solving) + 8 * math.prod(data)
