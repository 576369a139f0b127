"""From a series to the volumes that are to be solved, each with its plan."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpudeconv._errors import ArgumentError, Error
from gpudeconv._findings import listen, locate, report, warn
from gpudeconv.estimation.calibrate.comparison import LEAST_PLANES
from gpudeconv.estimation.calibrate.model import Bleaching
from gpudeconv.estimation.check.uncertainty import solve_with_uncertainty
from gpudeconv.estimation.check.verdict import Tally
from gpudeconv.estimation.inspect.detector import Detector
from gpudeconv.estimation.inspect.survey import Survey
from gpudeconv.estimation.plan import Estimates, Plan, make_plan
from gpudeconv.estimation.tune.strength import steer
from gpudeconv.execution.iteration import Callback
from gpudeconv.execution.statistics import NoDataError
from gpudeconv.execution.tiling import Core, Tile, Tiler
from gpudeconv.io import Stack
from gpudeconv.methods import RichardsonLucy, filled
from gpudeconv.operators.measuring import widths
from gpudeconv.operators.motion import STILL
from gpudeconv.pipeline import earlier_releases
from gpudeconv.pipeline.batch.executors import Executor
from gpudeconv.pipeline.channels import ChannelWork
from gpudeconv.pipeline.console import Console
from gpudeconv.pipeline.copying import Copier
from gpudeconv.pipeline.entries import announce_entry, enter_resolution, make_entry
from gpudeconv.pipeline.groups import Group, Member, form_groups
from gpudeconv.pipeline.optics.choice import lengths
from gpudeconv.pipeline.optics.psfs import Library
from gpudeconv.pipeline.series import selected, upsampling
from gpudeconv.pipeline.settings import chosen as tables
from gpudeconv.pipeline.settings.chosen import Chosen, Table
from gpudeconv.pipeline.settings.schema import Settings, for_channel
from gpudeconv.tasks.views.refinement import refine_kernel, with_kernel

_STAGES = {
    "Fitting": "Fitting the optics to the stack",
    "Tuning": "Choosing settings from the data",
}


class Volume(NamedTuple):
    time: int
    channel: int  # in the result
    tiler: Tiler | Copier
    cores: list[list[slice]]
    tally: Tally | None = None  # shared by the channel's time points
    psf: Any = None  # as fitted
    unit: float = 1.0  # by which its tiles are multiplied
    plane: int = 0  # of the series, where its first lies
    detector: Detector | None = None  # if the uncertainty is to be measured

    def prepare(self, core: Core, callback: Callback | None) -> Callable[[], Tile]:
        """What a worker can be sent."""
        if self.detector and isinstance(self.tiler, Tiler):
            return partial(solve_with_uncertainty, self.tiler, self.detector, core, callback)
        return partial(self.tiler.solve, core, callback)


class Planner:
    """Learns of each instrument once, so that a batch's results can be compared.

    Every series is enrolled before the first is planned.
    """

    def __init__(self, settings: Settings, executor: Executor, console: Console) -> None:
        self._settings, self._executor, self._console = settings, executor, console
        self._say = console.say
        self._libraries = {old: Library(settings, console.say, old) for old in (False, True)}
        self._enrolled: dict[tuple[Any, int], list[ChannelWork]] = {}
        self._waiting: defaultdict[str, list[ChannelWork]] = defaultdict(list)
        self._finished: defaultdict[str, dict[str, Group]] = defaultdict(dict)
        self._groups: dict[ChannelWork, Group] = {}
        self._plans: dict[tuple[ChannelWork, int], Plan] = {}  # made ahead of their turn

    def list_channels(self, stack: Stack, series: int, chosen: Chosen) -> list[ChannelWork]:
        library = self._libraries[bool(chosen.earlier_model)]
        work = partial(ChannelWork, self._settings, self._executor, library, chosen, stack, series)
        wanted = selected("--channels", self._settings.channels, total := len(stack.channels))
        for_channel("strength", self._settings.strength, wanted[0], wanted, total)  # a check
        return list(map(work, wanted))

    def enrol(self, origin: Any, stack: Stack, series: int, chosen: Chosen) -> None:
        works = self._enrolled[origin, series] = self.list_channels(stack, series, chosen)
        for work in works:
            with suppress(Error), listen():  # its own turn will tell
                if not work.is_transmitted and not chosen.find(series, work.channel):
                    self._waiting[work.key].append(work)

    def remember(self, table: Table) -> None:
        """Take over what an earlier run chose, so that a resumed batch equals an unbroken one."""
        if (group := table.get("group", {})).get("brightness"):
            figures = tuple(group["brightness"]), group["usual-noise"]
            known = Group(tables.load_estimates(table), [], *figures)
            self._finished[table["key"]].setdefault(group["name"], known)

    def plan_volumes(
        self, origin: Any, stack: Stack, series: int, chosen: Chosen, entries: list[Table]
    ) -> Iterator[Volume]:
        """Those that hold data. Adds each channel's table to `entries`."""
        enrolled = self._enrolled.pop((origin, series), None)
        works = self.list_channels(stack, series, chosen)
        for work in works:  # a channel that lacks something says so before any long work
            with locate(series=series, channel=work.channel):
                if not work.is_transmitted:
                    self.count_needs(work)
        for place, work in enumerate(works):
            with locate(series=series, channel=work.channel):
                if work.is_transmitted:
                    volumes = self._copy_channel(work, place)
                else:
                    twin = enrolled[place] if enrolled else work
                    volumes = list(self._plan_channel(work, twin, place, entries))
            yield from volumes

    def count_needs(self, work: ChannelWork) -> tuple[int, int]:
        """The bytes that solving takes, and the tiles. It raises if none fits."""
        return self._executor.call(Tiler(work.request, work.open_sources().raw(0)).count_needs)

    def _copy_channel(self, work: ChannelWork, place: int) -> list[Volume]:
        warn(f"{work.name} {work.why_copied}, and is copied as it is.")
        sources, step = work.open_sources(), upsampling(work.whole, self._settings)
        copiers = (Copier(sources.raw(time), step) for time in range(sources.times))
        return [Volume(time, place, copier, copier.cores) for time, copier in enumerate(copiers)]

    def _plan_channel(
        self, work: ChannelWork, twin: ChannelWork, place: int, entries: list[Table]
    ) -> Iterator[Volume]:
        """`twin` is the same channel as it was enrolled."""
        if work.plane is not None:
            warn(f"{work.name} holds plane {work.plane} alone, which is restored as an image.")
        group, times, first = self._find_group(twin), work.open_sources().times, None
        shared = group.estimates
        if self._settings.tune_each and group.members:
            shared = Estimates(shared.detectors)
        elif not shared.method:
            shared = self._learn(group)
        lead = 0 if shared.method or times == 1 else Member.of(work).time
        for time in sorted(range(times), key=lambda time: time != lead):
            try:
                if plan := self._plans.pop((twin, time), None):
                    for finding in plan.findings:
                        report(finding)
                plan = plan or self._plan_volume(work, time, shared)
            except NoDataError:
                when = f", time point {time}," * (times > 1)
                warn(f"{work.name}{when} holds no data. Its result is 0.")
                continue
            if first is None:
                shared, kernel = plan.estimates.shared, self._refine(work, plan)
            # The estimates keep the automatic choice, so a record is never steered twice.
            method = steer(plan.request.method, work.request.method, work.strength)
            plan = replace(plan, request=replace(plan.request, method=method))
            if first is None:
                first = self._describe(work, group, plan, kernel, place)
                entries.append(entry := first.tally.entry)  # type: ignore[union-attr]
            if kernel is not None:
                optics = with_kernel(plan.request.optics, kernel)
                plan = replace(plan, request=replace(plan.request, optics=optics))
            if stored := tables.store_volume(plan.estimates):
                entry.setdefault("volumes", []).append({"time": time, **stored})
            shows = self._settings.preview and not time
            tiler = replace(plan.tiler, noise=plan.noise, projects_residual=shows)
            detector = plan.estimates.detectors[0] if self._settings.uncertainty else None
            yield first._replace(time=time, tiler=tiler, detector=detector)

    def _find_group(self, work: ChannelWork) -> Group:
        if flags := work.chosen.set_aside_by:
            report("record set aside", flags=", ".join(f"--{flag}" for flag in flags))
        if pinned := work.chosen.find(work.series, work.channel):
            group = Group(tables.load_estimates(pinned))
            usual = pinned.get("group", {}).get("usual-noise", 0.0)
            for detector in () if work.replayed else group.estimates.detectors:
                if not Survey.of(work.open_sources().raw(0)).fits(detector, usual):
                    report("other detector")
            return group
        if work not in self._groups:
            works, earlier = self._waiting.pop(work.key, []), [*self._finished[work.key].values()]
            works, sources = works if work in works else [*works, work], work.open_sources()
            # A lone recording's detector is left to its plan, unless a flat frame needs it first.
            if len(works) > 1 or earlier or sources.times > 1 or sources.flat is not None:
                count = f"{len(works)} recording" + "s" * (len(works) > 1)
                self._say(f"Looking at {count} for channel {work.channel}'s detector")
                self._groups |= form_groups(works, earlier)
        return self._groups.pop(work, None) or Group()

    def _learn(self, group: Group) -> Estimates:
        """From the most typical member that can be planned."""
        if group.estimates.method:
            return group.estimates
        optics = self._learn(group.brightest).calibration if group.brightest else None
        known = replace(group.estimates, calibration=optics)
        for member in group.members:
            with suppress(Error), listen():  # its own turn will tell
                plan = self._plan_volume(member.work, member.time, known)
                self._plans[member.work, member.time] = plan
                group.estimates = plan.estimates.shared
                break
        return group.estimates

    def _plan_volume(self, work: ChannelWork, time: int, known: Estimates) -> Plan:
        request, sources, settings = work.request, work.open_sources(), self._settings
        background, pinned = sources.background, work.chosen.find(work.series, work.channel)
        if background == "auto" and (pinned or known.detectors):
            background = pinned["background"] if pinned else known.detectors[0].offset
        if background == "auto":
            request, source = replace(request, find_background=True), sources.raw(time)
        else:
            source = sources.source(time, float(background))
        if work.replayed and work.chosen.version > 1:
            volumes = (each for each in work.replayed.get("volumes", ()) if each["time"] == time)
            known = tables.load_estimates(work.replayed, next(volumes, {}))
        elif work.replayed:
            known = self._executor.call(
                earlier_releases.complete, known, request, source, work.chosen
            )
        if not settings.bleaching:
            known = replace(known, bleaching=Bleaching())
        if not settings.align:
            known = replace(known, motion=STILL)
        model = work.choice.model
        if model and not known.calibration:
            shows_optics = model.fits_saturation or source.shape[1] >= LEAST_PLANES
            model = model if settings.fit_psf and shows_optics and not known.method else None
        task = partial(self._make_plan, stated=work.stated_detector, in_parts=True)
        if settings.refine_psf and not known.method:  # it is tuned for the refined PSF
            plan = task(request, source, model, replace(known, method=RichardsonLucy(1)))
            with listen():
                optics = with_kernel(plan.request.optics, self._refine(work, plan, quietly=True))
                tuned = task(
                    replace(request, optics=optics),
                    source,
                    None,
                    replace(plan.estimates, method=None),
                )
            plan, method = plan, tuned.request.method
        else:
            plan = task(request, source, model, known)
            method = plan.request.method
        assert plan.levels is not None
        method = method if known.method else filled(method, peak=plan.levels.peak)
        estimates = replace(plan.estimates, method=method)
        return replace(plan, request=replace(plan.request, method=method), estimates=estimates)

    def _make_plan(self, *arguments: Any, **options: Any) -> Plan:
        if self._executor.results_at_once:  # a cluster's worker cannot show its progress
            return self._executor.call(partial(make_plan, *arguments, **options))
        return make_plan(*arguments, **options, monitor=self._monitor)

    def _monitor(self, stage: str) -> AbstractContextManager[Any]:
        self._say(_STAGES[stage])
        return self._console.progress(stage)

    def _refine(self, work: ChannelWork, plan: Plan, quietly: bool = False) -> Any:
        """The PSF's kernel, if that is asked for."""
        if not self._settings.refine_psf:
            return None
        if stored := (work.replayed or {}).get("refined-psf"):
            return tables.load_array(stored, float)
        if not plan.request.optics.blur.scalable:
            raise ArgumentError("--refine-psf refines one PSF, not one that varies.")
        kernel = self._executor.call(refine_kernel, plan.request, plan.source, plan.statistics)
        before, after = (lengths(widths(each)) for each in (plan.request.optics.kernel, kernel))
        if not quietly:
            self._say(f"PSF: refined from {before} to {after} voxels wide")
        return kernel

    def _describe(
        self, work: ChannelWork, group: Group, plan: Plan, kernel: np.ndarray | None, place: int
    ) -> Volume:
        """Says what was chosen. The volume has the record's table, and all that times share."""
        entry, psf = make_entry(work, group, plan, kernel)
        cores = self._executor.call(plan.tiler.split)
        announce_entry(self._say, work.name, plan, entry, math.prod(map(len, cores)))
        if self._settings.verbose:
            self._say(f"{work.name}: {plan.request.method}")
        if self._settings.resolution:
            enter_resolution(self._say, self._executor, work, plan, entry)
        (detector,), guessed = plan.estimates.detectors, work.open_sources().background == "auto"
        converges = work.request.method.iterations is None and work.strength >= 1
        rectified = detector.find_rectified(plan.source.background) if not guessed else 0.0
        tally = Tally(entry, detector.offset_error * guessed, converges, rectified)
        return Volume(0, place, plan.tiler, cores, tally, psf, entry["unit"], work.plane or 0)
