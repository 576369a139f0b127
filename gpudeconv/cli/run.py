"""gpudeconv run"""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from gpudeconv import _checks, io
from gpudeconv._errors import ArgumentError
from gpudeconv.cli import console
from gpudeconv.methods import as_method
from gpudeconv.psf._preparation import prepare
from gpudeconv.tasks.deconvolve import deconvolve


def run(
    source: Annotated[Path, typer.Argument(metavar="INPUT", help="A TIFF stack.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The TIFF file to write.")],
    psf: Annotated[Path, typer.Option(help="A PSF, or the image of one bead.")],
    method: Annotated[str, typer.Option(help="rl, rrrl or irarrl.")] = "irarrl",
    iterations: Annotated[int | None, typer.Option()] = None,
    upsample: Annotated[int, typer.Option(help="Make the z step this many times finer.")] = 1,
    voxel_size: Annotated[str | None, typer.Option(metavar="Z,Y,X", help="Micrometres.")] = None,
    background: Annotated[float, typer.Option(help="The camera offset.")] = 0.0,
    device: Annotated[str | None, typer.Option(help="cpu, cuda or cuda:N.")] = None,
) -> None:
    """Restore a stack."""
    if output.exists() and any(path.exists() and output.samefile(path) for path in (source, psf)):
        raise ArgumentError(f"{output} is an input; give -o another path.")
    stack, bead = io.read(source), io.read(psf)
    sizes = stack.voxel_size
    if voxel_size:
        sizes = _checks.lengths("--voxel-size", [float(part) for part in voxel_size.split(",")])
    kernel, done = prepare(np.asarray(bead), bead.voxel_size if all(bead.voxel_size) else None)  # type: ignore[arg-type]
    if kernel.voxel_size and all(sizes) and kernel.voxel_size != sizes:
        done.append(f"resampled it from {kernel.voxel_size} to {sizes} µm")
    for step in done:
        console.say(f"PSF: {step}")
    device = console.chosen_device(device)
    with console.progress(source.name) as advance:
        result = deconvolve(
            np.asarray(stack),
            kernel,
            replace(as_method(method), iterations=iterations),
            upsample=upsample,
            voxel_size=sizes if all(sizes) else None,  # type: ignore[arg-type]
            background=background,
            device=device,
            callback=lambda state: advance(state.iteration / state.iterations),
        )
    finer = (sizes[0] and sizes[0] / upsample, *sizes[1:])
    io.write(output, io.Stack(result, stack.axes, finer))
    console.say(f"Wrote {output}")
