"""One result: solving its volumes, and writing it with its preview and its record."""

import math
import os
import shutil
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from gpudeconv import io
from gpudeconv._errors import ArgumentError, FileError
from gpudeconv.execution.solving import State
from gpudeconv.execution.statistics import NoDataError
from gpudeconv.execution.tiling import Core, Tile
from gpudeconv.io import Stack, atomic, formats, marks
from gpudeconv.methods.intensities import NO_DATA
from gpudeconv.operators.skew import Skew, UprightGrid
from gpudeconv.pipeline import preview, record
from gpudeconv.pipeline.executors import Executor, Work
from gpudeconv.pipeline.planning import Planner, Volume, selected
from gpudeconv.pipeline.record import Outcome
from gpudeconv.pipeline.settings import Settings
from gpudeconv.pipeline.spool import Spool, SpooledSeries

_PREVIEWED_CHANNELS = 6


@dataclass
class Result:
    settings: Settings
    output: Path
    series: dict[int, Stack]  # by their numbers in the input
    fingerprint: str
    checksum: str
    outcome: Outcome
    _volumes: list[tuple[int, Volume]] = field(default_factory=list)
    _started: float = field(default_factory=time.monotonic)

    @property
    def files(self) -> tuple[Path, ...]:
        return self.output, record.record_path(self.output), record.preview_path(self.output)

    @property
    def bytes(self) -> int:
        pairs = zip(self._shapes(), map(_upright, self.series.values()), strict=True)
        shapes = ((*shape[:2], *grid.shape) if grid else shape for shape, grid in pairs)
        return sum(map(math.prod, shapes)) * np.dtype(self.settings.dtype).itemsize

    @property
    def notes(self) -> list[str]:
        return list(dict.fromkeys(note for stack in self.series.values() for note in stack.notes))

    def plan(self, planner: Planner) -> None:
        for path in self.files:
            atomic.remove_leftovers(path)
        self.check_room()
        with atomic.writing(self.output):
            self.output.parent.mkdir(parents=True, exist_ok=True)
        for place, (number, stack) in enumerate(self.series.items()):
            self._volumes += [
                (place, v) for v in planner.volumes(stack, number, self.outcome.chosen)
            ]
        if not self._volumes:
            raise NoDataError(NO_DATA)

    def solve(self, executor: Executor, advance: Callable[[float], None]) -> Spool:
        spool = Spool(self.output, self._shapes())
        tiles, done = sum(math.prod(map(len, volume.cores)) for _, volume in self._volumes), 0
        counting = threading.Lock()

        def store(series: int, volume: Volume, core: Core, tile: Tile) -> None:
            nonlocal done
            corner = core[0].start * self.settings.upsample, core[1].start, core[2].start
            spool.put(series, (volume.time, volume.channel, *corner), tile.field[0])
            with counting:
                volume.tally.add(tile.misfit)
                done += 1
            advance(done / tiles)

        def watch(state: State) -> None:
            advance((done + (state.iteration - 1) / state.iterations) / tiles)

        callback = None if executor.results_at_once else watch
        try:
            executor.run(
                Work(
                    partial(volume.tiler.solve, core, callback),
                    partial(store, series, volume, core),
                )
                for series, volume in self._volumes
                for core in product(*volume.cores)
            )
        except BaseException:
            spool.close()
            raise
        return spool

    def write(self, spool: Spool, device: str) -> None:
        found = (volume.tally.warning() for _, volume in self._volumes)
        self.outcome.warnings += filter(None, dict.fromkeys(found))
        try:
            grids = filter(None, map(_upright, self.series.values()))
            scale, highest = 1.0, spool.highest * max([1, *(grid.gain for grid in grids)])
            if self.settings.dtype == "uint16" and highest > 65535:
                scale = float(f"{highest / 65535 * 1.0001:.6g}")
                self.outcome.warnings.append(
                    f"The result reaches {highest:.6g}, so the whole file is divided by "
                    f"{scale} to fit uint16. The scale is stored in it and in its record."
                )
            elif self.settings.dtype == "uint16" and 0 < highest < 100:
                self.outcome.warnings.append(
                    f"The result reaches only {highest:.3g}, so uint16 rounds much of it away."
                )
            stacks = [self._restored(spool, place, scale) for place in range(len(self.series))]
            with atomic.writing(self.output):
                for path in self.files[1:]:
                    path.unlink(missing_ok=True)  # they must never vouch for another result
            io.write(self.output, stacks)
            if self.settings.preview:
                self._preview(stacks[0])
        finally:
            spool.close()
        self.outcome.seconds = time.monotonic() - self._started
        facts = {
            "device": device,
            "scale": scale,
            "input-sha256": self.checksum,
            "fingerprint": self.fingerprint,
        }
        record.write(self.settings, self.outcome, facts)
        self.outcome.status = "done"

    def _channels(self, stack: Stack) -> tuple[int, ...]:
        return selected("--channels", self.settings.channels, len(stack.channels))

    def _shapes(self) -> list[tuple[int, ...]]:
        shapes: list[tuple[int, ...]] = []
        for stack in self.series.values():
            t, z, y, x = (stack.sizes.get(axis, 1) for axis in "TZYX")
            shapes.append(
                (t, len(self._channels(stack)), (z - 1) * self.settings.upsample + 1, y, x)
            )
        return shapes

    def check_room(self) -> int:
        """Gives the bytes that it needs on the disk. It changes nothing there."""
        formats.check_replaceable(self.output)
        formats.writer_for(self.output)
        folder = next(each for each in self.output.absolute().parents if each.exists())
        if not folder.is_dir() or not os.access(folder, os.W_OK):
            raise FileError(
                f"Cannot write {self.output}: {folder} is not a folder that you may write in."
            )
        with atomic.writing(self.output):
            free = shutil.disk_usage(folder).free
        needed = self.bytes + 4 * sum(map(math.prod, self._shapes()))
        if needed > free:
            raise FileError(
                f"Cannot write {self.output}: it needs {needed / 1e9:,.3f} GB while it is being "
                f"made, and the disk has {free / 1e9:,.3f} GB free."
            )
        return needed

    def _restored(self, spool: Spool, place: int, scale: float) -> Stack:
        stack = list(self.series.values())[place]
        channels = tuple(stack.channels[channel] for channel in self._channels(stack))
        axes = "".join(a for a in "TCZYX" if a in stack.axes and (a != "C" or len(channels) > 1))
        step, *lateral = stack.voxel_size
        if "Z" in axes and step:
            step /= self.settings.upsample
        grid = _upright(stack)
        return replace(
            stack,
            data=SpooledSeries(spool, place, axes, self.settings.dtype, scale, grid),
            axes=axes,
            voxel_size=grid.voxel_size if grid else (step, *lateral),
            skew_angle=None,
            reversed_z=None if grid else stack.reversed_z,
            channels=channels,
            attributes=marks.RESULT | {"scale": repr(scale)},
        )

    def _preview(self, restored: Stack) -> None:
        recorded, rows = next(iter(self.series.values())), []
        for place, channel in enumerate(self._channels(recorded)[:_PREVIEWED_CHANNELS]):
            name = recorded.channels[channel].name or f"channel {channel}"
            suffix = f": {name}" * (len(recorded.channels) > 1)
            rows.append(
                [
                    preview.Panel.of_stack(f"Recorded{suffix}", recorded, channel),
                    preview.Panel.of_stack(f"Restored{suffix}", restored, place),
                ]
            )
        preview.save(record.preview_path(self.output), rows)


def _upright(stack: Stack) -> UprightGrid | None:
    if not stack.skew_angle:
        return None
    if not all(stack.voxel_size):
        raise ArgumentError(
            "A skewed stack needs --voxel-size: the scan's step, and the pixel twice."
        )
    return UprightGrid(Skew.of(stack.skew_angle, stack.voxel_size), [stack.sizes[a] for a in "ZYX"])
