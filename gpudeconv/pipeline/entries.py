"""A channel's table in the record, and what the user is told of it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpudeconv._findings import warn
from gpudeconv.estimation.check import resolution
from gpudeconv.estimation.plan import Plan
from gpudeconv.estimation.tune.strength import list_steered
from gpudeconv.optics.base import PSF
from gpudeconv.optics.unit import measure_unit
from gpudeconv.pipeline.batch.executors import Executor
from gpudeconv.pipeline.channels import ChannelWork
from gpudeconv.pipeline.groups import Group, Member
from gpudeconv.pipeline.report import wording
from gpudeconv.pipeline.settings import chosen as tables
from gpudeconv.pipeline.settings.chosen import Table

Say = Callable[[str], None]


def make_entry(
    work: ChannelWork, group: Group, plan: Plan, kernel: np.ndarray | None
) -> tuple[Table, Any]:
    """And the PSF that restores it. `kernel` is that PSF's, if it was refined."""
    choice, estimates, optics, psf = (
        work.choice,
        plan.estimates,
        plan.request.optics,
        work.choice.psf,
    )
    if choice.model and estimates.calibration and estimates.calibration.optics:
        psf = choice.model.make_psf(estimates.calibration.optics)
    unit = measure_unit(psf, optics) if choice.in_planes else 1.0
    if kernel is not None:
        size = choice.voxel_size and (
            choice.voxel_size[0] / optics.upsample,
            *choice.voxel_size[1:],
        )
        psf = PSF(kernel.reshape(kernel.shape[-len(work.stack.spatial_axes) :]), size)
    assert plan.levels is not None
    entry: Table = {"series": work.series, "channel": work.channel, "psf": choice.description}
    entry |= {"background": plan.source.background, "brightness": plan.levels.peak}
    entry |= {"key": work.key, "unit": unit} | tables.store_channel(estimates, choice.model)
    if work.strength != 1:
        steered = sorted(list_steered(work.request.method))
        entry["strength"] = work.strength
        entry["steered"] = {key: getattr(plan.request.method, key) for key in steered}
    if work.stack.skew_angle:
        entry["skew"] = {"angle": work.stack.skew_angle, "axis": work.stack.skew_axis or "y"}
    entry["group"] = _describe_group(work, group, entry)
    for key, array in (("element-shifts", choice.shifts), ("refined-psf", kernel)):
        if array is not None:
            entry[key] = tables.store_array(array)
    return entry, psf


def _describe_group(work: ChannelWork, group: Group, entry: Table) -> Table:
    """Results with the same name can be compared. The rest lets later recordings join."""
    if (pinned := work.chosen.find(work.series, work.channel)) and "group" in pinned:
        if pinned.get("strength") == entry.get("strength"):
            return pinned["group"]
        return pinned["group"] | {"name": tables.name_group(entry)}
    ends, usual = group.brightness, group.usual_noise
    if not ends:
        member, (detector,) = Member.of(work), tables.load_estimates(entry).detectors
        ends, usual = (
            (member.measure_brightness(detector),) * 2,
            member.survey.compare_noise(detector),
        )
    return {"name": tables.name_group(entry), "brightness": list(ends), "usual-noise": usual}


def announce_entry(say: Say, name: str, plan: Plan, entry: Table, tiles: int) -> None:
    if plan.source.saturated is not None:
        say(
            f"Masked the voxels that are saturated at {plan.source.saturated:g}. Regions of "
            "them that are wider than the PSF still come out too dim."
        )
    say(f"{name}: detector {wording.describe_detector(entry['detector'])}")
    if "fit" in entry:
        say(f"{name}: optics {wording.describe_fit(entry['fit'])}")
    chosen = wording.describe_method(entry)
    say(f"{name}: {chosen}" + f", {tiles} tiles" * (tiles > 1))


def enter_resolution(
    say: Say, executor: Executor, work: ChannelWork, plan: Plan, entry: Table
) -> None:
    if min(plan.source.shape[2:]) < resolution.LEAST_PIXELS:
        warn(f"{work.name} is too small for its resolution to be measured.")
        return
    periods = executor.call(resolution.resolution, plan.request, plan.source, plan.statistics)
    pixel, unit = (size[-1], "µm") if (size := work.choice.voxel_size) else (1, "pixels")
    entry["resolution"] = {key: round(pixel * each, 4) for key, each in periods._asdict().items()}
    entry["resolution"] |= {"limit": 2 * pixel, "unit": unit}
    say(f"{work.name}: resolution {wording.describe_resolution(entry['resolution'])}")
