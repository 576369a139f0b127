"""Finding what would stop a batch, from its files' headers and without writing anything."""

import shutil
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from types import SimpleNamespace

from gpudeconv._errors import DataWarning, Error
from gpudeconv.execution.tiling import size_text
from gpudeconv.io import formats
from gpudeconv.io.stack import read_region
from gpudeconv.pipeline.executors import executor_for
from gpudeconv.pipeline.job import Job, explained
from gpudeconv.pipeline.planning import Console, Planner
from gpudeconv.pipeline.result import Result
from gpudeconv.pipeline.series import place_name, selected
from gpudeconv.pipeline.settings import Settings
from gpudeconv.pipeline.sources import ChannelSources

_FAULT = "Would fail: "


def passes(settings: Settings, console: Console, show: Callable[[str], None]) -> bool:
    job, failing, room = Job.of(settings, console.say), 0, 0
    quiet = SimpleNamespace(say=lambda message: None, progress=console.progress)
    covered: set[Path] = set()
    with executor_for(settings) as executor:
        show(f"Device: {executor.description}, with {size_text(executor.memory)} to solve in")
        planner = Planner(settings, {}, executor, quiet)
        for source, output in zip(job.sources, job.outputs, strict=True):
            if source.resolve() in covered:
                continue
            lines = []
            with warnings.catch_warnings(
                record=True, action="always", category=DataWarning
            ) as caught:
                try:
                    contents = formats.contents(source)
                    covered.update(file.resolve() for file in contents.files)
                    for result in job.results(source, output, contents, "", claim=False):
                        lines += [
                            f"Output: {result.output}",
                            *(f"Warning: {n}" for n in result.notes),
                        ]
                        lines += _channels(planner, result)
                        needed = result.check_room()
                        room += 0 if result.output.exists() else result.bytes
                        lines.append(f"Disk: {size_text(needed)} while it is being made")
                except Exception as error:
                    lines.append(_FAULT + explained(error))
            lines += dict.fromkeys(f"Warning: {each.message}" for each in caught or ())
            failing += any(_FAULT in line for line in lines)
            for line in (str(source), *(f"  {line}" for line in lines)):
                show(line)
    assert settings.output is not None
    free = shutil.disk_usage(
        next(p for p in (settings.output / "-").absolute().parents if p.exists())
    ).free
    show(
        f"{failing} inputs would fail. New results take {size_text(room)}; "
        f"{size_text(free)} are free."
    )
    return not failing and room <= free


def _channels(planner: Planner, result: Result) -> Iterator[str]:
    for number, stack in result.series.items():
        read_region(stack, **{axis: size - 1 for axis, size in stack.sizes.items() if axis != "X"})
        channels = selected("--channels", result.settings.channels, len(stack.channels))
        for channel in channels:
            name = place_name(number, channel)
            try:
                sources = ChannelSources(result.settings, stack, channel, channels)
                if (choice := planner.choice(stack, channel, channels)) is None:
                    yield f"{name}: transmitted light, which is copied"
                    continue
                yield f"{name}: PSF {choice.description}"
                memory, tiles = planner.memory(choice, sources)
                yield f"{name}: memory {size_text(memory)}" + f", in each of {tiles} tiles" * (
                    tiles > 1
                )
            except Error as error:
                yield f"{name}: {_FAULT}{error}"
