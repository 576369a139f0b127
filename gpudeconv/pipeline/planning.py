"""From a series to the volumes that are to be solved: flaws, optics, settings and tiles."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpudeconv._errors import ArgumentError, warn
from gpudeconv.estimation import resolution
from gpudeconv.estimation.depletion import fit_saturation
from gpudeconv.estimation.inspection import holds_signal, inspected, with_fill
from gpudeconv.estimation.offset import camera_offsets
from gpudeconv.estimation.optics import LEAST_PLANES, Calibration, calibrate
from gpudeconv.estimation.tuning.guesses import open_settings
from gpudeconv.estimation.tuning.tune import choose_settings
from gpudeconv.execution import tiling
from gpudeconv.execution.instrument import Instrument
from gpudeconv.execution.request import Request
from gpudeconv.execution.source import ImageSource
from gpudeconv.execution.statistics import ImageStatistics, NoDataError, gather_statistics
from gpudeconv.io import Stack
from gpudeconv.methods import Method, completed, filled
from gpudeconv.operators.measuring import widths
from gpudeconv.pipeline import record
from gpudeconv.pipeline.config import Chosen, Learnt
from gpudeconv.pipeline.copying import Copier
from gpudeconv.pipeline.executors import Executor
from gpudeconv.pipeline.psfs import Choice, Library, lengths
from gpudeconv.pipeline.series import place_name, selected, upsampling
from gpudeconv.pipeline.settings import Settings
from gpudeconv.pipeline.sources import ChannelSources
from gpudeconv.pipeline.verdict import MisfitTally
from gpudeconv.psf import PSF
from gpudeconv.psf.sheared import with_scan_step
from gpudeconv.tasks.views.refinement import refined_optics

_LIKE_BRIGHTNESS = 10  # settings carry over to a recording within this factor


class Console(Protocol):
    def say(self, message: str) -> None: ...

    def progress(self, title: str) -> AbstractContextManager[Callable[[float], None]]: ...


class Volume(NamedTuple):
    time: int
    channel: int  # in the result
    tiler: tiling.Tiler | Copier
    cores: list[list[slice]]
    tally: MisfitTally  # shared by the channel's time points
    psf: Any = None  # as fitted


def _on_own_grid(optics: Instrument, choice: Choice, ndim: int) -> PSF:
    size = choice.voxel_size and (choice.voxel_size[0] / optics.upsample, *choice.voxel_size[1:])
    return PSF(optics.kernel.reshape(optics.kernel.shape[-ndim:]), size)


class Planner:
    """Remembers what it learns of each channel and optics, so that results stay comparable."""

    def __init__(
        self, settings: Settings, pinned: Chosen, executor: Executor, console: Console
    ) -> None:
        self._settings, self._pinned, self._executor = settings, pinned, executor
        self._console, self._say = console, console.say
        self._method, self._library = settings.as_method(), Library(settings, console.say)
        self._learnt: dict[Any, list[tuple[float, Learnt]]] = {}

    def volumes(self, stack: Stack, series: int, entries: list[dict[str, Any]]) -> Iterator[Volume]:
        """Those that hold data. Adds what was chosen for each channel to `entries`."""
        channels = selected("--channels", self._settings.channels, len(stack.channels))
        for place, (channel, choice) in enumerate(self.choices(stack).items()):
            sources = ChannelSources(
                self._settings, stack, channel, channels, choice.shifts if choice else None
            )
            if choice is not None:
                shift = self._shift(stack, channel, choice)
                yield from self._restored(sources, (series, channel, place), choice, shift, entries)
                continue
            warn(f"{place_name(series, channel)} is transmitted light, and is copied as it is.")
            for time in range(sources.times):
                copier = Copier(sources.raw(time), upsampling(stack, self._settings))
                yield Volume(time, place, copier, copier.cores, MisfitTally({}, False))

    def choices(self, stack: Stack) -> dict[int, Choice | None]:
        """Each chosen channel's PSF, or None if it is to be copied."""
        channels = selected("--channels", self._settings.channels, len(stack.channels))
        return {channel: self.choice(stack, channel, channels) for channel in channels}

    def choice(self, stack: Stack, channel: int, channels: tuple[int, ...]) -> Choice | None:
        if self._library.is_transmitted(stack, channel, channels):
            return None
        choice = self._library.choose(stack, channel, channels)
        return choice._replace(
            upsample=upsampling(stack, self._settings), skew_angle=stack.skew_angle
        )

    def memory(self, choice: Choice, sources: ChannelSources) -> tuple[int, int]:
        """The bytes that solving takes, and the tiles. It raises if none fits."""
        request, shape = self._request(choice, choice.psf, sources.shape), sources.raw(0).shape
        return self._executor.call(tiling.needs_of, request, shape)

    def _shift(self, stack: Stack, channel: int, choice: Choice) -> tuple[float, ...]:
        """The channel's chromatic shift, in the result's voxels."""
        if (offset := self._library.chromatic_shift(channel, len(stack.channels))) is None:
            return ()
        if choice.voxel_size is None:
            raise ArgumentError("--align-channels needs the image's voxel size; give --voxel-size.")
        step, *lateral = (math.inf, *choice.voxel_size)[-3:]
        step *= (-1 if stack.reversed_z else 1) / choice.upsample
        return tuple((offset / (step, *lateral)).tolist())

    def _restored(
        self,
        sources: ChannelSources,
        where: tuple[int, int, int],
        choice: Choice,
        shift: tuple[float, ...],
        entries: list[dict[str, Any]],
    ) -> Iterator[Volume]:
        """`where` is the series, the channel, and its place in the result."""
        series, channel, place = where
        request = self._request(choice, choice.psf, sources.shape)
        self._executor.call(tiling.plan, request, sources.raw(0).shape)  # it may refuse at once
        times = range(sources.times)
        lit = (time for time in times if len(times) > 1 and holds_signal(sources.raw(time)))
        leader, background, tally = next(lit, 0), sources.background, None
        psf = choice.psf
        for time in sorted(times, key=lambda time: time != leader):
            try:
                source, found = self._inspected(request, sources, time, background)
            except NoDataError:
                when = f", time point {time}," * (len(times) > 1)
                warn(f"{place_name(series, channel)}{when} holds no data. Its result is 0.")
                continue
            if first := tally is None:
                key = f"{channel} {sources.dtype} {choice.voxel_size} {choice.description}"
                pinned, background = self.pinned(series, channel), source.background
                fit = pinned.calibration if pinned else self._fit(key, choice, source, found)
                if fit and fit.optics:
                    psf = self._library.refitted(choice, fit.optics)
                    request = self._request(choice, psf, sources.shape)
            source = self._with_bleaching(choice, fit, source, found)
            if first:
                if self._settings.refine_psf:
                    request = self._refined(request, source, found)
                    psf = _on_own_grid(request.optics, choice, len(sources.shape))
                learnt = pinned or self._tuned(key, fit, request, source, found)
                request = replace(
                    request, method=learnt.method, optics=replace(request.optics, shift=shift)
                )
                cores = self._executor.call(tiling.plan, request, source.shape)
                entry = record.entry(series, channel, learnt, background, choice)
                entries.append(entry | {"brightness": found.levels.peak, "key": key})
                tally = self._announced(entries[-1], learnt.method, cores)
                if self._settings.resolution:
                    self._measure_resolution(entries[-1], choice, request, source, found)
            assert tally is not None
            tiler = tiling.Tiler(request, source, found.levels, self._settings.preview and not time)
            yield Volume(time, place, tiler, cores, tally, psf)

    def _measure_resolution(
        self,
        entry: dict[str, Any],
        choice: Choice,
        request: Request,
        source: ImageSource,
        found: ImageStatistics,
    ) -> None:
        name = place_name(entry["series"], entry["channel"])
        if min(source.shape[2:]) < resolution.LEAST_PIXELS:
            warn(f"{name} is too small for its resolution to be measured.")
            return
        periods = self._executor.call(resolution.resolution, request, source, found)
        pixel, unit = (choice.voxel_size[-1], "µm") if choice.voxel_size else (1, "pixels")
        lengths = {key: round(pixel * period, 4) for key, period in periods._asdict().items()}
        entry["resolution"] = lengths | {"limit": 2 * pixel, "unit": unit}
        self._say(f"{name}: resolution {record.described_resolution(entry['resolution'])}")

    def pinned(self, series: int, channel: int) -> Learnt | None:
        """What a record that is being repeated chose."""
        others = (learnt for (_, own), learnt in self._pinned.items() if own == channel)
        return self._pinned.get((series, channel)) or next(others, None)

    def remember(self, entry: dict[str, Any], learnt: Learnt) -> None:
        """Take over what an earlier run chose, so that a resumed batch equals an unbroken one."""
        self._learnt.setdefault(entry.get("key"), []).append((entry.get("brightness", 1.0), learnt))

    def _request(self, choice: Choice, psf: Any, shape: tuple[int, ...]) -> Request:
        settings, executor = self._settings, self._executor
        if choice.skew_angle and choice.voxel_size and choice.upsample > 1:
            psf = PSF(psf.data, psf.voxel_size or choice.voxel_size)
            psf = with_scan_step(psf, choice.skew_angle, choice.voxel_size[0] / choice.upsample)
        optics = Instrument.of(psf, shape, settings.boundary, choice.upsample, choice.voxel_size)
        request = Request(optics, self._method, executor.device, np.dtype(np.float32))
        return replace(request, memory=executor.memory, find_flaws=settings.find_flaws)

    def _inspected(
        self, request: Request, sources: ChannelSources, time: int, background: Any
    ) -> tuple[ImageSource, ImageStatistics]:
        if background == "auto" and sources.flat is None:
            request, source = replace(request, find_background=True), sources.raw(time)
        elif background == "auto":  # a flat frame needs the offset first
            source = sources.source(time, camera_offsets(with_fill(sources.raw(time)))[0])
        else:
            source = sources.source(time, background)
        source = self._executor.call(inspected, request, source)
        found = gather_statistics(source)
        if self._settings.mask_saturated and found.saturated:
            self._say(f"Masked {found.saturated} saturated voxels")
            source = replace(source, saturated=found.saturation)
            found = replace(gather_statistics(source), not_finite=found.not_finite)
        found.warn()
        return source, found

    def _earlier(self, key: str) -> list[tuple[float, Learnt]]:
        return [] if self._settings.tune_each else self._learnt.get(key, [])

    def _fit(
        self, key: str, choice: Choice, source: ImageSource, found: ImageStatistics
    ) -> Calibration | None:
        enough = choice.fits_saturation or source.shape[1] >= LEAST_PLANES
        if not (self._settings.fit_psf and choice.model and enough):
            return None
        for _, learnt in self._earlier(key):
            if learnt.calibration:
                return learnt.calibration
        if not holds_signal(source):
            return None
        self._say("Fitting the optics to the stack")
        arguments = self._executor.device, source, found, choice.model, dict(choice.arguments)
        if choice.fits_saturation:
            return self._watched("Fitting", fit_saturation, *arguments)
        return self._watched("Fitting", calibrate, *arguments, True)

    def _watched(self, title: str, function: Callable[..., Any], *arguments: Any) -> Any:
        """Its last argument takes the progress, which a cluster's worker cannot report."""
        if self._executor.results_at_once:
            return self._executor.call(function, *arguments)
        with self._console.progress(title) as advance:
            return self._executor.call(function, *arguments, advance)

    def _with_bleaching(
        self, choice: Choice, fit: Calibration | None, source: ImageSource, found: ImageStatistics
    ) -> ImageSource:
        """Where a channel bleaches, each of its stacks does so at a rate of its own."""
        if not (fit and fit.bleaching and choice.model):
            return source
        arguments = source, found, choice.model, {**choice.arguments, **fit.optics}, False
        own = self._executor.call(calibrate, self._executor.device, *arguments)
        if not own.bleaching:
            return source
        gains = own.gains(source.shape[1])
        warn(f"The stack bleaches by {1 - gains.min() / gains.max():.0%}. That is modelled.")
        return replace(source, gains=(*source.gains, gains))

    def _refined(self, request: Request, source: ImageSource, found: ImageStatistics) -> Request:
        if not request.optics.blur.scalable:
            raise ArgumentError("--refine-psf refines one PSF, not one that varies.")
        self._say("Refining the PSF")
        optics = self._executor.call(refined_optics, request, source, found)
        before, after = (lengths(widths(each.kernel)) for each in (request.optics, optics))
        self._say(f"PSF: refined from {before} to {after} voxels wide")
        return replace(request, optics=optics)

    def _tuned(
        self,
        key: str,
        fit: Calibration | None,
        request: Request,
        source: ImageSource,
        found: ImageStatistics,
    ) -> Learnt:
        peak = found.levels.peak
        for brightness, learnt in self._earlier(key):
            alike = 1 / _LIKE_BRIGHTNESS < peak / brightness < _LIKE_BRIGHTNESS
            if alike and learnt.calibration == fit:
                return learnt
        if fit and fit.optics.keys() & {"na", "apodisation"}:  # the PSF was too narrow, not wide
            request = replace(request, method=filled(request.method, psf_scale=1.0))
        method = completed(request.method)
        if open_settings(request.method):
            self._say("Choosing settings from the data")
            method = self._watched("Tuning", choose_settings, request, source, found)
        learnt = Learnt(filled(method, peak=peak), fit)
        self._learnt.setdefault(key, []).append((peak, learnt))
        return learnt

    def _announced(
        self, entry: dict[str, Any], method: Method, cores: list[list[slice]]
    ) -> MisfitTally:
        name, tiles = place_name(entry["series"], entry["channel"]), math.prod(map(len, cores))
        if "fit" in entry:
            self._say(f"{name}: optics {record.described_fit(entry['fit'])}")
        background = f"background {entry['background']:.5g}"
        self._say(f"{name}: {background}, {method}" + f", {tiles} tiles" * (tiles > 1))
        # A robust method leaves outliers unexplained on purpose, and a user may stop early.
        converges = self._method.iterations is None and not getattr(method, "robust", False)
        return MisfitTally(entry, converges)
