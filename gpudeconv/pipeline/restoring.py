"""From a file or a stack to its result in memory: what the command does, in one call."""

import os
import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gpudeconv._errors import ArgumentTypeError, Error, FileError, warn
from gpudeconv._pictures import Panel, card, lengths_in_words
from gpudeconv.execution.labelled import Labels, is_labelled
from gpudeconv.execution.layout import as_array
from gpudeconv.io import Stack, formats
from gpudeconv.pipeline import record
from gpudeconv.pipeline.executors import Executor, executor_for
from gpudeconv.pipeline.keywords import (
    Progress,
    Reporter,
    errors_in_keywords,
    in_keywords,
    settings_from,
)
from gpudeconv.pipeline.planning import Planner
from gpudeconv.pipeline.record import Outcome
from gpudeconv.pipeline.runner import noting_warnings
from gpudeconv.pipeline.series import as_stated, place_name, selected
from gpudeconv.pipeline.solving import Solving
from gpudeconv.pipeline.spool import MemorySpool, Spool

_ONLY_FOR_FILES = ("inputs", "output", "format", "force", "dry_run")


@dataclass(frozen=True, eq=False, repr=False)
class Restoration:
    """What `restore` returns. NumPy takes it as `stack`, and a notebook shows it as a picture.

    Attributes
    ----------
    stack : gpudeconv.io.Stack
        The result, as a NumPy array with its axes, voxel size and optics. Of a file with several
        series, the first.
    stacks : list of gpudeconv.io.Stack
        Every series that was restored.
    psfs : list
        For each channel of `stack`, the PSF that was used, after any fit; None for one that was
        copied or holds no data.
    record : dict
        What a record file would hold: the keywords; under ``"chosen"``, each channel's fit,
        settings and misfit; and under ``"record"``, the warnings and the time taken.
    """

    stack: Stack
    stacks: list[Stack]
    psfs: list[Any]
    record: dict[str, Any]
    _panels: Sequence[Sequence[Panel]] = ()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return self.stack.__array__(dtype, copy)

    def __repr__(self) -> str:
        shown = f"axes={self.stack.axes!r}, shape={self.stack.shape}, series={len(self.stacks)}"
        return f"Restoration({shown})"

    def _repr_html_(self) -> str:
        shape = " × ".join(map(str, self.stack.shape))
        facts = [
            ("Axes", f"{self.stack.axes}, {shape}"),
            ("Voxel size", lengths_in_words(self.stack.voxel_size)),
        ]
        for entry in self.record["chosen"]:
            name = place_name(entry["series"], entry["channel"])
            facts += [(f"{name}: {title}", text) for title, text in record.facts(entry)]
        warnings = (("Warning", message) for message in self.record["record"]["warnings"])
        return card(self._panels, [*facts, *warnings])


def restore(
    source: Any,
    *,
    config: str | os.PathLike[str] | None = None,
    progress: Progress = True,
    **settings: Any,
) -> Restoration:
    """Restore a microscope's file or a stack, as ``gpudeconv run`` does, and write nothing.

    Each channel gets a PSF from its optics, which is fitted to the stack; the camera's offset and
    any flaws are found, and the settings are chosen from the data.

    Parameters
    ----------
    source : path-like, gpudeconv.io.Stack or array
        An array is taken as (y, x) or (z, y, x), unless ``axes`` or an ``xarray.DataArray``'s own
        names say otherwise.
    config : path-like, optional
        A config file or a record, which the keywords override.
    progress : bool or callable
        True shows messages and a bar, in a terminal or a notebook. A function is called with the
        stage's name and the share of it that is done, maybe on another thread; an exception from
        it ends the run.
    **settings
        The flags of ``gpudeconv run``, with ``_`` for ``-``: ``na=1.4``, ``upsample=2``,
        ``fit_psf=False``. ``method`` also takes a built-in `Method`, and ``psf`` an array, a
        `psf.PSF` or a blur that varies, or a list with one a channel.

    Returns
    -------
    Restoration
        The result, the PSFs and the record.

    Raises
    ------
    FileError
        If a file cannot be read.
    ValueError
        If a setting is impossible, or the PSF needs one that is not stated.
    TypeError
        If a keyword is unknown.

    Warns
    -----
    DataWarning
        Of whatever the command would warn.

    Examples
    --------
    >>> import numpy as np, gpudeconv as gd
    >>> image = np.random.default_rng(0).poisson(50, (6, 24, 24))
    >>> optics = gd.io.Channel(modality="widefield", na=1.4, immersion=1.515, emission=520)
    >>> stack = gd.io.Stack(image, "ZYX", (0.15, 0.05, 0.05), channels=[optics])
    >>> restored = gd.restore(stack, upsample=2, method="rl", iterations=5, progress=False)
    >>> restored.stack.shape, restored.stack.voxel_size
    ((11, 24, 24), (0.075, 0.05, 0.05))
    """
    with errors_in_keywords():
        given, pinned = settings_from(settings, config, _ONLY_FOR_FILES, takes_psfs=True)
        series, reporter = _series(source, given.axes), Reporter(progress)
        numbers = selected("--series", given.series, len(series))
        outcome = Outcome(Path(series[0].name or "stack"))
        work = Solving(given, {n: as_stated(series[n], given) for n in numbers}, outcome)
        with executor_for(given) as executor:
            reporter.say(f"Device: {executor.description}")
            with noting_warnings(outcome, lambda message: None):
                for note in work.notes:
                    warn(note)
                work.plan(Planner(given, pinned, executor, reporter))
            spool = _solved(work, executor, reporter)
    stacks, scale = work.stacks(spool)
    stacks = [replace(stack, data=stack.data.whole(), notes=()) for stack in stacks]
    panels = work.panels(stacks[0]) if given.preview else ()
    for line in work.verdicts:
        reporter.say(line)
    for message in outcome.warnings:
        warn(in_keywords(message))
    work.stop_clock()
    table = record.table(given, outcome, {"device": executor.description, "scale": scale})
    return Restoration(stacks[0], stacks, work.psfs(0), table, panels)


def _solved(work: Solving, executor: Executor, reporter: Reporter) -> Spool:
    ended = threading.Event()  # for the thread that is in a tile when this one is interrupted
    with reporter.progress("Restoring") as advance:

        def advance_unless_ended(share: float) -> None:
            if ended.is_set():
                raise Error("It was interrupted.")
            advance(share)

        try:
            return work.solve(executor, advance_unless_ended, MemorySpool(work.shapes))
        finally:
            ended.set()


def _series(source: Any, axes: str | None) -> list[Stack]:
    if isinstance(source, Stack):
        return [source]
    if isinstance(source, str | os.PathLike):
        try:
            return formats.contents(path := Path(source).expanduser()).series
        except FileError as error:
            if not path.is_dir() or formats.is_zarr(path):
                raise
            raise FileError(f"{error} gd.run takes a folder of separate files.") from None
    if is_labelled(source):
        return [Stack(source.data, *Labels.axes_and_voxel_size(source, axes))]
    if isinstance(source, list | tuple):
        raise ArgumentTypeError("restore takes one file or stack; gd.run takes several files.")
    if hasattr(source, "filled"):  # masked voxels are those without data
        source = source.astype("float32").filled(float("nan"))
    array = as_array("source", source)
    if axes is None and array.ndim not in (2, 3):
        raise ArgumentTypeError(f"Name the axes of the shape {array.shape}, as in axes='CZYX'.")
    return [Stack(array, axes.upper() if axes else "ZYX"[-array.ndim :])]
