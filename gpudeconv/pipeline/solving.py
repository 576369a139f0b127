"""Solving the series of one result, wherever it is to go."""

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from gpudeconv._errors import ArgumentError
from gpudeconv._pictures import Panel
from gpudeconv.execution.solving import State
from gpudeconv.execution.statistics import NoDataError
from gpudeconv.execution.tiling import Core, Tile, Tiler
from gpudeconv.io import Stack, marks
from gpudeconv.io.stack import panel_of, read_region
from gpudeconv.methods.intensities import NO_DATA
from gpudeconv.operators.skew import Skew, UprightGrid
from gpudeconv.pipeline.executors import Executor, Work
from gpudeconv.pipeline.planning import Planner, Volume
from gpudeconv.pipeline.record import Outcome
from gpudeconv.pipeline.residuals import ResidualPicture
from gpudeconv.pipeline.series import place_name, selected, upsampling
from gpudeconv.pipeline.settings import Settings
from gpudeconv.pipeline.spool import Spool, SpooledSeries
from gpudeconv.tasks.deskew import deskew

_PREVIEWED_CHANNELS = 6
_MOST_DESKEWED_VOXELS = 2**25  # of a recording, for its picture


@dataclass
class Solving:
    settings: Settings
    series: dict[int, Stack]  # by their numbers in the input
    outcome: Outcome
    _volumes: list[tuple[int, Volume]] = field(default_factory=list, init=False)
    _residuals: dict[int, ResidualPicture] = field(default_factory=dict, init=False)
    _started: float = field(default_factory=time.monotonic, init=False)

    @property
    def notes(self) -> list[str]:
        return list(dict.fromkeys(note for stack in self.series.values() for note in stack.notes))

    @property
    def verdicts(self) -> list[str]:
        return [
            f"{place_name(e['series'], e['channel'])}: the final misfit is {e['misfit']:.3g} "
            "times the noise"
            for e in self.outcome.chosen
            if "misfit" in e
        ]

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """(t, c, z, y, x) of each series, as it is solved."""
        shapes: list[tuple[int, ...]] = []
        for stack in self.series.values():
            t, z, y, x = (stack.sizes.get(axis, 1) for axis in "TZYX")
            shapes.append(
                (
                    t,
                    len(self._channels(stack)),
                    (z - 1) * upsampling(stack, self.settings) + 1,
                    y,
                    x,
                )
            )
        return shapes

    def psfs(self, series: int) -> list[Any]:
        """Of each chosen channel, or None. `series` counts within this result."""
        found = {volume.channel: volume.psf for own, volume in self._volumes if own == series}
        return [found.get(channel) for channel in range(self.shapes[series][1])]

    def plan(self, planner: Planner) -> None:
        for place, (number, stack) in enumerate(self.series.items()):
            self._volumes += [
                (place, v) for v in planner.volumes(stack, number, self.outcome.chosen)
            ]
        if not self._volumes:
            raise NoDataError(NO_DATA)

    def solve(self, executor: Executor, advance: Callable[[float], None], spool: Spool) -> Spool:
        tiles, done = sum(math.prod(map(len, volume.cores)) for _, volume in self._volumes), 0
        counting = threading.Lock()
        steps = [upsampling(stack, self.settings) for stack in self.series.values()]

        def store(series: int, volume: Volume, core: Core, tile: Tile) -> None:
            nonlocal done
            corner = core[0].start * steps[series], core[1].start, core[2].start
            spool.put(series, (volume.time, volume.channel, *corner), tile.field[0])
            with counting:
                volume.tally.add(tile.misfit)
                if tile.residuals and not series:
                    shape = volume.tiler.source.shape[1:]
                    self._residuals.setdefault(volume.channel, ResidualPicture(shape)).add(tile)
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

    def stacks(self, spool: Spool) -> tuple[list[Stack], float]:
        """They read from the spool, and are divided by the number. This adds any last warnings."""
        found = (volume.tally.warning() for _, volume in self._volumes)
        self.outcome.warnings += filter(None, dict.fromkeys(found))
        grids = filter(None, map(upright_grid, self.series.values()))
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
        return [self._restored(spool, place, scale) for place in range(len(self.series))], scale

    def stop_clock(self) -> None:
        self.outcome.seconds = time.monotonic() - self._started

    def panels(self, restored: Stack) -> list[list[Panel]]:
        """For each channel of the first series: recorded, restored, the PSF and the residual."""
        recorded, rows = next(iter(self.series.values())), []
        tilers = {v.channel: v.tiler for series, v in self._volumes if not series}
        for place, channel in enumerate(self._channels(recorded)[:_PREVIEWED_CHANNELS]):
            name = recorded.channels[channel].name or f"channel {channel}"
            suffix = f": {name}" * (len(recorded.channels) > 1)
            before = panel_of(f"Recorded{suffix}", recorded, channel)
            row = [
                _upright(before, recorded, channel),
                panel_of(f"Restored{suffix}", restored, place),
            ]
            if isinstance(tiler := tilers.get(place), Tiler):
                optics, size = tiler.request.optics, recorded.voxel_size
                size = (size[0] and size[0] / optics.upsample, *size[1:])
                row.append(Panel.of_psf(optics.kernel, size))
            if place in self._residuals:
                row.append(self._residuals[place].panel(before))
            rows.append(row)
        return rows

    def _channels(self, stack: Stack) -> tuple[int, ...]:
        return selected("--channels", self.settings.channels, len(stack.channels))

    def _restored(self, spool: Spool, place: int, scale: float) -> Stack:
        stack = list(self.series.values())[place]
        channels = tuple(stack.channels[channel] for channel in self._channels(stack))
        axes = "".join(a for a in "TCZYX" if a in stack.axes and (a != "C" or len(channels) > 1))
        step, *lateral = stack.voxel_size
        if "Z" in axes and step:
            step /= self.settings.upsample
        grid = upright_grid(stack, upsampling(stack, self.settings))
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


def _upright(panel: Panel, stack: Stack, channel: int) -> Panel:
    """So that it lies as the result does."""
    grid = upright_grid(stack)
    if not (grid and stack.skew_angle) or math.prod(grid.shape) > _MOST_DESKEWED_VOXELS:
        return panel
    values = np.nan_to_num(read_region(stack, T=0, C=channel).astype(np.float32))
    values = deskew(values - np.median(values), stack.skew_angle, stack.voxel_size, device="cpu")  # type: ignore[arg-type]
    return Panel.of(panel.title, values, grid.voxel_size)


def upright_grid(stack: Stack, upsample: int = 1) -> UprightGrid | None:
    if not stack.skew_angle:
        return None
    if not all(stack.voxel_size):
        raise ArgumentError(
            "A skewed stack needs --voxel-size: the scan's step, and the pixel twice."
        )
    return UprightGrid(
        Skew.of(stack.skew_angle, stack.voxel_size), [stack.sizes[a] for a in "ZYX"], upsample
    )
